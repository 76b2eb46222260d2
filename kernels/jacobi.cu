// y = start + weight D^-1 (b - A x), on all block rows or on some. That is a sweep of damped block
// Jacobi and, with y = x and the rows of one stage, a step of a triangular substitution: the rows
// of a stage read none of each other's unknowns, so x may go through the read-only cache.
//
// A team takes one element and keeps its residual in shared memory, so a sweep reads A and D^-1
// once and writes only y.
#include "csr.cuh"
#include "panels.cuh"

template <class T> struct Sweep {
  const T *x;
  const T *b, *start; // null for zero
  T *y;
  Rows rows;
  T weight;

  __device__ T residual(u32 row, T product) const { return (b ? __ldg(b + row) : T(0)) - product; }
  __device__ void store(u32 row, T change) const {
    y[row] = (start ? __ldg(start + row) : T(0)) + weight * change;
  }
};

template <u32 SIZE, class T>
__device__ void correct(const Blocks<T> &inverse, const Panel &block, const T *residual,
                        const Sweep<T> &sweep) {
  multiply_shared<SIZE>(inverse.values, block, residual,
                        [&](u32 row, T sum) { sweep.store(block.first_row + row, sum); });
}

// An inverse with no panels is the identity.
template <u32 SIZE, class T>
__device__ void block_jacobi(const Blocks<T> &a, const Blocks<T> &inverse, const Sweep<T> &sweep) {
  if (Team<SIZE>::index() >= sweep.rows.count) return;
  const u32 element = sweep.rows[Team<SIZE>::index()];
  const Panel panel = a.panels[element], block = inverse.panels ? inverse.panels[element] : Panel{};
  prefetch<SIZE>(inverse.values, block, 1);
  T *residual = inverse.template workspace<SIZE>();
  multiply_block_row<SIZE>(a, panel, sweep.x, [&](u32 row, T sum) {
    sum = sweep.residual(panel.first_row + row, sum);
    if (inverse.panels) residual[row] = sum;
    else sweep.store(panel.first_row + row, sum);
  });
  if (inverse.panels) correct<SIZE>(inverse, block, residual, sweep);
}

// No more lanes may share a row than the team has.
template <u32 SIZE, class T>
__device__ void csr_jacobi(const Csr<T> &a, const Blocks<T> &inverse, const Sweep<T> &sweep) {
  if (Team<SIZE>::index() >= sweep.rows.count) return;
  const u32 lane = Team<SIZE>::lane();
  const Panel block = inverse.panels[sweep.rows[Team<SIZE>::index()]];
  T *residual = inverse.template workspace<SIZE>();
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
  const bool active = a.group() < sweep.rows.count;
  const u32 row = active ? sweep.rows[a.group()] : 0;
  const T sum = sweep.rows.list ? multiply_csr_row(a, row, active, sweep.x)
                                : multiply_csr(a, sweep.rows.first, sweep.rows.count, sweep.x);
  if (active && (threadIdx.x & (a.lanes() - 1)) == 0)
    sweep.store(row, sweep.residual(row, sum) * (inverse ? __ldg(inverse + row) : T(1)));
}

#define JACOBI(SIZE, NAME, MATRIX, T, TYPE)                                                        \
  KERNEL NAME##_##SIZE##_##TYPE(MATRIX<T> a, Blocks<T> inverse, Sweep<T> sweep) {                  \
    NAME<SIZE>(a, inverse, sweep);                                                                 \
  }

#define SWEEPS(T, TYPE)                                                                            \
  FOR_EACH_TEAM(JACOBI, block_jacobi, Blocks, T, TYPE)                                             \
  FOR_EACH_TEAM(JACOBI, csr_jacobi, Csr, T, TYPE)                                                  \
  KERNEL point_jacobi_##TYPE(Csr<T> a, const T *inverse, Sweep<T> sweep) {                         \
    point_jacobi(a, inverse, sweep);                                                               \
  }

SWEEPS(float, f32)
SWEEPS(double, f64)
