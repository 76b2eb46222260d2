// The device layout of a block matrix (written by panels.rs), and the product of one block row.
//
// The blocks of a block row stand side by side as one dense panel, which starts on a sector.
// Its columns are taken in groups of 16 bytes: four in f32 and two in f64. The entries of one row in
// one group are a pack, which a lane loads at once. The packs are stored column-major, so adjacent
// lanes on adjacent rows load adjacent memory. Columns that do not fill a group follow entry by entry.
#pragma once
#include "team.cuh"

struct __align__(16) Panel {
  u64 first_value, first_run;
  u32 first_row, height, width, padding;

  // Where an entry stands in the panel, if a pack has so many entries.
  __device__ u32 position(u32 pack, u32 row, u32 column) const {
    const u32 within = column & (pack - 1);
    return column < (width & ~(pack - 1)) ? (column - within) * height + row * pack + within
                                          : column * height + row;
  }
};

template <class T> constexpr u32 PACK = 16 / sizeof(T);

template <class T> struct PackOf;
template <> struct PackOf<float> { using Type = float4; };
template <> struct PackOf<double> { using Type = double2; };
template <class T> using Pack = typename PackOf<T>::Type;

__device__ inline float add_product(float sum, float4 a, float4 x) {
  return fmaf(a.w, x.w, fmaf(a.z, x.z, fmaf(a.y, x.y, fmaf(a.x, x.x, sum))));
}

__device__ inline double add_product(double sum, double2 a, double2 x) {
  return fma(a.y, x.y, fma(a.x, x.x, sum));
}

// A panel's columns come in runs of run_width adjacent unknowns: whole blocks where all are equally
// wide, and single columns otherwise. `runs` holds the first unknown of each.
template <class T> struct Blocks {
  const Panel *panels;
  const u32 *runs;
  const T *values;
  u32 panel_count, max_height, run_width;
  u32 run_reciprocal; // ceil(2^31 / run_width)

  // The unknown that a column of a panel stands for.
  __device__ u32 unknown(const Panel &panel, u32 column) const {
    // column / run_width, exact because the host keeps width * run_width below 2^31.
    const u32 run = __umulhi(2 * column, run_reciprocal);
    return __ldg(runs + panel.first_run + run) + column - run * run_width;
  }

  // A team's room in shared memory for a vector as high as a panel. It starts on a pack.
  template <u32 SIZE> __device__ T *workspace() const {
    return Team<SIZE>::template workspace<T>((max_height + 3) & ~3u);
  }
};

// Calls emit(row, sum over columns of panel(row, column) * input(column)) once for each row.
// fetch(first, end) gives the inputs of up to CAPACITY columns in shared memory; NONE is no limit.
//
// A lane stays on one row. If the team has lanes to spare, several share the packs of that row.
template <u32 SIZE, u32 CAPACITY, class T, class Fetch, class Emit>
__device__ void multiply_panel(const T *values, const Panel &panel, Fetch fetch, Emit emit) {
  using Us = Team<SIZE>;
  const u32 shift = 32 - __clz(min(panel.height, Us::WARP_LANES) - 1), slots = 1u << shift;
  const int share = Us::lane() >> shift, shares = SIZE >> shift;
  const u32 stride = shares * panel.height;
  values += panel.first_value;
  const Pack<T> *packs = reinterpret_cast<const Pack<T> *>(values);
  const T *inputs = nullptr;
#pragma unroll 1
  for (u32 top = 0; top < panel.height; top += slots) {
    const u32 row = top + (Us::lane() & (slots - 1));
    T sum = 0;
#pragma unroll 1
    for (u32 first = 0; first < panel.width; first += CAPACITY) {
      const u32 count = min(panel.width - first, CAPACITY);
      u32 at = (first / PACK<T> + share) * panel.height + row;
      int left = row < panel.height ? int(count / PACK<T>) - share : 0;
      Pack<T> a[IN_FLIGHT] = {};
      const auto load = [&] {
#pragma unroll
        for (int k = 0; k < IN_FLIGHT; k++)
          if (k * shares < left) a[k] = __ldg(packs + (at + k * stride));
      };
      // The first packs are under way while the inputs are fetched, which takes two dependent loads.
      load();
      if (top == 0 || panel.width > CAPACITY) inputs = fetch(first, first + count);
      const Pack<T> *x = reinterpret_cast<const Pack<T> *>(inputs) + share;
#pragma unroll 1
      while (true) {
#pragma unroll
        for (int k = 0; k < IN_FLIGHT; k++)
          if (k * shares < left) sum = add_product(sum, a[k], x[k * shares]);
        if ((left -= IN_FLIGHT * shares) <= 0) break;
        at += IN_FLIGHT * stride, x += IN_FLIGHT * shares;
        load();
      }
      if (share == 0 && row < panel.height) {
        const u32 packed = count & ~(PACK<T> - 1);
        const u32 rest = (first + packed) * panel.height + row;
#pragma unroll
        for (u32 k = 0; k < PACK<T> - 1; k++)
          if (packed + k < count) sum += __ldg(values + (rest + k * panel.height)) * inputs[packed + k];
      }
      if constexpr (CAPACITY == NONE) break;
    }
    sum = Us::sum_strided(sum, slots);
    if (share == 0 && row < panel.height) emit(row, sum);
  }
}

// multiply_panel on inputs that the team has just put into shared memory.
template <u32 SIZE, class T, class Emit>
__device__ void multiply_shared(const T *values, const Panel &panel, const T *inputs, Emit emit) {
  const auto fetch = [&](u32, u32) {
    Team<SIZE>::sync();
    return inputs;
  };
  multiply_panel<SIZE, NONE>(values, panel, fetch, emit);
}

// A team's room for IN_FLIGHT packs of inputs a lane. The padding puts the teams of one warp on
// different banks.
template <u32 SIZE, class T> __device__ T *window() {
  constexpr u32 STRIDE = IN_FLIGHT * SIZE + (SIZE < WARP ? SIZE / 4 : 0);
  __shared__ Pack<T> windows[THREADS / SIZE * STRIDE];
  return reinterpret_cast<T *>(windows + Team<SIZE>::index_in_block() * STRIDE);
}

// multiply_panel on read(unknown) for the unknown of each column. Each is read once, unless the panel
// is both higher than a warp and wider than the window. A lane reads AT_ONCE at a time.
template <u32 SIZE, u32 AT_ONCE = IN_FLIGHT, class T, class Read, class Emit>
__device__ void multiply_gathered(const Blocks<T> &a, const Panel &panel, Read read, Emit emit) {
  const auto fetch = [&](u32 first, u32 end) {
    T *inputs = window<SIZE, T>();
    Team<SIZE>::sync();
#pragma unroll 1
    for (u32 column = first + Team<SIZE>::lane(); column < end; column += AT_ONCE * SIZE) {
      T x[AT_ONCE];
      // Loads past the end repeat the last: with no branch, all of them issue back to back.
#pragma unroll
      for (u32 k = 0; k < AT_ONCE; k++) x[k] = read(a.unknown(panel, min(column + k * SIZE, end - 1)));
#pragma unroll
      for (u32 k = 0; k < AT_ONCE; k++) inputs[column - first + k * SIZE] = x[k];
    }
    Team<SIZE>::sync();
    return inputs;
  };
  multiply_panel<SIZE, IN_FLIGHT * SIZE * PACK<T>>(a.values, panel, fetch, emit);
}

// multiply_panel on the entries of x that the panel's columns stand for.
template <u32 SIZE, class T, class Emit>
__device__ void multiply_block_row(const Blocks<T> &a, const Panel &panel, const T *x, Emit emit) {
  multiply_gathered<SIZE>(a, panel, [&](u32 unknown) { return __ldg(x + unknown); }, emit);
}

// Asks the L2 cache for up to `most` lines a lane from the start of a panel, so that they arrive while
// the team waits for something else.
template <u32 SIZE, class T> __device__ void prefetch(const T *values, const Panel &panel, u32 most) {
  constexpr u32 LINE = 128 / sizeof(T);
  const u32 end = min(panel.height * panel.width, most * SIZE * LINE);
#pragma unroll 1
  for (u32 i = Team<SIZE>::lane() * LINE; i < end; i += SIZE * LINE)
    asm volatile("prefetch.L2 [%0];" : : "l"(values + panel.first_value + i));
}
