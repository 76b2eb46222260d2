// Any matrix on the device, entry by entry, as the kernels of setup see it.
//
// They run once and are far from the bottleneck, so each is written once for both forms and both
// precisions. A scalar row is a panel of height one. An entry is found by a binary search in its panel,
// which spares the host from sending a map of where each goes.
#pragma once
#include "panels.cuh"

// The first of `count` items for which is_before fails. It must hold for all before that, and none after.
template <class Test> __device__ u32 partition_point(u32 count, Test is_before) {
  u32 first = 0;
  while (first < count) {
    const u32 middle = first + (count - first) / 2;
    if (is_before(middle)) first = middle + 1;
    else count = middle;
  }
  return first;
}

struct Stored {
  const Panel *panels; // null for scalar rows
  const u64 *row_starts;
  const u32 *runs;
  void *values;
  u32 panel_count, run_width;
  u32 uniform_height; // zero if the heights differ
  u32 pack;           // four in f32, and two in f64

  __device__ Panel panel(u32 index) const {
    if (panels) return panels[index];
    const u64 first = row_starts[index];
    return {first, first, index, 1, u32(row_starts[index + 1] - first), 0};
  }

  __device__ Panel panel_of(u32 row) const {
    if (uniform_height) return panel(row / uniform_height);
    return panels[partition_point(panel_count, [&](u32 k) { return panels[k].first_row <= row; }) - 1];
  }

  __device__ u32 unknown(const Panel &panel, u32 column) const {
    return runs[panel.first_run + column / run_width] + column % run_width;
  }

  // The first run of a panel that reaches `unknown` or lies beyond it.
  __device__ u32 run_from(const Panel &panel, u32 unknown) const {
    const u32 *own = runs + panel.first_run;
    return partition_point(panel.width / run_width, [&](u32 k) { return own[k] + run_width <= unknown; });
  }

  // The column of a panel that stands for `unknown`, or NONE.
  __device__ u32 find(const Panel &panel, u32 unknown) const {
    const u32 run = run_from(panel, unknown), column = run * run_width;
    if (column == panel.width) return NONE;
    const u32 first = runs[panel.first_run + run];
    return first <= unknown ? column + (unknown - first) : NONE;
  }

  // `row` and `column` count within the panel.
  __device__ double load(const Panel &panel, u32 row, u32 column) const {
    const u64 at = panel.first_value + panel.position(pack, row, column);
    return pack == PACK<float> ? static_cast<const float *>(values)[at] : static_cast<const double *>(values)[at];
  }

  __device__ void store(const Panel &panel, u32 row, u32 column, double value) const {
    const u64 at = panel.first_value + panel.position(pack, row, column);
    if (pack == PACK<float>) static_cast<float *>(values)[at] = value;
    else static_cast<double *>(values)[at] = value;
  }

  // An entry of the matrix, stored or not.
  __device__ double get(u32 row, u32 unknown) const {
    const Panel own = panel_of(row);
    const u32 column = find(own, unknown);
    return column == NONE ? 0.0 : load(own, row - own.first_row, column);
  }

  // Calls visit(unknown, value) for each stored entry of a row.
  template <class Visit> __device__ void for_each_in_row(u32 row, Visit visit) const {
    const Panel own = panel_of(row);
#pragma unroll 1
    for (u32 column = 0; column < own.width; column++)
      visit(unknown(own, column), load(own, row - own.first_row, column));
  }
};

// A renumbering of unknowns. With no list it is the identity.
struct Map {
  const u32 *list;

  __device__ u32 operator()(u32 unknown) const { return list ? list[unknown] : unknown; }
};

// Some columns of a row of `left`, from the `first` on, times the column `found` of a whole panel of `right`.
template <class Left, class Right>
__device__ double dense_product(const void *left, const Panel &own, u32 row, u32 first, const void *right,
                                const Panel &other, u32 found) {
  const Left *a = static_cast<const Left *>(left) + own.first_value;
  const Right *b = static_cast<const Right *>(right) + other.first_value + other.position(PACK<Right>, 0, found);
  const u32 step = found < (other.width & ~(PACK<Right> - 1)) ? PACK<Right> : 1;
  double sum = 0;
#pragma unroll 1
  for (u32 column = first, end = first + other.height; column < end; column++, b += step)
    sum = fma(double(a[own.position(PACK<Left>, row, column)]), double(*b), sum);
  return sum;
}

// One entry of left * right, from the unknowns of left's row that lie in `range`. Unknown k meets row
// inner(k) of right. A block of left must consist of whole block rows of right, and inner must keep those
// together. One of the two is in f64.
__device__ inline double entry_of_product(const Stored &left, u32 row, const Stored &right, Map inner,
                                          u32 unknown, uint2 range = {0, NONE}) {
  const Panel own = left.panel_of(row);
  row -= own.first_row;
  double sum = 0;
  u32 column = range.x == 0 ? 0 : left.run_from(own, range.x) * left.run_width;
  for (u32 end; column < own.width; column = end) {
    const u32 start = left.unknown(own, column), met = inner(start);
    if (start >= range.y) break;
    const Panel other = right.panel_of(met);
    const u32 top = met - other.first_row, found = right.find(other, unknown);
    const bool is_dense = left.panels || other.height == 1;
    end = is_dense ? column + other.height : left.run_from(own, start + other.height - top);
    if (found == NONE) continue;
    if (!is_dense) {
#pragma unroll 1
      for (u32 k = column; k < end; k++)
        sum = fma(left.load(own, 0, k), right.load(other, top + left.runs[own.first_run + k] - start, found), sum);
    } else if (left.pack == PACK<float>) {
      sum += dense_product<float, double>(left.values, own, row, column, right.values, other, found);
    } else if (right.pack == PACK<float>) {
      sum += dense_product<double, float>(left.values, own, row, column, right.values, other, found);
    } else {
      sum += dense_product<double, double>(left.values, own, row, column, right.values, other, found);
    }
  }
  return sum;
}

// The entries of a matrix that a launch works on: whole panels, or one block of each.
struct Tiles {
  Rows panels;
  // For each panel, the diagonal block whose columns are meant. It is null for all columns.
  const u32 *pivots;
  const Panel *diagonal;
  // So many threads share a tile, as a power of two, times the second dimension of the grid.
  u64 thread_shift;

  // The first unknown of the pivot of this thread's tile and its end, or else the range of all unknowns.
  __device__ uint2 pivot() const {
    if (!pivots) return {0, NONE};
    const Panel block = diagonal[pivots[tile()]];
    return {block.first_row, block.first_row + block.height};
  }

  // The tile of this thread, if that is below the count.
  __device__ u64 tile() const { return (u64(blockIdx.x) * THREADS + threadIdx.x) >> thread_shift; }

  // Calls visit(panel, row, column) for each entry.
  template <class Visit> __device__ void for_each(const Stored &matrix, Visit visit) const {
    if (tile() >= panels.count) return;
    const u32 threads = 1u << thread_shift;
    const Panel panel = matrix.panel(panels[tile()]);
    const uint2 range = pivot();
    const u32 first = pivots ? matrix.find(panel, range.x) : 0, width = pivots ? range.y - range.x : panel.width;
#pragma unroll 1
    for (u32 entry = blockIdx.y * threads + (threadIdx.x & (threads - 1)); entry < panel.height * width;
         entry += gridDim.y * threads)
      visit(panel, entry % panel.height, first + entry / panel.height);
  }
};
