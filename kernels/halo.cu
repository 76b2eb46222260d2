// The two ends of a halo exchange.
#include "team.cuh"

#define HALO_KERNELS(T, TYPE)                                                                      \
  /* The rows of x, of `width` entries each, one after the other. */                               \
  KERNEL pack_##TYPE(u64 length, u64 width, const u32 *rows, const T *x, T *y) {                   \
    for_each_entry(length, [&](u64 i) { y[i] = __ldg(x + __ldg(rows + i / width) * width + i % width); }); \
  }                                                                                                \
  /* No row is listed twice. */                                                                    \
  KERNEL add_at_##TYPE(u64 length, const u32 *rows, const T *terms, T *y) {                        \
    for_each_entry(length, [&](u64 i) { y[__ldg(rows + i)] += __ldg(terms + i); });                \
  }

HALO_KERNELS(float, f32)
HALO_KERNELS(double, f64)
