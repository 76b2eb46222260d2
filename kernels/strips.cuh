// The device layout of a block matrix (written by strips.rs), and the product of one block row.
//
// The blocks of a block row stand side by side as one dense panel. The panel is cut into strips
// whose heights are powers of two (27 rows: 16, 8, 2, 1; 70 rows: 32, 32, 4, 2). Each strip is
// column-major and starts on a 32-byte sector. A team reads a strip as a flat array, so all lanes
// load adjacent entries whatever the block size, and a lane stays on one row throughout.
#pragma once
#include "team.cuh"

struct __align__(16) Panel {
  u64 first_value, first_run;
  u32 first_row, height, width, padding;
};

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
};

// Walks the strips of a panel from the top.
template <class T> struct Strip {
  u64 first_value;
  u32 first_row, rows_left, width;

  __device__ explicit Strip(const Panel &panel)
      : first_value(panel.first_value), first_row(0), rows_left(panel.height), width(panel.width) {}

  __device__ explicit operator bool() const { return rows_left > 0; }
  __device__ u32 shift() const { return 31 - __clz(min(rows_left, WARP)); }
  __device__ u32 height() const { return 1u << shift(); }
  __device__ u32 entries() const { return width << shift(); }

  __device__ void advance() {
    constexpr u32 SECTOR = 32 / sizeof(T);
    first_value += (entries() + SECTOR - 1) / SECTOR * SECTOR;
    first_row += height();
    rows_left -= height();
  }
};

// Calls emit(row, sum over columns of panel(row, column) * input(column)) once for each row.
// No strip may be higher than the team is large.
template <u32 SIZE, class T, class Input, class Emit>
__device__ void multiply_panel(const T *values, const Panel &panel, Input input, Emit emit) {
  constexpr u32 IN_FLIGHT = 4; // independent loads a lane, to cover the latency of memory
  const u32 lane = Team<SIZE>::lane();
  for (Strip<T> strip(panel); strip; strip.advance()) {
    const T *entries = values + strip.first_value;
    const u32 count = strip.entries(), shift = strip.shift();
    T sum = 0;
#pragma unroll 1
    for (u32 first = lane; first < count; first += IN_FLIGHT * SIZE) {
      T a[IN_FLIGHT], x[IN_FLIGHT];
#pragma unroll
      for (u32 k = 0; k < IN_FLIGHT; k++) {
        // Lanes past the end repeat the last input: with no branch, all loads issue back to back.
        const u32 entry = first + k * SIZE;
        a[k] = entry < count ? __ldg(entries + entry) : T(0);
        x[k] = input(min(entry, count - 1) >> shift);
      }
#pragma unroll
      for (u32 k = 0; k < IN_FLIGHT; k++) sum = first + k * SIZE < count ? sum + a[k] * x[k] : sum;
    }
    sum = Team<SIZE>::sum_strided(sum, strip.height());
    if (lane < strip.height()) emit(strip.first_row + lane, sum);
  }
}

// multiply_panel on the entries of x that the panel's columns stand for.
template <u32 SIZE, class T, class Emit>
__device__ void multiply_block_row(const Blocks<T> &a, const Panel &panel, const T *x, Emit emit) {
  const auto gather = [&](u32 column) { return __ldg(x + a.unknown(panel, column)); };
  multiply_panel<SIZE>(a.values, panel, gather, emit);
}
