//! Compiles CUDA with the NVRTC that scripts/install-cuda-tools provides.

use libloading::Library;
use std::ffi::{CString, c_char, c_void};
use std::ptr::null;
use std::sync::OnceLock;

pub const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

type Program = *mut c_void;
type Strings = *const *const c_char;
type Create =
    unsafe extern "C" fn(&mut Program, *const c_char, Strings, i32, Strings, Strings) -> i32;

pub struct Compiled {
    pub ptx: Vec<u8>,
    pub cubin: Vec<u8>,
}

fn library(major: usize) -> &'static Library {
    static LIBRARIES: [OnceLock<Library>; 2] = [const { OnceLock::new() }; 2];
    LIBRARIES[major - 12].get_or_init(|| {
        let open = |name: &str| {
            // SAFETY: NVRTC's initialisers ask nothing of the caller.
            let library = unsafe { Library::new(format!("{REPOSITORY}/.cuda/{major}/lib/{name}")) };
            library.expect("scripts/install-cuda-tools installs NVRTC")
        };
        // NVRTC opens its builtins by bare name, which finds them off the path only if they are
        // loaded.
        let files =
            std::fs::read_dir(format!("{REPOSITORY}/.cuda/{major}/lib")).into_iter().flatten();
        let names = files.filter_map(|file| file.ok()?.file_name().into_string().ok());
        names
            .filter(|name| name.contains("builtins"))
            .for_each(|name| std::mem::forget(open(&name)));
        open(&format!("libnvrtc.so.{major}"))
    })
}

/// # Safety
/// `program` is a live program of this library.
unsafe fn output(nvrtc: &Library, program: Program, kind: &str) -> Vec<u8> {
    // SAFETY: these are the signatures in nvrtc.h, and the buffer has the size that NVRTC asks for.
    unsafe {
        let size_of = nvrtc
            .get::<unsafe extern "C" fn(Program, &mut usize) -> i32>(format!("nvrtcGet{kind}Size"));
        let get =
            nvrtc.get::<unsafe extern "C" fn(Program, *mut u8) -> i32>(format!("nvrtcGet{kind}"));
        let mut size = 0;
        assert_eq!(size_of.unwrap()(program, &mut size), 0);
        let mut bytes = vec![0; size];
        assert_eq!(get.unwrap()(program, bytes.as_mut_ptr()), 0);
        bytes
    }
}

pub fn compile(major: usize, source: &str, options: &[&str]) -> Compiled {
    let (nvrtc, source) = (library(major), CString::new(source).unwrap());
    let options: Vec<_> = options.iter().map(|&option| CString::new(option).unwrap()).collect();
    let options: Vec<_> = options.iter().map(|option| option.as_ptr()).collect();
    // SAFETY: these are the signatures in nvrtc.h, and every string outlives the program.
    unsafe {
        let create = nvrtc.get::<Create>("nvrtcCreateProgram").unwrap();
        let compile =
            nvrtc.get::<unsafe extern "C" fn(Program, i32, Strings) -> i32>("nvrtcCompileProgram");
        let destroy = nvrtc.get::<unsafe extern "C" fn(&mut Program) -> i32>("nvrtcDestroyProgram");
        let mut program = std::ptr::null_mut();
        assert_eq!(create(&mut program, source.as_ptr(), null(), 0, null(), null()), 0);
        let status = compile.unwrap()(program, options.len() as i32, options.as_ptr());
        assert_eq!(status, 0, "{}", String::from_utf8_lossy(&output(nvrtc, program, "ProgramLog")));
        let (mut ptx, cubin) = (output(nvrtc, program, "PTX"), output(nvrtc, program, "CUBIN"));
        assert_eq!(ptx.pop(), Some(0));
        destroy.unwrap()(&mut program);
        Compiled { ptx, cubin }
    }
}
