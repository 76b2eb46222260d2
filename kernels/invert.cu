// Inverts every block of a block-diagonal matrix in place, by Gauss-Jordan elimination with partial
// pivoting. A team takes one block. Only the pivot's row and column go through shared memory, so
// blocks need not fit there.
#include "strips.cuh"

template <class T> __device__ T &entry_at(T *values, const Panel &block, u32 row, u32 column) {
  Strip<T> strip(block);
  while (row >= strip.first_row + strip.height()) strip.advance();
  return values[strip.first_value + (column << strip.shift()) + (row - strip.first_row)];
}

// The row from `first` on with the largest magnitude, the earliest among equals. Every warp of the
// team finds it for itself, which is cheaper than telling the others.
template <u32 SIZE, class T> __device__ u32 largest(const T *column, u32 first, u32 height) {
  using Warp = Team<Team<SIZE>::WARP_LANES>;
  T best = -1;
  u32 best_row = first;
  const auto consider = [&](T magnitude, u32 row) {
    if (magnitude > best || (magnitude == best && row < best_row)) best = magnitude, best_row = row;
  };
  for (u32 row = first + Warp::lane(); row < height; row += Warp::WARP_LANES)
    consider(fabs(column[row]), row);
  for (u32 step = Warp::WARP_LANES / 2; step > 0; step /= 2) {
    const T magnitude = __shfl_xor_sync(Warp::mask(), best, step);
    consider(magnitude, __shfl_xor_sync(Warp::mask(), best_row, step));
  }
  return best_row;
}

// Needs 3 * max_height entries of shared memory a team. Lowers *first_singular to the index of any
// block that has no finite inverse.
template <u32 SIZE, class T> __device__ void invert(const Blocks<T> &a, u32 *first_singular) {
  using Us = Team<SIZE>;
  if (Us::index() >= a.panel_count) return;
  const Panel block = a.panels[Us::index()];
  const u32 n = block.height, lane = Us::lane();
  T *values = const_cast<T *>(a.values);
  T *pivot_column = Us::template workspace<T>(3 * a.max_height);
  T *pivot_row = pivot_column + a.max_height;
  u32 *swaps = reinterpret_cast<u32 *>(pivot_row + a.max_height);
  bool finite = true;

  for (u32 k = 0; k < n; k++) {
    for (u32 row = lane; row < n; row += SIZE) pivot_column[row] = entry_at(values, block, row, k);
    Us::sync();
    const u32 chosen = largest<SIZE>(pivot_column, k, n);
    const T reciprocal = T(1) / pivot_column[chosen];
    if (lane == 0) swaps[k] = chosen;
    // Row k moves to the chosen row's place; the scaled pivot row is written to row k below.
    for (u32 column = lane; column < n; column += SIZE) {
      T &entry = entry_at(values, block, chosen, column);
      pivot_row[column] = column == k ? reciprocal : entry * reciprocal;
      entry = entry_at(values, block, k, column);
    }
    Us::sync();
    for (Strip<T> strip(block); strip; strip.advance()) {
      const u32 row = strip.first_row + (lane & (strip.height() - 1));
      const T factor = pivot_column[row == chosen ? k : row];
      T *entries = values + strip.first_value;
      for (u32 entry = lane; entry < strip.entries(); entry += SIZE) {
        const u32 column = entry >> strip.shift();
        const T old = column == k ? T(0) : entries[entry];
        const T updated = row == k ? pivot_row[column] : old - factor * pivot_row[column];
        entries[entry] = updated;
        finite &= isfinite(updated);
      }
    }
    Us::sync();
  }
  if (!finite) atomicMin(first_singular, Us::index());

  // Swapping rows of a matrix swaps the columns of its inverse: undo them, last first.
  for (u32 row = lane; row < n; row += SIZE)
    for (u32 k = n; k-- > 0;) {
      T &left = entry_at(values, block, row, k), &right = entry_at(values, block, row, swaps[k]);
      const T held = left;
      left = right;
      right = held;
    }
}

#define INVERT(SIZE, T, TYPE)                                                                      \
  KERNEL invert_##SIZE##_##TYPE(Blocks<T> a, u32 *first_singular) { invert<SIZE>(a, first_singular); }

#define INVERSIONS(T, TYPE) INVERT(8, T, TYPE) INVERT(32, T, TYPE) INVERT(256, T, TYPE)

INVERSIONS(float, f32)
INVERSIONS(double, f64)
