// Takes over the caller's arrays of a matrix, and finds how they fall into elements.
#include "stored.cuh"

// An array of 32-bit or 64-bit indices. One that is below the base comes out huge.
struct Indices {
  const void *entries;
  u32 is_wide, base;

  __device__ u64 operator[](u64 at) const {
    return (is_wide ? static_cast<const u64 *>(entries)[at] : static_cast<const u32 *>(entries)[at]) - u64(base);
  }
};

struct Import {
  Indices starts, columns;
  const double *values;
  Stored target;
  u64 blocks;
  u64 first_column, all_columns; // in blocks: where the target's columns begin, and how many all ranks have
  u32 row_step, column_step;     // within a block
  u32 *is_irregular;
  // A stray is a block in the columns of another rank. All four are null if there is no other rank.
  u32 *stray_counts;
  const u64 *stray_starts;
  u64 *stray_columns;
  double *stray_values;
};

// Copies block CSR into panels, or CSR into scalar rows, with the columns in order. A warp takes a
// block row. It raises is_irregular for any fault, and for a column that is repeated. A first launch, whose
// target has no values, only checks the starts and counts the strays.
KERNEL import_rows(Import job) {
  const Stored &target = job.target;
  const u32 row = Team<WARP>::index(), lane = Team<WARP>::lane(), size = target.run_width;
  if (row >= target.panel_count) return;
  const u64 first = job.starts[row], end = job.starts[row + 1];
  bool is_bad = first > end || end > job.blocks || (end - first) * size * max(size, 32u) >= 1u << 31 ||
                (row == 0 && first != 0) || (row + 1 == target.panel_count && end != job.blocks);
  const u32 count = is_bad ? 0 : end - first;
  u32 before = 0, kept = 0;
  bool is_sorted = true;
  for (u32 k = lane; k < count; k += WARP) {
    const u64 column = job.columns[first + k];
    before += column < job.first_column, kept += column - job.first_column < target.panel_count;
    is_bad |= column >= job.all_columns;
    is_sorted &= k == 0 || job.columns[first + k - 1] < column;
  }
  for (u32 step = WARP / 2; step > 0; step /= 2)
    before += __shfl_xor_sync(~0u, before, step), kept += __shfl_xor_sync(~0u, kept, step);
  is_sorted = __all_sync(~0u, is_sorted);
  if (!target.values) {
    // Sorting by counting takes quadratic time, so a very long row is left to the host.
    if (is_bad || (!is_sorted && count > 8192)) atomicMax(job.is_irregular, 1);
    if (lane == 0 && job.stray_counts) job.stray_counts[row] = count - kept;
    return;
  }

  const u64 first_stray = job.stray_starts ? job.stray_starts[row] : 0, first_run = first - first_stray;
  // Leaving seven entries for each earlier panel lets this one start on a sector.
  const u64 first_value = target.panels ? (first_run * size * size + 7ull * row + 7) & ~7ull : first_run;
  const Panel panel{first_value, first_run, row * size, size, kept * size, 0};
  if (lane == 0 && target.panels) const_cast<Panel *>(target.panels)[row] = panel;
  if (lane == 0 && !target.panels) const_cast<u64 *>(target.row_starts)[row + 1] = first_run + kept;
  if (lane == 0 && !target.panels && row == 0) const_cast<u64 *>(target.row_starts)[0] = 0;
  for (u32 entry = lane; entry < count * size * size; entry += WARP) {
    const u32 k = entry / (size * size), i = entry % size, j = entry / size % size;
    const u64 column = job.columns[first + k];
    u32 place = is_sorted ? k : 0;
    for (u32 other = 0; !is_sorted && other < count; other++) {
      const u64 compared = job.columns[first + other];
      place += compared < column || (compared == column && other < k);
      is_bad |= compared == column && other != k;
    }
    const double value = job.values[(first + k) * size * size + i * job.row_step + j * job.column_step];
    is_bad |= !isfinite(value);
    if (place - before < kept) {
      if (i + j == 0) const_cast<u32 *>(target.runs)[first_run + place - before] = (column - job.first_column) * size;
      target.store(panel, i, (place - before) * size + j, value);
    } else {
      const u64 stray = first_stray + (place < before ? place : place - kept);
      if (i + j == 0) job.stray_columns[stray] = column;
      job.stray_values[(stray * size + i) * size + j] = value;
    }
  }
  if (is_bad) atomicMax(job.is_irregular, 1);
}

struct Covering {
  Stored matrix;
  const u32 *firsts; // the first unknown of each element, and the end of the last
  u32 *counts;       // null once they are known
  const u64 *starts;
  u32 *blocks;
  u64 elements;
};

// The elements that each is coupled to, itself included. A first launch counts them, and a second lists
// them. A warp takes an element, and looks in all its rows for the next column that is not yet covered.
KERNEL cover(Covering job) {
  const u32 element = Team<WARP>::index(), lane = Team<WARP>::lane();
  if (element >= job.elements) return;
  const u32 first = job.firsts[element], end = job.firsts[element + 1];
  u32 count = 0;
  for (u32 covered = 0;; count++) {
    u32 next = covered <= first ? first : NONE;
    for (u32 row = first + lane; row < end; row += WARP) {
      const Panel own = job.matrix.panel_of(row);
      const u32 run = job.matrix.run_from(own, covered);
      if (run * job.matrix.run_width < own.width) next = min(next, max(covered, job.matrix.runs[own.first_run + run]));
    }
    for (u32 step = WARP / 2; step > 0; step /= 2) next = min(next, __shfl_xor_sync(~0u, next, step));
    if (next == NONE) break;
    const u32 block = partition_point(job.elements, [&](u32 k) { return job.firsts[k + 1] <= next; });
    if (lane == 0 && !job.counts) job.blocks[job.starts[element] + count] = block;
    covered = job.firsts[block + 1];
  }
  if (lane == 0 && job.counts) job.counts[element] = count;
}

struct Containment {
  Stored inner, outer;
  Tiles tiles;
  u32 *has_stray;
};

// Raises has_stray if `inner` has an entry other than zero where `outer` stores none.
KERNEL contain(Containment job) {
  job.tiles.for_each(job.inner, [&](const Panel &panel, u32 row, u32 column) {
    if (job.inner.load(panel, row, column) != 0 &&
        job.outer.find(job.outer.panel_of(panel.first_row + row), job.inner.unknown(panel, column)) == NONE)
      atomicMax(job.has_stray, 1);
  });
}
