//! Compiled kernels with known answers, and known counts.

use crate::gpu::{Gpu, cuda, ptx, shape};
use cuda_sim::{Requests, Shape};

/// Runs a body with `a` holding 0..256, and compares `b` with a function of the index.
#[track_caller]
fn check(shape: Shape, body: &str, expected: impl Fn(i32) -> i32) {
    let threads = shape.block.iter().chain(&shape.grid).product::<u32>() as i32;
    let mut gpu = Gpu::new();
    let (a, b) = (gpu.upload(0..256), gpu.upload((0..threads).map(|_| -1)));
    gpu.run(cuda(body), shape, &[a, b]).unwrap();
    assert_eq!(gpu.download(b, threads as usize), Vec::from_iter((0..threads).map(expected)));
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn indices_in_three_dimensions() {
    let body = "int block = (blockIdx.z * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x;
                int thread = (threadIdx.z * blockDim.y + threadIdx.y) * blockDim.x + t;
                b[block * 105 + thread] = 1000 * block + thread;";
    check(Shape { grid: [2, 3, 4], block: [3, 5, 7], shared: 0 }, body, |i| {
        i / 105 * 1000 + i % 105
    });
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn shuffles_respect_their_width() {
    let warp = shape(1, 32);
    check(warp, "b[t] = __shfl_up_sync(ALL, t, 3, 8);", |t| if t % 8 < 3 { t } else { t - 3 });
    check(warp, "b[t] = __shfl_down_sync(ALL, t, 3, 16);", |t| if t % 16 > 12 { t } else { t + 3 });
    check(warp, "b[t] = __shfl_sync(ALL, t, 10, 8);", |t| t / 8 * 8 + 2);
    // A butterfly may read an earlier segment but not a later one.
    check(warp, "b[t] = __shfl_xor_sync(ALL, t, 8, 8);", |t| t & !8);
    check(warp, "b[t] = 2 * __shfl_xor_sync(ALL, t + 0.5, 31);", |t| 2 * (31 - t) + 1);
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn votes_and_reductions() {
    let warp = shape(1, 32);
    check(warp, "b[t] = __ballot_sync(TEAM, t % 2);", |t| 0xaa << (t & 24));
    check(warp, "b[t] = __all_sync(TEAM, t < 12) + 2 * __any_sync(TEAM, t < 12);", |t| {
        [3, 2, 0, 0][t as usize / 8]
    });
    check(warp, "if (t < 20) b[t] = __ballot_sync(ALL, 1);", |t| if t < 20 { 0xfffff } else { -1 });
    check(warp, "b[t] = __reduce_min_sync(TEAM, 3 - a[t]);", |t| 3 - (t | 7));
    let body = "b[t] = __syncthreads_count(t % 3 == 0) + 100 * !!__syncthreads_or(t == 70)
                  + 1000 * !!__syncthreads_and(t != 70);";
    check(shape(1, 80), body, |_| 127);
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn teams_diverge_and_exit_independently() {
    let body = "const int team = t / 8;
                if (team % 3 == 2) return;
                int sum = 0;
                for (int round = 0; round <= a[team]; round++) {
                  int value = t;
                  for (int step = 4; step > 0; step /= 2)
                    value += __shfl_xor_sync(TEAM, value, step);
                  sum += value;
                }
                __syncthreads();
                b[t] = sum;";
    let expected = |team| if team % 3 == 2 { -1 } else { (team + 1) * (64 * team + 28) };
    check(shape(1, 64), body, |t| expected(t / 8));
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn a_block_reduces_through_shared_memory() {
    let body = "extern __shared__ int s[];
                s[t] = a[t] * (blockIdx.x + 1);
                for (int half = 128; half > 0; half /= 2) {
                  __syncthreads();
                  if (t < half) s[t] += s[t + half];
                }
                __syncthreads();
                b[256 * blockIdx.x + t] = s[0];";
    check(Shape { shared: 1024, ..shape(3, 256) }, body, |i| 32640 * (i / 256 + 1));
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn generic_pointers_reach_every_space() {
    let body = "__shared__ int s[32];
                static const int table[] = {5, -6, 7};
                int l[4];
                for (int i = 0; i < 4; i++) l[i] = 1000 * t + i;
                s[t] = -t;
                const int *volatile pointers[] = {a + t, s + t, l + a[2], table + t % 3};
                b[t] = *pointers[t % 4];";
    check(shape(1, 32), body, |t| {
        [t, -t, 1000 * t + 2, [5, -6, 7][t as usize % 3]][t as usize % 4]
    });
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn atomics_from_all_blocks_add_up() {
    let body = "atomicAdd(b, 1); atomicMax(b + 1, a[t] - 9); atomicMin(b + 2, 9 - a[t]);
                atomicAnd(b + 3, ~(1 << t % 8)); atomicCAS(b + 4, -1, 7);
                atomicInc((unsigned *)b + 5, 9);";
    check(shape(3, 40), body, |i| *[119, 30, -30, -256, 7, 9].get(i as usize).unwrap_or(&-1));
}

/// Runs a warp that has its lane in `%r0` and the address of its output in `%d0`.
fn per_lane(body: &str) -> (Vec<i32>, Requests) {
    let mut gpu = Gpu::new();
    let data = gpu.allocate(128);
    let body = format!("mov.u32 %r0, %laneid; mad.wide.u32 %d0, %r0, 4, %data; {body}");
    gpu.run(ptx(&body), shape(1, 32), &[data]).unwrap();
    (gpu.download(data, 32), gpu.counters.kernels["k"].allocations[&(data, 128)].stores)
}

#[test]
fn lanes_reconverge_whatever_the_layout() {
    // The join precedes one arm of the branch, and the loop's exit lies within its body.
    let (values, stores) = per_lane(
        "mov.u32 %r1, 0;
         head: setp.ge.u32 %p0, %r1, %r0; @!%p0 bra body;
         setp.lt.u32 %p1, %r0, 16; @%p1 bra arm;
         join: st.global.u32 [%d0], %r1; ret;
         arm: neg.s32 %r1, %r1; bra join;
         body: add.u32 %r1, %r1, 1; bra head;",
    );
    assert_eq!(values, Vec::from_iter((0..32).map(|t| if t < 16 { -t } else { t })));
    assert_eq!(stores, Requests { count: 1, sectors: 4, bytes: 128 });
}

#[test]
fn lanes_meet_at_different_shuffles() {
    let (values, _) = per_lane(
        "add.u32 %r2, %r0, 100; setp.lt.u32 %p0, %r0, 16; @%p0 bra low;
         shfl.sync.bfly.b32 %r1, %r2, 16, 31, -1; bra done;
         low: shfl.sync.bfly.b32 %r1, %r0, 16, 31, -1;
         done: st.global.u32 [%d0], %r1;",
    );
    assert_eq!(values, Vec::from_iter((116..132).chain(0..16)));
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn sectors_and_bytes_are_counted_by_request_and_allocation() {
    for (index, sectors, bytes) in [
        ("t", 4, 128),
        ("t + 1", 5, 128),
        ("31 - t", 4, 128),
        ("2 * t", 8, 128),
        ("8 * t", 32, 128),
        ("7", 1, 4),
        ("t / 2", 2, 64),
        ("t % 3", 1, 12),
        ("t % 2 * 64 + t / 2", 4, 128),
    ] {
        let mut gpu = Gpu::new();
        let (a, b) = (gpu.upload(0..256), gpu.allocate(256));
        gpu.run(cuda(&format!("b[32 * blockIdx.x + t] = a[{index}];")), shape(2, 32), &[a, b])
            .unwrap();
        let traffic = &gpu.counters.kernels["k"].allocations;
        let (a, b) = (traffic[&(a, 1024)], traffic[&(b, 256)]);
        assert_eq!(
            a.loads,
            Requests { count: 2, sectors: 2 * sectors, bytes: 2 * bytes },
            "{index}"
        );
        assert_eq!(b.stores, Requests { count: 2, sectors: 8, bytes: 256 });
        assert_eq!([a.stores, b.loads], [Requests::default(); 2]);
    }
}
