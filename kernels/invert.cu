// Inverts blocks of a block-diagonal matrix in place, by Gauss-Jordan elimination with partial
// pivoting. A team takes one block. Only the pivot's row and column go through shared memory, so
// blocks need not fit there.
#include "panels.cuh"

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

struct Inversion {
  Rows blocks;
  // A block counts as singular if a diagonal entry of its inverse, times this entry for the same row,
  // reaches `limit`. It may be null.
  const double *diagonal;
  double limit;
  u32 *first_singular; // lowered to the number of any block that is singular
};

// Needs 3 * max_height entries of shared memory a team.
template <u32 SIZE, class T> __device__ void invert(const Blocks<T> &a, const Inversion &job) {
  using Us = Team<SIZE>;
  if (Us::index() >= job.blocks.count) return;
  const u32 number = job.blocks[Us::index()];
  const Panel block = a.panels[number];
  const u32 n = block.height, lane = Us::lane();
  T *values = const_cast<T *>(a.values) + block.first_value;
  const auto at = [&](u32 row, u32 column) -> T & { return values[block.position(PACK<T>, row, column)]; };
  const u32 shift = 32 - __clz(min(n, SIZE) - 1);
  T *pivot_column = Us::template workspace<T>(3 * a.max_height);
  T *pivot_row = pivot_column + a.max_height;
  u32 *swaps = reinterpret_cast<u32 *>(pivot_row + a.max_height);
  bool is_regular = true;

  for (u32 k = 0; k < n; k++) {
    for (u32 row = lane; row < n; row += SIZE) pivot_column[row] = at(row, k);
    Us::sync();
    const u32 chosen = largest<SIZE>(pivot_column, k, n);
    const T reciprocal = T(1) / pivot_column[chosen];
    if (lane == 0) swaps[k] = chosen;
    // Row k moves to the chosen row's place; the scaled pivot row is written to row k below.
    for (u32 column = lane; column < n; column += SIZE) {
      T &entry = at(chosen, column);
      pivot_row[column] = column == k ? reciprocal : entry * reciprocal;
      entry = at(k, column);
    }
    Us::sync();
    for (u32 row = lane & ((1u << shift) - 1); row < n; row += 1u << shift) {
      const T factor = pivot_column[row == chosen ? k : row];
      for (u32 column = lane >> shift; column < n; column += SIZE >> shift) {
        T &entry = at(row, column);
        entry = row == k ? pivot_row[column] : (column == k ? T(0) : entry) - factor * pivot_row[column];
        is_regular &= isfinite(entry);
      }
    }
    Us::sync();
  }

  // Swapping rows of a matrix swaps the columns of its inverse: undo them, last first.
  for (u32 row = lane; row < n; row += SIZE) {
    for (u32 k = n; k-- > 0;) {
      T &left = at(row, k), &right = at(row, swaps[k]);
      const T held = left;
      left = right;
      right = held;
    }
    if (job.diagonal) is_regular &= fabs(at(row, row) * job.diagonal[block.first_row + row]) < job.limit;
  }
  if (!is_regular) atomicMin(job.first_singular, number);
}

#define INVERT(SIZE, T, TYPE)                                                                      \
  KERNEL invert_##SIZE##_##TYPE(Blocks<T> a, Inversion job) { invert<SIZE>(a, job); }

FOR_EACH_TEAM(INVERT, float, f32)
FOR_EACH_TEAM(INVERT, double, f64)
