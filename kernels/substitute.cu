// x = (D + A)^-1 b for a triangular A, in one launch however long its chains of dependent rows are.
//
// x starts as PENDING, a NaN that no result is allowed to be. A team waits for each entry that it
// needs until that has changed, so a value is its own flag and needs no fence. Thread blocks take
// their rows by ticket, so whatever a team waits for belongs to a block that has started.
#include "csr.cuh"
#include "panels.cuh"

template <class T> struct Substitution {
  const T *b;
  T *x;
  const u32 *rows; // `count` block rows, each after those that it needs
  u32 *tickets;
  u32 count;
};

#if __CUDA_ARCH__ >= 700
#define COHERENT "relaxed.gpu"
#define PAUSE() __nanosleep(20)
#else
#define COHERENT "volatile"
#define PAUSE()
#endif

// PENDING has all bits set.
#define HANDOVER(T, BITS, TYPE, REGISTER, FROM_BITS, TO_BITS)                                      \
  __device__ T await(const T *entry) {                                                             \
    for (BITS bits;;) {                                                                            \
      asm volatile("ld." COHERENT "." TYPE " %0, [%1];" : "=" REGISTER(bits) : "l"(entry));        \
      if (bits != ~BITS(0)) return FROM_BITS(bits);                                                \
      PAUSE();                                                                                     \
    }                                                                                              \
  }                                                                                                \
  __device__ void publish(T *entry, T value) {                                                     \
    const BITS bits = min(BITS(TO_BITS(value)), ~BITS(1));                                         \
    asm volatile("st." COHERENT "." TYPE " [%0], %1;" : : "l"(entry), REGISTER(bits) : "memory");  \
  }                                                                                                \
  __device__ void withhold(T *entry) { *entry = FROM_BITS(~BITS(0)); }

HANDOVER(float, u32, "b32", "r", __uint_as_float, __float_as_uint)
HANDOVER(double, u64, "b64", "l", __longlong_as_double, __double_as_longlong)

// This team's position in the list of rows.
template <u32 SIZE> __device__ u32 take_ticket(u32 *tickets) {
  __shared__ u32 ticket;
  if (threadIdx.x == 0) ticket = atomicAdd(tickets, 1);
  __syncthreads();
  return ticket * (THREADS / SIZE) + Team<SIZE>::index_in_block();
}

// An inverse with no panels is the identity. A team is at least a warp, so none waits for itself.
template <u32 SIZE, class T>
__device__ void block_substitute(const Blocks<T> &a, const Blocks<T> &inverse, const Substitution<T> &job) {
  const u32 position = take_ticket<SIZE>(job.tickets);
  if (position >= job.count) return;
  const u32 element = __ldg(job.rows + position);
  const Panel panel = a.panels[element];
  // The team has yet to wait, so this keeps the latency of memory out of the chain.
  constexpr u32 LINES = 64;
  prefetch<SIZE>(a.values, panel, LINES);
  if (inverse.panels) prefetch<SIZE>(inverse.values, inverse.panels[element], LINES);

  T *residual = inverse.template workspace<SIZE>(), *x = job.x + panel.first_row;
  multiply_gathered<SIZE, 1>(
      a, panel, [&](u32 unknown) { return await(job.x + unknown); },
      [&](u32 row, T sum) {
        sum = __ldg(job.b + panel.first_row + row) - sum;
        if (inverse.panels) residual[row] = sum;
        else publish(x + row, sum);
      });
  if (!inverse.panels) return;
  const Panel block = inverse.panels[element];
  multiply_shared<SIZE>(inverse.values, block, residual, [&](u32 row, T sum) { publish(x + row, sum); });
}

// A warp takes one row. A null inverse is the identity.
template <class T>
__device__ void point_substitute(const Csr<T> &a, const T *inverse, const Substitution<T> &job) {
  const u32 position = take_ticket<WARP>(job.tickets), lane = Team<WARP>::lane();
  if (position >= job.count) return;
  const u32 row = __ldg(job.rows + position);
  const T right_side = __ldg(job.b + row), scale = inverse ? __ldg(inverse + row) : T(1);
  T sum = 0;
  for (u64 k = __ldg(a.row_starts + row) + lane, end = __ldg(a.row_starts + row + 1); k < end; k += WARP)
    sum += __ldg(a.values + k) * await(job.x + __ldg(a.columns + k));
  sum = Team<WARP>::sum_adjacent(sum, WARP);
  if (lane == 0) publish(job.x + row, scale * (right_side - sum));
}

#define BLOCK_SUBSTITUTE(SIZE, T, TYPE)                                                            \
  KERNEL block_substitute_##SIZE##_##TYPE(Blocks<T> a, Blocks<T> inverse, Substitution<T> job) {   \
    block_substitute<SIZE>(a, inverse, job);                                                       \
  }

#define SUBSTITUTIONS(T, TYPE)                                                                     \
  BLOCK_SUBSTITUTE(32, T, TYPE)                                                                    \
  BLOCK_SUBSTITUTE(256, T, TYPE)                                                                   \
  KERNEL point_substitute_##TYPE(Csr<T> a, const T *inverse, Substitution<T> job) {                \
    point_substitute(a, inverse, job);                                                             \
  }                                                                                                \
  KERNEL withhold_##TYPE(T *x, u64 length, u32 *tickets) {                                         \
    if (blockIdx.x + threadIdx.x == 0) *tickets = 0;                                               \
    for_each_entry(length, [&](u64 i) { withhold(x + i); });                                       \
  }

SUBSTITUTIONS(float, f32)
SUBSTITUTIONS(double, f64)
