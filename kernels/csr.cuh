// The device layout of a scalar CSR matrix, and the product of one row.
#pragma once
#include "team.cuh"

template <class T> struct Csr {
  const u64 *row_starts;
  const u32 *columns;
  const T *values;
  u32 rows;
  u32 lane_shift; // 2^lane_shift adjacent lanes share a row; at most a warp

  __device__ u32 lanes() const { return 1u << lane_shift; }
  // The number of this thread's group of lanes within the grid.
  __device__ u32 group() const {
    return blockIdx.x * (THREADS >> lane_shift) + (threadIdx.x >> lane_shift);
  }
};

// Row `row` times x, in every lane of the row's group. All lanes of the team must call this; a
// group with no row passes active = false.
template <u32 SIZE, class T>
__device__ T multiply_csr_row(const Csr<T> &a, u32 row, bool active, const T *x) {
  T sum = 0;
  if (active) {
    const u64 first = __ldg(a.row_starts + row);
    const u32 length = __ldg(a.row_starts + row + 1) - first;
    const u32 *columns = a.columns + first;
    const T *values = a.values + first;
#pragma unroll 2
    for (u32 k = threadIdx.x & (a.lanes() - 1); k < length; k += a.lanes())
      sum += __ldg(values + k) * __ldg(x + __ldg(columns + k));
  }
  return Team<SIZE>::sum_adjacent(sum, a.lanes());
}
