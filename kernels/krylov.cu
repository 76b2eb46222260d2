// Vector updates and inner products.
//
// A reduction has two stages and no atomics: each thread block leaves one partial sum, then
// sum_partials adds them in order. The grid depends on the length alone, so the result is the same
// on every run and every device. Sums are kept in f64.
#include "team.cuh"

constexpr u32 BATCH = 8; // vectors or pairs a launch (BATCH in backend/mod.rs)

__device__ inline void store_block_sum(double value, double *sum) {
  value = Team<THREADS>::sum_strided(value, 1);
  if (threadIdx.x == 0) *sum = value;
}

template <class T> struct Terms {
  const T *vectors[BATCH];
  T weights[BATCH];
  u64 count;
};

// y = keep y + the weighted terms. With keep = 0, y is not read.
template <class T> __device__ void combine(u64 length, T *y, T keep, const Terms<T> &terms) {
  for_each_entry(length, [&](u64 i) {
    T sum = keep == 0 ? T(0) : keep * y[i];
#pragma unroll
    for (u32 k = 0; k < BATCH; k++)
      if (k < terms.count) sum += terms.weights[k] * __ldg(terms.vectors[k] + i);
    y[i] = sum;
  });
}

template <class T> struct Pairs {
  const T *left[BATCH], *right[BATCH];
  u64 count;
};

// partials[k * gridDim.x + block] = this block's share of pair k's inner product.
template <class T> __device__ void dots(u64 length, const Pairs<T> &pairs, double *partials) {
  double sums[BATCH] = {};
  for_each_entry(length, [&](u64 i) {
#pragma unroll
    for (u32 k = 0; k < BATCH; k++)
      if (k < pairs.count) sums[k] += double(__ldg(pairs.left[k] + i)) * __ldg(pairs.right[k] + i);
  });
#pragma unroll
  for (u32 k = 0; k < BATCH; k++)
    if (k < pairs.count) store_block_sum(sums[k], partials + k * gridDim.x + blockIdx.x);
}

template <class T> struct CgStep {
  const T *z, *az;
  T *p, *ap, *x, *r;
  T alpha, beta;
};

// p = z + beta p, Ap = Az + beta Ap, x += alpha p, r -= alpha Ap, and the partial sums of r.r.
// With beta = 0, p and Ap are not read.
template <class T> __device__ void cg_step(u64 length, const CgStep<T> &s, double *partials) {
  double sum = 0;
  for_each_entry(length, [&](u64 i) {
    T p = __ldg(s.z + i), ap = __ldg(s.az + i), x = s.x[i], r = s.r[i];
    if (s.beta != 0) p += s.beta * s.p[i], ap += s.beta * s.ap[i];
    r -= s.alpha * ap;
    s.p[i] = p;
    s.ap[i] = ap;
    s.x[i] = x + s.alpha * p;
    s.r[i] = r;
    sum += double(r) * r;
  });
  store_block_sum(sum, partials + blockIdx.x);
}

// Block k adds the `count` partial sums of reduction k.
KERNEL sum_partials(const double *partials, u32 count, double *sums) {
  double sum = 0;
  for (u32 i = threadIdx.x; i < count; i += THREADS) sum += partials[blockIdx.x * count + i];
  store_block_sum(sum, sums + blockIdx.x);
}

#define VECTOR_KERNELS(T, TYPE)                                                                    \
  KERNEL combine_##TYPE(u64 length, T *y, T keep, Terms<T> terms) {                                \
    combine(length, y, keep, terms);                                                               \
  }                                                                                                \
  KERNEL dots_##TYPE(u64 length, Pairs<T> pairs, double *partials) {                               \
    dots(length, pairs, partials);                                                                 \
  }                                                                                                \
  KERNEL cg_step_##TYPE(u64 length, CgStep<T> step, double *partials) {                            \
    cg_step(length, step, partials);                                                               \
  }

VECTOR_KERNELS(float, f32)
VECTOR_KERNELS(double, f64)

// Raises *size to the largest magnitude. Compared as integers, magnitudes keep their order, and NaN
// is above all numbers.
KERNEL largest(u64 length, const double *x, u64 *size) {
  u64 bits = 0;
  for_each_entry(length, [&](u64 i) { bits = max(bits, u64(__double_as_longlong(__ldg(x + i))) << 1 >> 1); });
  for (u32 step = WARP / 2; step > 0; step /= 2) bits = max(bits, __shfl_xor_sync(~0u, bits, step));
  if (Team<WARP>::lane() == 0) atomicMax(size, bits);
}

// The power of two of *size (`magnitude` in real.rs), or with sign = -1 its reciprocal.
__device__ inline double magnitude(const u64 *size, int sign) {
  const int exponent = min(max(int(__ldg(size) >> 52) - 1023, -1000), 1000);
  return __longlong_as_double(u64(1023 + sign * exponent) << 52);
}

// y[i] = alpha x[order[i]] magnitude(size, sign), from f64 or to it. A null order is the identity,
// and a null size is one. In a batch, 2^lane_shift entries move together.
#define GATHER(FROM, TO, NAME)                                                                     \
  KERNEL NAME(u64 length, double alpha, const u32 *order, const u64 *size, const FROM *x, TO *y,   \
              int sign, u32 lane_shift) {                                                          \
    const double scale = size ? magnitude(size, sign) : 1.0;                                       \
    for_each_entry(length, [&](u64 i) {                                                            \
      const u64 from = order ? u64(order[i >> lane_shift]) << lane_shift | (i & ~(~0u << lane_shift)) : i; \
      y[i] = TO(alpha * x[from] * scale);                                                          \
    });                                                                                            \
  }

GATHER(double, float, gather_to_f32)
GATHER(double, double, gather_to_f64)
GATHER(float, double, gather_from_f32)
