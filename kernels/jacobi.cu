// One damped block-Jacobi sweep, y = x + damping D^-1 (b - A x). A team takes one element and keeps
// its residual in shared memory, so a sweep reads A and D^-1 once and writes only y.
#include "csr.cuh"
#include "strips.cuh"

template <class T> struct Sweep {
  const T *x;
  const T *b; // null for zero
  T *y;
  T damping;

  __device__ T residual(u32 row, T product) const { return (b ? __ldg(b + row) : T(0)) - product; }
};

template <u32 SIZE, class T>
__device__ void correct(const Blocks<T> &inverse, const Panel &block, const T *residual,
                        const Sweep<T> &sweep) {
  Team<SIZE>::sync();
  multiply_panel<SIZE>(
      inverse.values, block, [&](u32 column) { return residual[column]; },
      [&](u32 row, T sum) {
        row += block.first_row;
        sweep.y[row] = __ldg(sweep.x + row) + sweep.damping * sum;
      });
}

template <u32 SIZE, class T>
__device__ void block_jacobi(const Blocks<T> &a, const Blocks<T> &inverse, const Sweep<T> &sweep) {
  const u32 element = Team<SIZE>::index();
  if (element >= a.panel_count) return;
  const Panel panel = a.panels[element];
  T *residual = Team<SIZE>::template workspace<T>(inverse.max_height);
  multiply_block_row<SIZE>(a, panel, sweep.x, [&](u32 row, T sum) {
    residual[row] = sweep.residual(panel.first_row + row, sum);
  });
  const Panel block = inverse.panels[element];
  correct<SIZE>(inverse, block, residual, sweep);
}

// No more lanes may share a row than the team has.
template <u32 SIZE, class T>
__device__ void csr_jacobi(const Csr<T> &a, const Blocks<T> &inverse, const Sweep<T> &sweep) {
  const u32 element = Team<SIZE>::index(), lane = Team<SIZE>::lane();
  if (element >= inverse.panel_count) return;
  const Panel block = inverse.panels[element];
  T *residual = Team<SIZE>::template workspace<T>(inverse.max_height);
  for (u32 first = 0; first < block.height; first += SIZE >> a.lane_shift) {
    const u32 row = first + (lane >> a.lane_shift);
    const T sum = multiply_csr_row<SIZE>(a, block.first_row + row, row < block.height, sweep.x);
    if (row < block.height && (lane & (a.lanes() - 1)) == 0)
      residual[row] = sweep.residual(block.first_row + row, sum);
  }
  correct<SIZE>(inverse, block, residual, sweep);
}

#define JACOBI(NAME, MATRIX, SIZE, T, TYPE)                                                        \
  KERNEL NAME##_##SIZE##_##TYPE(MATRIX<T> a, Blocks<T> inverse, Sweep<T> sweep) {                  \
    NAME<SIZE>(a, inverse, sweep);                                                                 \
  }

#define SWEEPS(T, TYPE)                                                                            \
  JACOBI(block_jacobi, Blocks, 8, T, TYPE)                                                         \
  JACOBI(block_jacobi, Blocks, 32, T, TYPE)                                                        \
  JACOBI(block_jacobi, Blocks, 256, T, TYPE)                                                       \
  JACOBI(csr_jacobi, Csr, 8, T, TYPE)                                                              \
  JACOBI(csr_jacobi, Csr, 32, T, TYPE)                                                             \
  JACOBI(csr_jacobi, Csr, 256, T, TYPE)

SWEEPS(float, f32)
SWEEPS(double, f64)
