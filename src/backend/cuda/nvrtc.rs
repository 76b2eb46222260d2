//! Finds NVIDIA's run-time compiler and compiles the kernels with it. `build.rs` shares this file.
//!
//! cudarc's binding takes the first NVRTC on the loader's path, and knows none of CUDA 13 by its
//! name. Here the version has to suit the driver and the GPU, so the library is opened directly.

use std::ffi::{CString, c_char, c_int, c_void};
use std::path::{Path, PathBuf};
use std::{env, fmt, ptr};

use libloading::Library;

/// Volta, the first architecture whose lanes can wait for each other in part of a warp.
pub const OLDEST_ARCH: u32 = 70;

/// What to say where there is no NVRTC.
pub const NOT_FOUND: &str = "NVRTC (libnvrtc.so.12 or .13) was not found; put it on the library \
                             path, or name it or its folder in DGMG_NVRTC";

/// The file that includes all others.
const ROOT: &str = "dgmg.cu";

/// Line information costs nothing at run time, and lets profilers show the source.
pub const OPTIONS: [&str; 2] = ["--std=c++17", "--generate-line-info"];

/// What to compile to, for a compute capability such as 86.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// Machine code. It runs on that and later minor versions of the architecture, under any
    /// driver of the compiler's major version or later.
    Cubin(u32),
    /// PTX. It runs on that and all later architectures, but only under a driver at least as new
    /// as the compiler.
    Ptx(u32),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Cubin(arch) => write!(f, "sm_{arch}"),
            Self::Ptx(arch) => write!(f, "compute_{arch}"),
        }
    }
}

type Program = *mut c_void;

/// Calls a function of the library that returns an `nvrtcResult`.
macro_rules! call {
    ($library:expr, $name:expr, $($argument:expr => $type:ty),*) => {
        match $library.get::<unsafe extern "C" fn($($type),*) -> c_int>($name) {
            Err(cause) => Err(cause.to_string()),
            Ok(function) => match function($($argument),*) {
                0 => Ok(()),
                code => Err(format!("{} failed with code {code}", $name)),
            },
        }
    };
}

/// An open NVRTC.
pub struct Nvrtc {
    library: Library,
    /// Its major and minor version.
    pub version: (c_int, c_int),
    _builtins: Option<Library>,
}

impl Nvrtc {
    /// The installed versions with these major numbers, in this order. `DGMG_NVRTC`, a file or a
    /// folder, replaces the search of the loader's path and the toolkit's usual places.
    pub fn find(majors: impl IntoIterator<Item = c_int>) -> impl Iterator<Item = Self> {
        let places: Vec<PathBuf> = match env::var_os("DGMG_NVRTC") {
            Some(place) => vec![place.into()],
            None => {
                let roots = ["CUDA_HOME", "CUDA_PATH"].into_iter().filter_map(env::var_os);
                let roots = roots.map(PathBuf::from).chain(["/usr/local/cuda".into()]);
                [PathBuf::new()].into_iter().chain(roots.map(|root| root.join("lib64"))).collect()
            }
        };
        majors.into_iter().filter_map(move |major| {
            let name = format!("libnvrtc.so.{major}");
            let paths = places
                .iter()
                .map(|place| if place.is_file() { place.clone() } else { place.join(&name) });
            paths.filter_map(|path| Self::open(&path)).find(|nvrtc| nvrtc.version.0 == major)
        })
    }

    fn open(path: &Path) -> Option<Self> {
        let (mut major, mut minor) = (0, 0);
        // SAFETY: NVRTC and its builtins have no initialisers with preconditions, and the call has
        // the signature of nvrtc.h.
        unsafe {
            let library = Library::new(path).ok()?;
            call!(library, "nvrtcVersion", &mut major => *mut c_int, &mut minor => *mut c_int)
                .ok()?;
            // NVRTC loads this file by name, and not all builds look in their own folder.
            let builtins = path.with_file_name(format!("libnvrtc-builtins.so.{major}.{minor}"));
            Some(Self { library, version: (major, minor), _builtins: Library::new(&builtins).ok() })
        }
    }

    /// The compute capabilities that this version compiles for.
    pub fn archs(&self) -> Vec<u32> {
        let (library, mut count) = (&self.library, 0);
        // SAFETY: the signatures are those of nvrtc.h, and the list has the length that NVRTC gave.
        let mut list = || unsafe {
            call!(library, "nvrtcGetNumSupportedArchs", &mut count => *mut c_int)?;
            let mut archs = vec![0u32; count as usize];
            call!(library, "nvrtcGetSupportedArchs", archs.as_mut_ptr() => *mut u32).map(|()| archs)
        };
        list().unwrap_or_default()
    }

    /// Compiles named source files to an image that the driver can load. PTX ends in a zero byte.
    pub fn compile(&self, sources: &[(&str, &str)], target: Target) -> Result<Vec<u8>, String> {
        let architecture = format!("--gpu-architecture={target}");
        let options = Strings::new(OPTIONS.into_iter().chain([&*architecture]))?;
        let names = Strings::new(sources.iter().map(|source| source.0))?;
        let texts = Strings::new(sources.iter().map(|source| source.1))?;
        let main = Strings::new([&*format!("#include \"{ROOT}\""), "main.cu"])?;
        let mut program: Program = ptr::null_mut();
        // SAFETY: the signatures are those of nvrtc.h, the strings outlive the calls, the counts
        // are those of their arrays, and the program is used only between its creation and its end.
        unsafe {
            call!(self.library, "nvrtcCreateProgram",
                &mut program => *mut Program,
                main.pointers[0] => *const c_char,
                main.pointers[1] => *const c_char,
                sources.len() as c_int => c_int,
                texts.pointers.as_ptr() => *const *const c_char,
                names.pointers.as_ptr() => *const *const c_char)?;
            let compiled = call!(self.library, "nvrtcCompileProgram",
                program => Program,
                options.pointers.len() as c_int => c_int,
                options.pointers.as_ptr() => *const *const c_char);
            let image = match (compiled, target) {
                (Ok(()), Target::Cubin(_)) => self.output(program, "nvrtcGetCUBIN"),
                (Ok(()), Target::Ptx(_)) => self.output(program, "nvrtcGetPTX"),
                (Err(cause), _) => {
                    let log = self.output(program, "nvrtcGetProgramLog").unwrap_or_default();
                    let log = String::from_utf8_lossy(&log);
                    Err(format!("{cause}: {}", log.trim_end_matches(['\0', '\n'])))
                }
            };
            call!(self.library, "nvrtcDestroyProgram", &mut program => *mut Program).and(image)
        }
    }

    /// # Safety
    ///
    /// `program` must be alive, and NVRTC must have a function named `getter` with `Size` appended.
    unsafe fn output(&self, program: Program, getter: &str) -> Result<Vec<u8>, String> {
        let (mut size, size_getter) = (0, format!("{getter}Size"));
        // SAFETY: by the caller's promise; the buffer has the size that NVRTC asked for.
        unsafe {
            call!(self.library, &*size_getter, program => Program, &mut size => *mut usize)?;
            let mut bytes = vec![0; size];
            call!(self.library, getter, program => Program, bytes.as_mut_ptr() => *mut u8)?;
            Ok(bytes)
        }
    }
}

/// An array of C strings.
struct Strings {
    pointers: Vec<*const c_char>,
    _owners: Vec<CString>,
}

impl Strings {
    fn new<'a>(texts: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let owners = texts.into_iter().map(CString::new).collect::<Result<Vec<_>, _>>();
        let owners = owners.map_err(|cause| cause.to_string())?;
        Ok(Self { pointers: owners.iter().map(|text| text.as_ptr()).collect(), _owners: owners })
    }
}
