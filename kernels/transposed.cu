// y = alpha A^T x + z from the storage of A, as matrix-free levels need it for the
// block-diagonal prolongation, the block inverses and a nonsymmetric fine operator.
//
// A warp gathers one block column, so there are no atomics and the sums have a fixed order. A block
// column wider than `window` takes several warps, along the grid's second dimension.
#include "strips.cuh"

struct __align__(8) BlockPlace {
  u32 panel, first_column;
};

struct BlockColumns {
  const u32 *first_columns; // count + 1 boundaries
  const u64 *place_starts;  // count + 1 positions in `places`
  const BlockPlace *places;
  u32 count, window;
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
    for (Strip<T> strip(panel); strip; strip.advance()) {
      const u32 shift = strip.shift(), row = lane & (strip.height() - 1), count = width << shift;
      const T *entries = a.values + strip.first_value + ((place.first_column + skipped) << shift);
      const T weight = __ldg(x + (panel.first_row + strip.first_row + row));
      for (u32 first = 0; first < count; first += WARP) {
        const u32 entry = first + lane;
        const T term = entry < count ? __ldg(entries + entry) * weight : T(0);
        const T sum = Warp::sum_adjacent(term, strip.height());
        if (row == 0 && entry < count) sums[entry >> shift] += sum;
      }
      Warp::sync(); // the next strip gives the columns to other lanes
    }
  }
  for (u32 column = lane; column < width; column += WARP) out.store(first_column + column, sums[column]);
}

#define TRANSPOSED_PRODUCT(T, TYPE)                                                                \
  KERNEL transposed_product_##TYPE(Blocks<T> a, BlockColumns columns, const T *x, Output<T> out) { \
    transposed_product(a, columns, x, out);                                                        \
  }

TRANSPOSED_PRODUCT(float, f32)
TRANSPOSED_PRODUCT(double, f64)
