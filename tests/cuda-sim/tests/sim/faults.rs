//! Each check but those for races, with a kernel that fails it and a twin that passes.

use crate::gpu::{Gpu, assert_fails, broken_kernels, ptx, shape};
use cuda_sim::{Code, Settings, Shape};

broken_kernels! {
    global_read_past_the_end: shape(1, 256), IllegalAddress,
        "out of bounds (4 bytes at offset 1024",
        "b[t] = a[t + «1|0»];";
    global_write_before_the_start: shape(1, 32), IllegalAddress,
        "out of bounds (4 bytes at offset -4",
        "b[int(t) - «1|0»] = 1;";
    null_pointer: shape(1, 32), IllegalAddress, "0x0 is in no allocation",
        "((int *)(size_t(b) * a[«0|1»]))[t] = 1;";
    static_shared_overrun: shape(1, 32), IllegalAddress, "offset 128 of a shared variable",
        "volatile __shared__ int s[32], next[32]; next[t] = 0; s[t + «1|0»] = 1;";
    dynamic_shared_overrun: Shape { shared: 64, ..shape(1, 32) }, IllegalAddress,
        "offset 64 of a shared",
        "extern __shared__ int s[]; if (t < «17|16») s[t] = 1;";
    local_overrun: shape(1, 32), IllegalAddress, "offset 32 of local memory",
        "int l[8]; for (int i = 0; i < 8; i++) l[i] = i * t; b[t] = l[a[t] % «9|8»];";

    misaligned_global: shape(1, 32), MisalignedAddress, "8 bytes at offset 4",
        "b[t] = *(double *)(a + «1|2» * t);";
    misaligned_vector: shape(1, 32), MisalignedAddress, "16 bytes at offset 8",
        "int4 v = *(int4 *)(a + «2|4» * t); b[t] = v.x + v.y + v.z + v.w;";
    misaligned_shared: shape(1, 1), MisalignedAddress, "offset 2 of a shared variable",
        "__shared__ int s[4]; *(volatile int *)((char *)s + a[«2|4»]) = 1;";
    misaligned_local: shape(1, 32), MisalignedAddress, "offset 2 of local memory",
        "int l[8]; for (int i = 0; i < 8; i++) l[i] = i * t;
         b[t] = *(int *)((char *)l + a[«2|4»]);";

    uninitialised_global: shape(1, 32), LaunchFailed, "uninitialised",
        "b[t] «+=|=» 1;";
    uninitialised_byte_of_a_word: shape(1, 1), LaunchFailed, "uninitialised",
        "for (int i = 0; i < a[«3|4»]; i++) ((char *)b)[i] = 1; a[0] = b[a[0]];";
    atomic_on_uninitialised_memory: shape(1, 32), LaunchFailed, "uninitialised",
        "atomicAdd(«b|a», 1);";
    shared_memory_left_by_another_block: shape(2, 32), LaunchFailed, "uninitialised",
        "volatile __shared__ int s[32]; if (blockIdx.x < «1|2») s[t] = 1;
         b[32 * blockIdx.x + t] = s[t];";
    local_memory_left_by_another_warp: shape(1, 64), LaunchFailed, "uninitialised",
        "int l[8]; if (t < «32|64») l[a[3]] = t; b[t] = l[a[4] - 1];";

    shuffle_by_a_lane_outside_its_mask: shape(1, 32), IllegalInstruction,
        "lane 8 is not in its mask",
        "b[t] = __shfl_xor_sync(«0xff|TEAM», t, 1);";
    warp_barrier_by_a_lane_outside_its_mask: shape(1, 32), IllegalInstruction,
        "lane 8 is not in its mask",
        "__syncwarp(«0xff|TEAM»);";
    shuffle_from_another_team: shape(1, 32), IllegalInstruction, "reads lane 8",
        "b[t] = __shfl_xor_sync(TEAM, t, «8|4»);";
    shuffle_from_a_lane_that_has_exited: shape(1, 32), IllegalInstruction, "reads lane 21",
        "if (t >= «21|22») return; b[t] = __shfl_xor_sync(ALL, t, 1);";
    shuffle_from_beyond_a_partial_warp: shape(1, 40), IllegalInstruction, "reads lane 8",
        "b[t] = __shfl_xor_sync(ALL, t, «8|4»);";
    masks_that_disagree: shape(1, 32), LaunchTimeout, "deadlock",
        "__syncwarp(t < 8 ? «0xffff|0xff» : 0xffffff00); __syncthreads();";
    shuffle_that_some_lanes_skip: shape(1, 32), LaunchTimeout, "deadlock",
        "if (t < 8) b[t] = __shfl_xor_sync(«ALL|TEAM», t, 1); __syncthreads();";
    block_barriers_that_differ: shape(1, 64), LaunchTimeout, "deadlock",
        r#"if (t < 32) asm volatile("barrier.sync 1;"); else asm volatile("barrier.sync «2|1»;");"#;
    block_barrier_that_some_threads_skip: shape(1, 64), LaunchTimeout, "deadlock",
        "if (a[t] < «32|64») __syncthreads(); b[t] = 1; __syncthreads(); a[t] = 1;";
    endless_loop: shape(1, 1), LaunchTimeout, "no barrier or exit",
        r#"for (unsigned i = a[«1|2»]; i != 100; i += 2) asm volatile("");"#;
    trap: shape(1, 32), LaunchFailed, "trap",
        "if (a[t] == «31|32») __trap();";
}

#[test]
fn a_fault_names_its_place_and_sticks() {
    let mut gpu = Gpu::new();
    let body = "mov.u32 %r0, %tid.x; mov.u32 %r1, %ctaid.x; mad.lo.u32 %r0, %r1, 64, %r0;
                mad.wide.u32 %d0, %r0, 4, %data;
                st.global.u32 \t[%d0], %r0;";
    let (kernel, data) = (gpu.load(ptx(body)).unwrap(), gpu.allocate(4 * 100));
    gpu.launch(kernel, shape(1, 64), &[data]).unwrap();
    let place = "kernel k, block [1, 0, 0], thread 36, PTX line 9 `st.global.u32 [%d0], %r0`";
    assert_fails(gpu.launch(kernel, shape(2, 64), &[data]), Code::IllegalAddress, place);
    assert_fails(gpu.launch(kernel, shape(1, 64), &[data]), Code::IllegalAddress, place);
}

#[test]
fn use_after_free() {
    let mut gpu = Gpu::new();
    let (kernel, data) = (gpu.load(ptx("ld.global.u32 %r0, [%data];")).unwrap(), gpu.upload([1]));
    gpu.launch(kernel, shape(1, 1), &[data]).unwrap();
    gpu.context.free(data, &mut gpu.counters).unwrap();
    assert_ne!(gpu.upload([1]), data);
    assert_fails(
        gpu.context.free(data, &mut gpu.counters),
        Code::InvalidValue,
        "not a live allocation",
    );
    assert_fails(gpu.context.read(data, 4), Code::InvalidValue, "use after free");
    assert_fails(gpu.launch(kernel, shape(1, 1), &[data]), Code::IllegalAddress, "use after free");
}

#[test]
fn what_the_decoder_does_not_know_is_an_error() {
    Gpu::new().load(ptx("add.rn.f32 %r0, %r1, %r2;")).unwrap();
    for (body, cause) in [
        ("frobnicate.b32 %r0, %r1;", "line 7 `frobnicate.b32 %r0, %r1`: unknown instruction"),
        ("add.rz.f32 %r0, %r1, %r2;", "unknown modifier .rz"),
        ("add.cc.u32 %r0, %r1, %r2;", "unknown modifier .cc"),
        ("ld.acquire.gpu.u32 %r0, [%data];", "unknown modifier .acquire"),
        ("add.f16 %h0, %h1, %h2;", "unknown instruction"),
        ("bar.sync 0, 32;", "too many operands"),
        ("add.u32 %r0, %r1;", "too few operands"),
        ("add.u32 %r0, %r1, %d0;", "wider than the type"),
        ("mov.u32 %r0, %clock;", "unknown name %clock"),
        ("ld.param.u64 %d0, [data+8];", "outside the parameters"),
        ("bra nowhere;", "no label nowhere"),
    ] {
        assert_fails(Gpu::new().load(ptx(body)), Code::InvalidPtx, cause);
    }
}

#[test]
fn arguments_must_have_the_exact_size() {
    let mut gpu = Gpu::new();
    let module = ptx("").replace(".u64 data", ".u8 a, .param .u64 data, .param .u32 c");
    let kernel = gpu.load(module).unwrap();
    let mut launch =
        |size| gpu.context.launch(kernel, shape(1, 1), &vec![0; size], &mut gpu.counters);
    for size in [0, 13, 19, 24] {
        assert_fails(launch(size), Code::LaunchOutOfResources, "takes 20 bytes");
    }
    launch(20).unwrap();
}

#[test]
fn illegal_shapes_are_refused() {
    let mut gpu = Gpu::new();
    let (plain, one) = (gpu.load(ptx("")).unwrap(), shape(1, 1));
    let bounded = gpu.load(ptx("").replace("data) {", "data) .maxntid 256, 1, 1 {")).unwrap();
    let fixed = gpu.load(ptx("").replace("data) {", "data) .reqntid 64 {")).unwrap();
    let sharing = gpu.load(ptx(".shared .b8 s[1024];")).unwrap();
    for (kernel, illegal, legal, cause) in [
        (plain, shape(0, 1), one, "illegal grid"),
        (plain, shape(1 << 31, 1), one, "illegal grid"),
        (plain, Shape { grid: [1, 65536, 1], ..one }, Shape { grid: [1, 65535, 1], ..one }, "grid"),
        (plain, shape(1, 0), one, "illegal block"),
        (plain, shape(1, 1025), shape(1, 1024), "illegal block"),
        (plain, Shape { block: [32, 33, 1], ..one }, Shape { block: [32, 32, 1], ..one }, "block"),
        (plain, Shape { block: [1, 1, 65], ..one }, Shape { block: [1, 1, 64], ..one }, "block"),
        (bounded, shape(1, 257), shape(1, 256), ".maxntid"),
        (fixed, shape(1, 32), shape(1, 64), ".reqntid"),
        (sharing, Shape { shared: 48129, ..one }, Shape { shared: 48128, ..one }, "shared memory"),
    ] {
        assert_fails(gpu.launch(kernel, illegal, &[0]), Code::InvalidValue, cause);
        gpu.launch(kernel, legal, &[0]).unwrap();
    }
    assert_fails(
        gpu.context.allow_dynamic_shared(sharing, 163 << 10),
        Code::InvalidValue,
        "exceed",
    );
    gpu.context.allow_dynamic_shared(sharing, 162 << 10).unwrap();
    gpu.launch(sharing, Shape { shared: 162 << 10, ..one }, &[0]).unwrap();
}

#[test]
fn allocations_stop_at_the_device_size() {
    let mut gpu = Gpu::with(Settings { memory: 1000, ..Settings::default() });
    let first = gpu.allocate(600);
    assert_fails(gpu.context.allocate(401, &mut gpu.counters), Code::OutOfMemory, "400 available");
    gpu.allocate(400);
    gpu.context.free(first, &mut gpu.counters).unwrap();
    gpu.allocate(500);
    assert_eq!((gpu.counters.live_bytes, gpu.counters.peak_bytes), (900, 1000));
}

#[test]
fn host_copies_are_checked_to_the_byte() {
    let mut gpu = Gpu::new();
    let (a, b, context) = (gpu.allocate(100), gpu.upload([0; 25]), &mut gpu.context);
    assert_fails(context.write(a + 1, 100), Code::InvalidValue, "out of bounds");
    assert_fails(context.read(b - 1, 2), Code::InvalidValue, "offset -1");
    assert_fails(context.copy(b + 1, b, 2), Code::InvalidValue, "overlap");

    context.write(a + 3, 70).unwrap().fill(7);
    assert_eq!(context.read(a + 3, 70).unwrap(), [7; 70]);
    assert_fails(context.read(a + 2, 70), Code::InvalidValue, "byte 2 ");
    assert_fails(context.read(a + 3, 71), Code::InvalidValue, "byte 73 ");

    context.copy(b + 10, a, 80).unwrap();
    assert_eq!(context.read(b + 13, 70).unwrap(), [7; 70]);
    assert_fails(context.read(b, 100), Code::InvalidValue, "byte 10 ");
}
