// What the host needs to know of a matrix on the device: a few numbers for each row or each block.
#include "stored.cuh"

__device__ inline u64 bits_of(double magnitude) { return __double_as_longlong(magnitude); }

// The facts of `Survey` in remote.rs. Each is a maximum over the rows; magnitudes are ordered as their bits are.
enum { MOST, NOT_LEAST, NOT_LEAST_MAXIMUM, POSITIVE, NEGATIVE, NEGLIGIBLE, FIXED, FACTS };

struct RowFacts {
  Stored matrix;
  u64 rows;
  // Each of these may be null.
  double *diagonal, *scaling;
  double *weights; // `heaviest` over the largest magnitude in the row
  u64 *survey;
  double heaviest, negligible;
};

KERNEL row_facts(RowFacts job) {
  u64 facts[FACTS] = {};
  for_each_entry(job.rows, [&](u32 row) {
    double diagonal = 0, others = 0;
    job.matrix.for_each_in_row(row, [&](u32 unknown, double value) {
      if (unknown == row) diagonal = value;
      else others = fmax(others, fabs(value));
    });
    const double size = fabs(diagonal), largest = fmax(size, others), scale = size == 0 ? largest : size;
    const bool is_normal = bits_of(largest) >> 52;
    if (job.diagonal) job.diagonal[row] = diagonal;
    if (job.scaling) job.scaling[row] = scale > 0 ? 1 / sqrt(scale) : 1.0;
    if (job.weights) job.weights[row] = is_normal ? job.heaviest / largest : 0.0;
    const u64 own[FACTS] = {bits_of(size), ~bits_of(size), is_normal ? ~bits_of(largest) : 0, diagonal > 0,
                            diagonal < 0,  size <= job.negligible * largest, others == 0};
#pragma unroll
    for (u32 k = 0; k < FACTS; k++) facts[k] = max(facts[k], own[k]);
  });
  if (!job.survey) return;
#pragma unroll
  for (u32 k = 0; k < FACTS; k++) {
    for (u32 step = WARP / 2; step > 0; step /= 2) facts[k] = max(facts[k], __shfl_xor_sync(~0u, facts[k], step));
    if (Team<WARP>::lane() == 0) atomicMax(job.survey + k, facts[k]);
  }
}

struct RowSums {
  Stored matrix;
  u64 rows;
  const double *scaling, *x;
  double *left, *whole;
};

// The norms of each row of A - A^T and of A, once the diagonal is scaled to one.
KERNEL asymmetry(RowSums job) {
  for_each_entry(job.rows, [&](u32 row) {
    double left = 0, whole = 0;
    job.matrix.for_each_in_row(row, [&](u32 unknown, double value) {
      const double skew = job.scaling[row] * (value - job.matrix.get(unknown, row)) * job.scaling[unknown];
      value = job.scaling[row] * value * job.scaling[unknown];
      left = fma(skew, skew, left), whole = fma(value, value, whole);
    });
    job.left[row] = sqrt(left), job.whole[row] = sqrt(whole);
  });
}

// A x and |A| |x|, with each row times its scaling.
KERNEL leak(RowSums job) {
  for_each_entry(job.rows, [&](u32 row) {
    double left = 0, whole = 0;
    job.matrix.for_each_in_row(row, [&](u32 unknown, double value) {
      const double term = job.scaling[row] * value * job.x[unknown];
      left += term, whole += fabs(term);
    });
    job.left[row] = left, job.whole[row] = whole;
  });
}

// Some blocks of a square matrix, with a warp for each.
struct BlockList {
  const uint2 *blocks; // the block row and the block column
  const u32 *firsts;   // the first unknown of each element, and the end of the last
  u64 count;

  __device__ bool has_work() const { return Team<WARP>::index() < count; }
  // The first unknown and the number of unknowns of this warp's block row and block column.
  __device__ uint2 rows() const { return range(blocks[Team<WARP>::index()].x); }
  __device__ uint2 columns() const { return range(blocks[Team<WARP>::index()].y); }
  __device__ uint2 range(u32 element) const { return {firsts[element], firsts[element + 1] - firsts[element]}; }
};

struct BlockNorms {
  Stored matrix;
  Stored left; // a factor in front of the matrix, if it has values
  BlockList list;
  const double *scaling; // of the rows and the columns; null for none
  double *norms;
};

// The Frobenius norm of each block.
KERNEL block_norms(BlockNorms job) {
  if (!job.list.has_work()) return;
  const uint2 rows = job.list.rows(), columns = job.list.columns();
  double squares = 0;
  for (u32 entry = Team<WARP>::lane(); entry < rows.y * columns.y; entry += WARP) {
    const u32 i = rows.x + entry % rows.y, j = columns.x + entry / rows.y;
    double value = job.left.values ? entry_of_product(job.left, i, job.matrix, {}, j) : job.matrix.get(i, j);
    if (job.scaling) value = job.scaling[i] * value * job.scaling[j];
    squares = fma(value, value, squares);
  }
  squares = Team<WARP>::sum_adjacent(squares, WARP);
  if (Team<WARP>::lane() == 0) job.norms[Team<WARP>::index()] = sqrt(squares);
}

constexpr u32 MOST_FUNCTIONS = 8;

struct Projection {
  Stored matrix;
  BlockList list;
  const double *tables; // for each size of element, the coefficients of `count` functions
  const u64 *table_starts;
  float *projected; // count x count for each block, column-major
  double factor;
  u64 count;
};

// Each block between a few functions on its two elements. A lane multiplies one row by those of the
// column's element, and then takes two pairs of functions through all rows.
KERNEL project(Projection job) {
  if (!job.list.has_work()) return;
  __shared__ double all_products[THREADS][MOST_FUNCTIONS];
  double(*products)[MOST_FUNCTIONS] = all_products + Team<WARP>::index_in_block() * WARP;
  const uint2 rows = job.list.rows(), columns = job.list.columns();
  const double *left = job.tables + job.table_starts[rows.y], *right = job.tables + job.table_starts[columns.y];
  const u32 lane = Team<WARP>::lane(), count = job.count;
  double sums[2] = {};
  for (u32 top = 0; top < rows.y; top += WARP) {
    if (top + lane < rows.y) {
      const u32 row = rows.x + top + lane;
      const Panel own = job.matrix.panel_of(row);
      double product[MOST_FUNCTIONS] = {};
      for (u32 column = job.matrix.run_from(own, columns.x) * job.matrix.run_width; column < own.width; column++) {
        const u32 j = job.matrix.unknown(own, column) - columns.x;
        if (j >= columns.y) break;
        const double value = job.matrix.load(own, row - own.first_row, column);
#pragma unroll
        for (u32 b = 0; b < MOST_FUNCTIONS; b++)
          if (b < count) product[b] = fma(value, right[b * columns.y + j], product[b]);
      }
#pragma unroll
      for (u32 b = 0; b < MOST_FUNCTIONS; b++) products[lane][b] = product[b];
    }
    Team<WARP>::sync();
#pragma unroll
    for (u32 k = 0; k < 2; k++) {
      const u32 pair = lane + k * WARP;
      for (u32 i = top; pair < count * count && i < min(top + WARP, rows.y); i++)
        sums[k] = fma(left[pair % count * rows.y + i], products[i - top][pair / count], sums[k]);
    }
    Team<WARP>::sync();
  }
#pragma unroll
  for (u32 k = 0; k < 2; k++)
    if (lane + k * WARP < count * count)
      job.projected[u64(Team<WARP>::index()) * count * count + lane + k * WARP] = job.factor * sums[k];
}
