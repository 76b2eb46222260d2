// y = start + weight D^-1 (b - A x), on all block rows or on some. That is a sweep of damped block
// Jacobi and, with y = x and the rows of one stage, a step of a triangular substitution: the rows
// of a stage read none of each other's unknowns, so x may go through the read-only cache.
//
// A team takes one element and keeps its residual in shared memory, so a sweep reads A and D^-1
// once and writes only y.
#include "csr.cuh"
#include "strips.cuh"

template <class T> struct Sweep {
  const T *x;
  const T *b, *start; // null for zero
  T *y;
  const u32 *rows; // `count` block rows; null for all
  u32 count;
  T weight;

  __device__ u32 row(u32 index) const { return rows ? __ldg(rows + index) : index; }
  __device__ T residual(u32 row, T product) const { return (b ? __ldg(b + row) : T(0)) - product; }
  __device__ void store(u32 row, T change) const {
    y[row] = (start ? __ldg(start + row) : T(0)) + weight * change;
  }
};

template <u32 SIZE, class T>
__device__ void correct(const Blocks<T> &inverse, const Panel &block, const T *residual,
                        const Sweep<T> &sweep) {
  Team<SIZE>::sync();
  multiply_panel<SIZE>(
      inverse.values, block, [&](u32 column) { return residual[column]; },
      [&](u32 row, T sum) { sweep.store(block.first_row + row, sum); });
}

// An inverse with no panels is the identity.
template <u32 SIZE, class T>
__device__ void block_jacobi(const Blocks<T> &a, const Blocks<T> &inverse, const Sweep<T> &sweep) {
  if (Team<SIZE>::index() >= sweep.count) return;
  const u32 element = sweep.row(Team<SIZE>::index());
  const Panel panel = a.panels[element];
  T *residual = Team<SIZE>::template workspace<T>(inverse.max_height);
  multiply_block_row<SIZE>(a, panel, sweep.x, [&](u32 row, T sum) {
    sum = sweep.residual(panel.first_row + row, sum);
    if (inverse.panels) residual[row] = sum;
    else sweep.store(panel.first_row + row, sum);
  });
  if (!inverse.panels) return;
  const Panel block = inverse.panels[element];
  correct<SIZE>(inverse, block, residual, sweep);
}

// No more lanes may share a row than the team has.
template <u32 SIZE, class T>
__device__ void csr_jacobi(const Csr<T> &a, const Blocks<T> &inverse, const Sweep<T> &sweep) {
  if (Team<SIZE>::index() >= sweep.count) return;
  const u32 lane = Team<SIZE>::lane();
  const Panel block = inverse.panels[sweep.row(Team<SIZE>::index())];
  T *residual = Team<SIZE>::template workspace<T>(inverse.max_height);
  for (u32 first = 0; first < block.height; first += SIZE >> a.lane_shift) {
    const u32 row = first + (lane >> a.lane_shift);
    const u32 end = min(first + (SIZE >> a.lane_shift), block.height);
    const T sum = multiply_csr_rows<SIZE>(a, block.first_row + first, block.first_row + end, sweep.x);
    if (row < block.height && (lane & (a.lanes() - 1)) == 0)
      residual[row] = sweep.residual(block.first_row + row, sum);
  }
  correct<SIZE>(inverse, block, residual, sweep);
}

// Every unknown is a block of its own. A null inverse is the identity.
template <class T>
__device__ void point_jacobi(const Csr<T> &a, const T *inverse, const Sweep<T> &sweep) {
  const bool active = a.group() < sweep.count;
  const u32 row = active ? sweep.row(a.group()) : 0;
  const T sum = sweep.rows ? multiply_csr_row(a, row, active, sweep.x) : multiply_csr(a, sweep.x);
  if (active && (threadIdx.x & (a.lanes() - 1)) == 0)
    sweep.store(row, sweep.residual(row, sum) * (inverse ? __ldg(inverse + row) : T(1)));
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
  JACOBI(csr_jacobi, Csr, 256, T, TYPE)                                                            \
  KERNEL point_jacobi_##TYPE(Csr<T> a, const T *inverse, Sweep<T> sweep) {                         \
    point_jacobi(a, inverse, sweep);                                                               \
  }

SWEEPS(float, f32)
SWEEPS(double, f64)
