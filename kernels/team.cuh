// Teams: the groups of threads that share one piece of work, such as a block row.
#pragma once

typedef unsigned int u32;
typedef unsigned long long u64;

// Every kernel is launched with this many threads a block (THREADS in launch.rs).
constexpr u32 THREADS = 256;
constexpr u32 WARP = 32;
constexpr u32 NONE = ~0u;

// The independent loads that a lane starts before it waits for the first.
constexpr int IN_FLIGHT = 4;

// Four resident blocks are half of a multiprocessor's threads, so this caps registers at 64.
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 4)

// SIZE is a power of two: part of a warp, a warp, or the whole thread block.
template <u32 SIZE> struct Team {
  static_assert(SIZE <= WARP || SIZE == THREADS, "a team of several warps needs the block barrier");
  static constexpr u32 WARP_LANES = SIZE < WARP ? SIZE : WARP;

  static __device__ u32 lane() { return threadIdx.x % SIZE; }
  static __device__ u32 index_in_block() { return threadIdx.x / SIZE; }
  static __device__ u32 index() { return blockIdx.x * (THREADS / SIZE) + index_in_block(); }

  static __device__ u32 mask() {
    return (0xffffffffu >> (WARP - WARP_LANES)) << (threadIdx.x % WARP / WARP_LANES * WARP_LANES);
  }

  static __device__ void sync() {
    if constexpr (SIZE > WARP) __syncthreads();
    else __syncwarp(mask());
  }

  // Lane i < stride gets the sum over lanes i, i + stride, ..., in an order that never varies.
  // stride is a power of two, at most WARP_LANES.
  template <class T> static __device__ T sum_strided(T value, u32 stride) {
    for (u32 step = WARP_LANES / 2; step >= stride; step /= 2)
      value += __shfl_xor_sync(mask(), value, step);
    if constexpr (SIZE > WARP) {
      __shared__ T warp_sums[SIZE];
      warp_sums[lane()] = value;
      sync();
      if (lane() < stride)
        for (u32 other = WARP; other < SIZE; other += WARP) value += warp_sums[other + lane()];
      sync();
    }
    return value;
  }

  // Each group of `group` adjacent lanes (a power of two within a warp) gets its own sum.
  template <class T> static __device__ T sum_adjacent(T value, u32 group) {
    for (u32 step = group / 2; step > 0; step /= 2) value += __shfl_xor_sync(mask(), value, step);
    return value;
  }

  // This team's `length` entries of the dynamic shared memory.
  template <class T> static __device__ T *workspace(u32 length) {
    extern __shared__ double2 dynamic_shared[];
    return reinterpret_cast<T *>(dynamic_shared) + index_in_block() * length;
  }
};

// Defines a kernel for each size of team (`Team` in launch.rs).
#define FOR_EACH_TEAM(DEFINE, ...)                                                                 \
  DEFINE(4, __VA_ARGS__) DEFINE(16, __VA_ARGS__) DEFINE(32, __VA_ARGS__) DEFINE(256, __VA_ARGS__)

// Some of the block rows of a matrix.
struct Rows {
  const u32 *list; // null if they are adjacent
  u32 first, count;

  __device__ u32 operator[](u32 index) const { return list ? __ldg(list + index) : first + index; }
};

// Where a product goes: y = alpha * product + z. z may be y, or null for zero.
template <class T> struct Output {
  T *y;
  const T *z;
  T alpha;

  __device__ void store(u32 row, T product) const {
    y[row] = z ? alpha * product + z[row] : alpha * product;
  }
};

// Shares the entries of a vector among all threads of the grid.
template <class Body> __device__ void for_each_entry(u64 length, Body body) {
  for (u64 i = blockIdx.x * THREADS + threadIdx.x; i < length; i += gridDim.x * THREADS) body(i);
}
