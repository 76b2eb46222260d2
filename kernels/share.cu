// Finds panels that are equal, as most are on a regular mesh. A solve then reads one of them for all, and
// finds it in the cache.
#include "stored.cuh"

struct Sharing {
  Stored matrix;
  u32 *firsts;  // for each slot of a hash table, the complement of the first panel that falls into it
  u32 *slots;   // the slot of each panel
  Panel *shared;
  u32 slot_mask;
  float negligible; // an entry below this share of the largest in its row counts as zero
};

// Calls visit(row, column, value) for this lane's rows of a panel.
template <class Visit> __device__ void for_each_significant(const Sharing &job, const Panel &panel, Visit visit) {
#pragma unroll 1
  for (u32 row = Team<WARP>::lane(); row < panel.height; row += WARP) {
    double least = 0;
#pragma unroll 1
    for (u32 column = 0; job.negligible > 0 && column < panel.width; column++)
      least = fmax(least, job.negligible * fabs(job.matrix.load(panel, row, column)));
#pragma unroll 1
    for (u32 column = 0; column < panel.width; column++) visit(row, column, job.matrix.load(panel, row, column), least);
  }
}

// A warp takes a panel.
KERNEL hash_panels(Sharing job) {
  const u32 index = Team<WARP>::index();
  if (index >= job.matrix.panel_count) return;
  const Panel panel = job.matrix.panels[index];
  u64 hash = 0;
  for_each_significant(job, panel, [&](u32 row, u32 column, double value, double least) {
    const u64 bits = fabs(value) > least ? __double_as_longlong(value) : 0;
    const u64 mixed = (bits + column * panel.height + row) * 0x9e3779b97f4a7c15;
    hash += (mixed ^ mixed >> 32) * 0xd6e8feb86659fd93;
  });
  for (u32 step = WARP / 2; step > 0; step /= 2) hash += __shfl_xor_sync(~0u, hash, step);
  if (Team<WARP>::lane() > 0) return;
  job.slots[index] = u32(hash >> 32) & job.slot_mask;
  atomicMax(job.firsts + job.slots[index], ~index);
}

// Points each panel at the values of the first in its slot, if the two are equal.
KERNEL share_panels(Sharing job) {
  const u32 index = Team<WARP>::index();
  if (index >= job.matrix.panel_count) return;
  Panel panel = job.matrix.panels[index];
  const Panel first = job.matrix.panels[~job.firsts[job.slots[index]]];
  bool is_equal = first.height == panel.height && first.width == panel.width && first.first_value != panel.first_value;
  if (is_equal)
    for_each_significant(job, panel, [&](u32 row, u32 column, double value, double least) {
      is_equal &= fabs(value - job.matrix.load(first, row, column)) <= 2 * least;
    });
  if (__all_sync(~0u, is_equal)) panel.first_value = first.first_value;
  if (Team<WARP>::lane() == 0) job.shared[index] = panel;
}
