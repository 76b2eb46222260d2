// y = alpha A^T x + z from the storage of A, as matrix-free levels need it for the
// block-diagonal prolongation, the block inverses and a nonsymmetric fine operator.
//
// A warp gathers one block column, so there are no atomics and the sums have a fixed order. A block
// column wider than `window` takes several warps, along the grid's second dimension.
#include "panels.cuh"

struct __align__(8) BlockPlace {
  u32 panel, first_column;
};

struct BlockColumns {
  const u32 *first_columns; // count + 1 boundaries
  const u64 *place_starts;  // count + 1 positions in `places`
  const BlockPlace *places;
  u32 count, window;
  u64 windows; // of the widest block column
};

template <class T>
__device__ void transposed_product(const Blocks<T> &a, const BlockColumns &columns, const T *x,
                                   const Output<T> &out) {
  using Warp = Team<WARP>;
  const u32 index = Warp::index(), lane = Warp::lane();
  if (index >= columns.count) return;
  const u32 skipped = blockIdx.y * columns.window;
  const u32 first_column = columns.first_columns[index] + skipped;
  if (first_column >= columns.first_columns[index + 1]) return;
  const u32 width = min(columns.first_columns[index + 1] - first_column, columns.window);
  T *sums = Warp::workspace<T>(columns.window);
  for (u32 column = lane; column < width; column += WARP) sums[column] = 0;
  Warp::sync();

  for (u64 k = columns.place_starts[index], end = columns.place_starts[index + 1]; k < end; k++) {
    const BlockPlace place = columns.places[k];
    const Panel panel = a.panels[place.panel];
    // The lanes take adjacent entries: the columns of a pack, and then the next rows.
    const u32 first = place.first_column + skipped;
    for (u32 group = first & ~(PACK<T> - 1); group < first + width; group += PACK<T>) {
      const u32 column = group + lane % PACK<T>;
      const bool is_wanted = column >= first && column < first + width;
      T sum = 0;
      for (u32 row = lane / PACK<T>; is_wanted && row < panel.height; row += WARP / PACK<T>)
        sum += __ldg(a.values + panel.first_value + panel.position(PACK<T>, row, column)) *
               __ldg(x + panel.first_row + row);
      sum = Warp::sum_strided(sum, PACK<T>);
      if (lane < PACK<T> && is_wanted) sums[column - first] += sum;
    }
    Warp::sync(); // the next block may give the columns to other lanes
  }
  for (u32 column = lane; column < width; column += WARP) out.store(first_column + column, sums[column]);
}

#define TRANSPOSED_PRODUCT(T, TYPE)                                                                \
  KERNEL transposed_product_##TYPE(Blocks<T> a, BlockColumns columns, const T *x, Output<T> out) { \
    transposed_product(a, columns, x, out);                                                        \
  }

TRANSPOSED_PRODUCT(float, f32)
TRANSPOSED_PRODUCT(double, f64)
