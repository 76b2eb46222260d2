//! Each kind of race, with a kernel that has it and a twin that does not.

use crate::gpu::{Gpu, broken_kernels, cuda, shape};

broken_kernels! {
    shared_read_after_write_in_a_warp: shape(1, 32), LaunchFailed,
        "a write by thread 1 in the same warp",
        "__shared__ int s[32]; s[t] = a[t]; «|__syncwarp();» b[t] = s[t ^ 1];";
    shared_write_after_read_in_a_warp: shape(1, 32), LaunchFailed,
        "a read by thread 1 in the same warp",
        "volatile __shared__ int s[32]; s[t] = 1; __syncwarp(); b[t] = s[t ^ 1];
         «|__syncwarp();» s[t] = 2;";
    lanes_of_one_store: shape(1, 32), LaunchFailed, "a write by thread 0 in the same warp",
        "b[t / «2|1»] = t;";
    a_shuffle_orders_no_memory: shape(1, 32), LaunchFailed, "in the same warp",
        "b[t] = 1; «a[t] = __shfl_sync(ALL, t, 0)|__syncwarp()»; a[32 + t] = b[t ^ 1];";
    a_team_barrier_orders_only_the_team: shape(1, 32), LaunchFailed, "by thread 8 in the same warp",
        "b[t] = 1; __syncwarp(TEAM); a[t] = b[t ^ «8|7»];";
    warp_barriers_order_transitively: shape(1, 3), LaunchFailed, "by thread 0 in the same warp",
        "if (t == 0) b[0] = 1;
         if (t != 2) __syncwarp(3);
         if (t != 0) __syncwarp(«1 << t|6»);
         if (t == 2) a[0] = b[0];";
    every_earlier_reader_counts: shape(1, 32), LaunchFailed, "a read by thread 9",
        "if (t == «9|1») b[0] = a[0];
         __syncwarp(TEAM);
         if (t == 2) b[1] = a[0];
         __syncwarp(TEAM);
         if (t == 2) a[0] = 1;";

    shared_read_after_write_between_warps: shape(1, 64), LaunchFailed,
        "a write by thread 0 in another warp",
        "__shared__ int s[32]; if (t < 32) s[t] = a[t]; «__syncwarp|__syncthreads»();
         b[t] = s[t % 32];";
    shared_write_after_read_between_warps: shape(1, 64), LaunchFailed,
        "a read by thread 0 in another warp",
        "volatile __shared__ int s[64]; s[t] = 1; __syncthreads();
         b[t] = s[32 + t % 32]; «__syncwarp|__syncthreads»(); if (t >= 32) s[t] = 2;";
    global_writes_between_warps: shape(1, 64), LaunchFailed, "a write by thread 0 in another warp",
        "if (t == 0) b[0] = 1; «|__syncthreads();» if (t == 32) b[0] = 2;";
    accesses_of_different_sizes: shape(1, 64), LaunchFailed, "a write by thread 0 in another warp",
        "if (t == 0) *(int4 *)b = int4{1, 2, 3, 4}; if (t == 32) ((char *)b)[«15|16»] = 1;";
    adjacent_bytes: shape(1, 64), LaunchFailed, "race",
        "((char *)b)[t % «63|64»] = t;";

    writes_between_blocks: shape(2, 32), LaunchFailed,
        "a write by thread 31 of another block, [0, 0, 0]",
        "__syncthreads(); b[blockIdx.x * «31|32» + t] = 1;";
    read_after_write_between_blocks: shape(2, 1), LaunchFailed,
        "a write by thread 0 of another block",
        "if (blockIdx.x == 0) a[0] = 1; else b[0] = a[«0|1»];";
    write_after_read_between_blocks: shape(2, 1), LaunchFailed,
        "a read by thread 0 of another block",
        "b[blockIdx.x] = a[0]; __syncthreads(); if (blockIdx.x == 1) a[«0|1»] = 1;";

    atomic_after_a_write: shape(2, 32), LaunchFailed, "race with a write",
        "if (blockIdx.x + t == 0) «a[0] = 0|atomicExch(a, 0)»; atomicAdd(a, 1);";
    read_after_an_atomic: shape(1, 64), LaunchFailed, "race with an atomic",
        "atomicAdd(a, 1); «|__syncthreads();» b[t] = a[0];";
    a_handover_between_blocks: shape(2, 1), LaunchFailed, "race with a write",
        r#"int seen;
           if (blockIdx.x == 0) asm volatile("st.«weak|relaxed.gpu».b32 [%0], 7;" : : "l"(a));
           else asm volatile("ld.relaxed.gpu.b32 %0, [%1];" : "=r"(seen) : "l"(a));
           if (blockIdx.x == 1) b[0] = seen;"#;
    atomic_after_a_read: shape(1, 64), LaunchFailed, "race with a read",
        "b[t] = a[0]; «|__syncthreads();» atomicAdd(a, 1);";

    write_after_a_read_only_load: shape(1, 32), LaunchFailed, "ld.global.nc",
        "a[t] = «__ldg(a + t)|__ldg(a + 32 + t)» + 1;";
    read_only_load_after_a_write: shape(1, 32), LaunchFailed, "ld.global.nc",
        "a[2 * t] = 1; __syncthreads(); b[t] = __ldg(a + 2 * t + «0|1»);";
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn launches_are_ordered() {
    let mut gpu = Gpu::new();
    let body = "int i = 64 * blockIdx.x + t; b[i] = __ldg(a + 127 - i) + 1;";
    let (kernel, a, b) = (gpu.load(cuda(body)).unwrap(), gpu.upload(0..128), gpu.allocate(512));
    gpu.launch(kernel, shape(2, 64), &[a, b]).unwrap();
    gpu.launch(kernel, shape(2, 64), &[b, a]).unwrap();
    assert_eq!(gpu.download(a, 128), Vec::from_iter(2..130));
}
