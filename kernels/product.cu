// y = alpha A x + z: operators, residuals, transfers and the coarsest solve.
#include "csr.cuh"
#include "panels.cuh"

template <u32 SIZE, class T>
__device__ void block_product(const Blocks<T> &a, const T *x, const Output<T> &out) {
  if (Team<SIZE>::index() >= a.panel_count) return;
  const Panel panel = a.panels[Team<SIZE>::index()];
  multiply_block_row<SIZE>(a, panel, x, [&](u32 row, T sum) { out.store(panel.first_row + row, sum); });
}

template <class T> __device__ void csr_product(const Csr<T> &a, const T *x, const Output<T> &out) {
  const u32 row = a.group();
  const T sum = multiply_csr(a, 0, a.rows, x);
  if (row < a.rows && (threadIdx.x & (a.lanes() - 1)) == 0) out.store(row, sum);
}

#define BLOCK_PRODUCT(SIZE, T, TYPE)                                                               \
  KERNEL block_product_##SIZE##_##TYPE(Blocks<T> a, const T *x, Output<T> out) {                   \
    block_product<SIZE>(a, x, out);                                                                \
  }

#define PRODUCTS(T, TYPE)                                                                          \
  FOR_EACH_TEAM(BLOCK_PRODUCT, T, TYPE)                                                            \
  KERNEL csr_product_##TYPE(Csr<T> a, const T *x, Output<T> out) { csr_product(a, x, out); }

PRODUCTS(float, f32)
PRODUCTS(double, f64)
