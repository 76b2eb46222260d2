// Fills a matrix whose pattern the host has laid out: with entries of another, with a product, or
// from tables.
#include "stored.cuh"

struct Copy {
  Stored target, source;
  Tiles tiles;
  Map rows, columns; // from the target's unknowns to the source's
  double factor;
  u32 is_transposed;
  u32 limit; // rows and columns from this on stay as they are
};

// Picks, reorders, transposes, scales and rounds.
KERNEL copy(Copy job) {
  job.tiles.for_each(job.target, [&](const Panel &panel, u32 row, u32 column) {
    const u32 i = job.rows(panel.first_row + row), j = job.columns(job.target.unknown(panel, column));
    if (max(i, j) >= job.limit) return;
    const double value = job.source.get(job.is_transposed ? j : i, job.is_transposed ? i : j);
    job.target.store(panel, row, column, job.factor * value);
  });
}

struct Product {
  Stored target, left, right;
  Tiles tiles;
  Map rows, inner; // from the target's rows to those of left, and from its columns to the rows of right
  double keep, alpha;
};

// target = keep target + alpha left * right, within the target's pattern. A thread adds up one entry.
// This forms Galerkin operators, and every step of an elimination but its pivots.
KERNEL product(Product job) {
  job.tiles.for_each(job.target, [&](const Panel &panel, u32 row, u32 column) {
    // An update of a pivot's column needs only earlier pivots, and its scaling only that pivot.
    const uint2 pivot = job.tiles.pivot();
    const uint2 range = job.tiles.pivots && job.keep != 0 ? uint2{0, pivot.x} : pivot;
    const double sum = entry_of_product(job.left, job.rows(panel.first_row + row), job.right, job.inner,
                                        job.target.unknown(panel, column), range);
    const double kept = job.keep == 0 ? 0.0 : job.keep * job.target.load(panel, row, column);
    job.target.store(panel, row, column, kept + job.alpha * sum);
  });
}

struct Tabulation {
  Stored target;
  Tiles tiles;
  const double *tables; // for each height of block, some columns of that height
  const u64 *table_starts;
  // For each panel and each of its runs, which run of its table that is. It is null for the same one.
  const unsigned char *choices;
};

KERNEL tabulate(Tabulation job) {
  job.tiles.for_each(job.target, [&](const Panel &panel, u32 row, u32 column) {
    const u32 width = job.target.run_width;
    const u32 chosen = job.choices ? job.choices[panel.first_run + column / width] * width + column % width : column;
    job.target.store(panel, row, column, job.tables[job.table_starts[panel.height] + chosen * panel.height + row]);
  });
}

struct Selection {
  Stored source; // in scalar rows
  Map rows, numbers;
  // The place of each column in a sweep, and the first unknown of each element in the new order.
  const u32 *places, *firsts;
  u32 *counts; // null once they are known
  const u64 *row_starts;
  u32 *columns;
  u32 elements, is_upper;
};

// The columns of each row that a sweep reaches before the row's element, or after it. A first launch
// counts them, and a second lists them under their new numbers.
KERNEL select_columns(Selection job) {
  const u32 element = Team<WARP>::index();
  if (element >= job.elements) return;
  const u32 first = job.firsts[element], end = job.firsts[element + 1], place = job.places[job.rows(first)];
  for (u32 row = first + Team<WARP>::lane(); row < end; row += WARP) {
    const Panel own = job.source.panel(job.rows(row));
    u32 count = 0;
    for (u32 k = 0; k < own.width; k++) {
      const u32 column = job.source.runs[own.first_run + k];
      if (job.is_upper ? job.places[column] < place + (end - first) : job.places[column] >= place) continue;
      if (!job.counts) job.columns[job.row_starts[row] + count] = job.numbers(column);
      count++;
    }
    if (job.counts) job.counts[row] = count;
  }
}

// Writes ranges of numbers one after the other. Each is given by its position and its first number.
KERNEL expand_ranges(u64 length, const uint2 *ranges, u64 count, u32 *numbers) {
  for_each_entry(length, [&](u64 i) {
    const uint2 range = ranges[partition_point(count, [&](u32 k) { return ranges[k].x <= i; }) - 1];
    numbers[i] = range.y + (i - range.x);
  });
}

// Makes the descriptors of equally high panels, from the first value of each, in sectors of f32, and its
// first run. Those are also given for one past the last.
KERNEL describe(u64 count, const uint2 *starts, uint2 shape, Panel *panels) {
  const u32 height = shape.x, run_width = shape.y;
  for_each_entry(count, [&](u32 i) {
    panels[i] = {8ull * starts[i].x, starts[i].y, i * height, height, (starts[i + 1].y - starts[i].y) * run_width, 0};
  });
}

KERNEL count_up(u64 length, u64 *numbers) {
  for_each_entry(length, [&](u64 i) { numbers[i] = i; });
}

KERNEL swap(u64 length, double *a, double *b) {
  for_each_entry(length, [&](u64 i) {
    const double held = a[i];
    a[i] = b[i];
    b[i] = held;
  });
}
