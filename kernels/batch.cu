// Products and sweeps on a batch: LANES vectors whose entries are interleaved.
//
// A thread takes one row for all of them, so each entry of the matrix is loaded once and multiplied LANES times.
#include "stored.cuh"

constexpr u32 LANES = 8; // LANES in backend/mod.rs

template <class T> struct __align__(16) Lanes {
  T of[LANES];

  __device__ void add(T weight, const Lanes &x) {
#pragma unroll
    for (u32 k = 0; k < LANES; k++) of[k] += weight * x.of[k];
  }
};

// A row of a panel times input(column).
template <class T, class Input>
__device__ Lanes<T> row_times_lanes(const Stored &a, const Panel &panel, u32 row, Input input) {
  const T *values = static_cast<const T *>(a.values) + panel.first_value;
  const u32 packed = a.panels ? panel.width & ~(PACK<T> - 1) : 0;
  Lanes<T> sum = {};
#pragma unroll 1
  for (u32 column = 0; column < packed; column += PACK<T>) {
    const Pack<T> pack = __ldg(reinterpret_cast<const Pack<T> *>(values + column * panel.height) + row);
    sum.add(pack.x, input(column)), sum.add(pack.y, input(column + 1));
    if constexpr (PACK<T> == 4) sum.add(pack.z, input(column + 2)), sum.add(pack.w, input(column + 3));
  }
#pragma unroll 1
  for (u32 column = packed; column < panel.width; column++)
    sum.add(__ldg(values + column * panel.height + row), input(column));
  return sum;
}

template <class T> struct BatchSweep {
  Stored a, inverse;             // an inverse with no values is the identity
  const Lanes<T> *x, *b, *start; // a null b or start is zero
  Lanes<T> *y;
  Rows rows;                     // panels of the inverse, or without one of `a`
  u32 team_shift, max_height;
  u32 run_reciprocal;            // as in Blocks
  T weight;
};

// y = start + weight D^-1 (b - A x). A team of 2^team_shift threads takes a panel.
template <class T> __device__ void batch_sweep(const BatchSweep<T> &job) {
  const u32 size = 1u << job.team_shift, lane = threadIdx.x & (size - 1), team = threadIdx.x >> job.team_shift;
  const u32 position = blockIdx.x * (THREADS >> job.team_shift) + team;
  const bool has_inverse = job.inverse.values;
  const u32 index = position < job.rows.count ? job.rows[position] : NONE;
  const Panel frame = index == NONE ? Panel{} : has_inverse ? job.inverse.panel(index) : job.a.panel(index);
  Lanes<T> *residual = Team<THREADS>::workspace<Lanes<T>>(0) + team * job.max_height;
  const auto emit = [&](u32 row, const Lanes<T> &change) {
    Lanes<T> sum = {};
    if (job.start) sum = job.start[frame.first_row + row];
    sum.add(job.weight, change);
    job.y[frame.first_row + row] = sum;
  };
#pragma unroll 1
  for (u32 row = lane; row < frame.height; row += size) {
    const Panel own = job.a.panel(job.a.panels ? index : frame.first_row + row);
    const Lanes<T> product = row_times_lanes<T>(job.a, own, job.a.panels ? row : 0, [&](u32 column) {
      const u32 run = __umulhi(2 * column, job.run_reciprocal);
      return job.x[__ldg(job.a.runs + own.first_run + run) + column - run * job.a.run_width];
    });
    Lanes<T> left = {};
    if (job.b) left = job.b[frame.first_row + row];
    left.add(-1, product);
    if (has_inverse) residual[row] = left;
    else emit(row, left);
  }
  if (!has_inverse) return;
  __syncthreads();
#pragma unroll 1
  for (u32 row = lane; row < frame.height; row += size)
    emit(row, row_times_lanes<T>(job.inverse, frame, row, [&](u32 column) { return residual[column]; }));
}

// A row of sums and one of inputs in f64 need more registers than the other kernels get.
#define BATCH_SWEEP(T, TYPE)                                                                       \
  extern "C" __global__ void __launch_bounds__(THREADS, 2) batch_sweep_##TYPE(BatchSweep<T> job) { \
    batch_sweep(job);                                                                              \
  }

BATCH_SWEEP(float, f32)
BATCH_SWEEP(double, f64)

// y = alpha x, for vectors whose entries lie so many steps apart.
KERNEL copy_lane(u64 length, double alpha, const double *x, u64 x_step, double *y, u64 y_step) {
  for_each_entry(length, [&](u64 i) { y[i * y_step] = alpha * __ldg(x + i * x_step); });
}
