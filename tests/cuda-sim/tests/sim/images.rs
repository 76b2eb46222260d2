//! Which images load on which devices and drivers.

use crate::gpu::{Gpu, assert_fails, ptx, shape};
use crate::nvrtc::{REPOSITORY, compile};
use cuda_sim::{Code, Settings};

const KERNEL: &str = r#"extern "C" __global__ void k(int *a) { a[threadIdx.x] *= 3; }"#;

fn gpu(arch: u32, driver: u32) -> Gpu {
    Gpu::with(Settings { arch, driver, ..Settings::default() })
}

#[test]
fn ptx_needs_a_new_enough_device_and_driver() {
    let text = ptx("").replace(".version 8.0", ".version 8.7");
    gpu(80, 12080).load(&text).unwrap();
    gpu(120, 13000).load(&text).unwrap();
    assert_fails(gpu(75, 12080).load(&text), Code::InvalidPtx, "sm_80 does not run on sm_75");
    assert_fails(gpu(80, 12060).load(&text), Code::UnsupportedPtxVersion, "PTX ISA 8.7");
    assert_fails(gpu(100, 12080).load(text.replace("sm_80", "sm_90a")), Code::InvalidPtx, "sm_100");
}

#[test]
fn garbage_is_refused() {
    for image in [&b""[..], b"hello", b"\xff\xfe", b"\x7fELF and so on"] {
        assert_fails(Gpu::new().load(image), Code::InvalidImage, "cubin");
    }
    let text = ptx("add.u32 %r0, %r1, 1;");
    for end in text.find(".entry").unwrap() + 1..text.rfind('}').unwrap() {
        assert_fails(Gpu::new().load(&text[..end]), Code::InvalidPtx, "PTX line");
    }
    assert_fails(Gpu::new().load(text.replace(" k(", " j(")), Code::NotFound, "no kernel k");
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn a_cubin_needs_its_own_generation_of_device_and_driver() {
    for major in [12, 13] {
        let driver = 1000 * major as u32;
        let cubin = compile(major, KERNEL, &["-arch=sm_86", "--generate-line-info"]).cubin;
        for arch in [86, 89] {
            let mut gpu = gpu(arch, driver);
            let a = gpu.upload(0..4);
            gpu.run(&cubin, shape(1, 4), &[a]).unwrap();
            assert_eq!(gpu.download(a, 4), [0, 3, 6, 9]);
        }
        for arch in [75, 80, 90] {
            assert_fails(gpu(arch, driver).load(&cubin), Code::NoBinaryForGpu, "sm_86");
        }
        assert_fails(gpu(86, driver - 920).load(&cubin), Code::InvalidImage, "predates");
        assert_fails(gpu(86, driver).load(&cubin[..cubin.len() / 2]), Code::InvalidImage, "cubin");
        let bare = compile(major, KERNEL, &["-arch=sm_86"]).cubin;
        assert_fails(gpu(86, driver).load(bare), Code::InvalidImage, "--generate-line-info");
    }
}

#[test]
#[ignore = "needs NVRTC: run scripts/test"]
fn every_shipping_kernel_decodes() {
    for (major, arch) in [(12, 80), (13, 120)] {
        let (include, target) = (format!("-I{REPOSITORY}/kernels"), format!("-arch=sm_{arch}"));
        let options = [&include, &target, "--std=c++17", "--generate-line-info"];
        let compiled = compile(major, "#include \"dgmg.cu\"", &options);
        let text = str::from_utf8(&compiled.ptx).unwrap();
        let names: Vec<_> =
            text.split(".entry ").skip(1).filter_map(|it| it.split('(').next()).collect();
        assert!(!names.is_empty());
        for image in [&compiled.ptx, &compiled.cubin] {
            let mut context = gpu(arch, 13000).context;
            let module = context.load_module(image).unwrap();
            for name in &names {
                context.function(module, name).unwrap();
            }
        }
    }
}
