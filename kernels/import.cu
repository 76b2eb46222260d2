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
  u32 row_step, column_step; // within a block
  u32 *is_irregular;
};

// Copies block CSR into panels, or CSR into scalar rows, with the columns in order. A warp takes a
// block row. It raises is_irregular for any fault, and for a column that is repeated.
KERNEL import_rows(Import job) {
  const Stored &target = job.target;
  const u32 row = Team<WARP>::index(), lane = Team<WARP>::lane(), size = target.run_width;
  if (row >= target.panel_count) return;
  const u64 first = job.starts[row], end = job.starts[row + 1];
  bool is_bad = first > end || end > job.blocks || (end - first) * size * max(size, 32u) >= 1u << 31 ||
                (row == 0 && first != 0) || (row + 1 == target.panel_count && end != job.blocks);
  const u32 count = is_bad ? 0 : end - first;
  // Leaving seven entries for each earlier panel lets this one start on a sector.
  const u64 first_value = target.panels ? (first * size * size + 7ull * row + 7) & ~7ull : first;
  const Panel panel{first_value, first, row * size, size, count * size, 0};
  if (lane == 0 && target.panels) const_cast<Panel *>(target.panels)[row] = panel;
  if (lane == 0 && !target.panels) const_cast<u64 *>(target.row_starts)[row + 1] = end;
  if (lane == 0 && !target.panels && row == 0) const_cast<u64 *>(target.row_starts)[0] = 0;
  if (!target.values) {
    // This launch only checks the starts, so that the rows of the next cannot overlap.
    if (is_bad) atomicMax(job.is_irregular, 1);
    return;
  }

  bool is_sorted = true;
  for (u32 k = lane + 1; k < count; k += WARP) is_sorted &= job.columns[first + k - 1] < job.columns[first + k];
  is_sorted = __all_sync(~0u, is_sorted);
  // Sorting by counting takes quadratic time, so a very long row is left to the host.
  if (!is_sorted && count > 8192) {
    atomicMax(job.is_irregular, 1);
    return;
  }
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
    is_bad |= column >= target.panel_count || !isfinite(value);
    if (i + j == 0) const_cast<u32 *>(target.runs)[first + place] = column * size;
    target.store(panel, i, place * size + j, value);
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
