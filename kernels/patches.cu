// x += G^T M^-1 G r for the patches of one colour, with M = (I + L)(D + U). A team takes one patch.
// A patch with a dense inverse is one block, and a line is a chain of them.
#include "panels.cuh"

template <class T> struct PatchStep {
  const u32 *first_blocks; // of `count` patches, and the end of the last
  const u32 *sources;      // the unknown of the matrix behind each local one
  const T *residual;
  T *right_side, *correction; // an entry for each local unknown
  T *x;
  u32 count;
};

// multiply_block_row on a vector that the team itself writes, which the read-only cache would miss.
template <u32 SIZE, class T, class Emit>
__device__ void multiply_local(const Blocks<T> &a, u32 block, const T *x, Emit emit) {
  const Panel panel = a.panels[block];
  if (panel.width == 0) return;
  multiply_gathered<SIZE>(
      a, panel, [&](u32 unknown) { return x[unknown]; },
      [&](u32 row, T sum) { emit(panel.first_row + row, sum); });
  Team<SIZE>::sync();
}

template <u32 SIZE, class T>
__device__ void solve_patch(const Blocks<T> &lower, const Blocks<T> &inverse, const Blocks<T> &upper,
                            const PatchStep<T> &step) {
  if (Team<SIZE>::index() >= step.count) return;
  const u32 first = step.first_blocks[Team<SIZE>::index()];
  const u32 end = step.first_blocks[Team<SIZE>::index() + 1];
  const u32 end_row = inverse.panels[end - 1].first_row + inverse.panels[end - 1].height;
  for (u32 i = inverse.panels[first].first_row + Team<SIZE>::lane(); i < end_row; i += SIZE)
    step.right_side[i] = __ldg(step.residual + __ldg(step.sources + i));
  Team<SIZE>::sync();

  const auto subtract = [&](u32 i, T sum) { step.right_side[i] -= sum; };
  for (u32 block = first + 1; block < end; block++)
    multiply_local<SIZE>(lower, block, step.right_side, subtract);
  for (u32 block = end; block-- > first;) {
    multiply_local<SIZE>(upper, block, step.correction, subtract);
    multiply_local<SIZE>(inverse, block, step.right_side, [&](u32 i, T sum) {
      step.correction[i] = sum;
      step.x[__ldg(step.sources + i)] += sum;
    });
  }
}

#define SOLVE_PATCH(SIZE, T, TYPE)                                                                 \
  KERNEL solve_patch_##SIZE##_##TYPE(Blocks<T> lower, Blocks<T> inverse, Blocks<T> upper,          \
                                     PatchStep<T> step) {                                          \
    solve_patch<SIZE>(lower, inverse, upper, step);                                                \
  }

FOR_EACH_TEAM(SOLVE_PATCH, float, f32)
FOR_EACH_TEAM(SOLVE_PATCH, double, f64)
