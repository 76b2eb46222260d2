// The device layout of a scalar CSR matrix, and the products of its rows.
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

// The rows from `first_row` up to `end_row` times x, one for each group of the team in turn, in all
// lanes of that group. The team reads their entries as one flat array from a sector boundary on,
// and passes the terms to the groups through shared memory.
template <u32 SIZE, class T>
__device__ T multiply_csr_rows(const Csr<T> &a, u32 first_row, u32 end_row, const T *x) {
  using Us = Team<SIZE>;
  constexpr u32 CHUNK = IN_FLIGHT * SIZE, ALIGNMENT = 8;
  __shared__ T all_terms[IN_FLIGHT * THREADS];
  T *terms = all_terms + Us::index_in_block() * CHUNK;

  const u32 lane = Us::lane(), row = min(first_row + (lane >> a.lane_shift), end_row);
  const u64 start = __ldg(a.row_starts + first_row), base = start - start % ALIGNMENT;
  const auto offset = [&](u32 row) { return u32(__ldg(a.row_starts + row) - base); };
  const u32 first = start - base, end = offset(end_row);
  const u32 row_first = offset(row), row_end = offset(min(row + 1, end_row));
  const u32 *columns = a.columns + base;
  const T *values = a.values + base;
  T sum = 0;
#pragma unroll 1
  for (u32 chunk = 0; chunk < end; chunk += CHUNK) {
#pragma unroll
    for (u32 k = 0; k < IN_FLIGHT; k++) {
      const u32 entry = chunk + k * SIZE + lane;
      if (entry >= first && entry < end)
        terms[entry - chunk] = __ldg(values + entry) * __ldg(x + __ldg(columns + entry));
    }
    Us::sync();
    const u32 stop = min(row_end, chunk + CHUNK);
    for (u32 entry = max(row_first, chunk) + (lane & (a.lanes() - 1)); entry < stop; entry += a.lanes())
      sum += terms[entry - chunk];
    Us::sync();
  }
  return Us::sum_adjacent(sum, a.lanes());
}

// multiply_csr_rows on `count` rows from the `first` on, with one group of lanes of the grid for each.
template <class T> __device__ T multiply_csr(const Csr<T> &a, u32 first, u32 count, const T *x) {
  const u32 each = WARP >> a.lane_shift, before = min(Team<WARP>::index() * each, count);
  return multiply_csr_rows<WARP>(a, first + before, first + min(before + each, count), x);
}

// The product of x with any one row for each group. All lanes of a warp must call this; a group
// with no row passes active = false.
template <class T>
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
  return Team<WARP>::sum_adjacent(sum, a.lanes());
}
