//! Gets the kernels onto a device: from the binary, from the cache or from NVRTC.

use std::ffi::{CString, c_int};
use std::sync::{Arc, Mutex, Weak};

use super::api::{self, output};
use super::cache::CacheEntry;
use super::driver::{Context, OLDEST_CUDA};
use super::nvrtc::{self, Nvrtc, Target};
use crate::parallel::lock;
use crate::{Error, Result};

include!(concat!(env!("OUT_DIR"), "/kernels.rs"));

/// The targets that the binary holds compiled code for.
pub fn embedded_targets() -> impl Iterator<Item = Target> {
    EMBEDDED.iter().map(|&(target, _)| target)
}

/// The loaded kernels.
pub struct Module {
    context: Arc<Context>,
    handle: api::CUmodule,
    /// Where the code came from, in words.
    pub origin: String,
}

// SAFETY: the driver's handles may be used from any thread.
unsafe impl Send for Module {}
// SAFETY: several threads may also use them at once.
unsafe impl Sync for Module {}

impl Module {
    /// The kernels that a solver or a matrix in the same CUDA context has loaded, or else new ones. A
    /// matrix is made at every step of Newton's method, and loading takes longer than an update.
    pub fn shared(context: &Arc<Context>, arch: u32, driver: c_int) -> Result<Arc<Self>> {
        static LOADED: Mutex<Vec<Weak<Module>>> = Mutex::new(Vec::new());
        let mut loaded = lock(&LOADED);
        loaded.retain(|module| module.strong_count() > 0);
        let mut alive = loaded.iter().filter_map(Weak::upgrade);
        if let Some(module) = alive.find(|module| module.context.is_same(context)) {
            return Ok(module);
        }
        let module = Arc::new(Self::load(context, arch, driver)?);
        loaded.push(Arc::downgrade(&module));
        Ok(module)
    }

    /// Loads the first code that works on this architecture, under a driver of this major version.
    fn load(context: &Arc<Context>, arch: u32, driver: c_int) -> Result<Self> {
        let mut search = Search { context, arch, driver, obstacles: Vec::new() };
        let cache = CacheEntry::new(&format!("{arch} {driver} {:?} {SOURCES:?}", nvrtc::OPTIONS));
        let found = (search.embedded(|target| matches!(target, Target::Cubin(_))))
            .or_else(|| search.try_load(&cache.as_ref()?.read()?, "from the cache".into()))
            .or_else(|| search.compiled(cache.as_ref()))
            .or_else(|| search.embedded(|target| matches!(target, Target::Ptx(_))));
        found.ok_or_else(|| {
            let obstacles = search.obstacles.join("; ");
            Error::Resource(format!("there are no kernels for sm_{arch}: {obstacles}"))
        })
    }

    pub fn function(&self, name: &str) -> Result<api::CUfunction> {
        let symbol = CString::new(name).expect("kernel names are identifiers");
        let find = || {
            // SAFETY: the module is loaded.
            output(|found| unsafe { api::cuModuleGetFunction(found, self.handle, symbol.as_ptr()) })
        };
        self.context.call(&format!("find the kernel {name}"), find)
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        // SAFETY: the module is ours, and none of its kernels runs once the stream is idle.
        self.context.release("unload the kernels", || unsafe {
            let idle = api::cuStreamSynchronize(self.context.stream());
            api::cuModuleUnload(self.handle).and(idle)
        });
    }
}

/// The search for kernels that load. `obstacles` tells why each source so far has failed.
struct Search<'a> {
    context: &'a Arc<Context>,
    arch: u32,
    driver: c_int,
    obstacles: Vec<String>,
}

impl Search<'_> {
    fn embedded(&mut self, wanted: impl Fn(&Target) -> bool) -> Option<Module> {
        let target = best_target(self.arch, embedded_targets().filter(wanted))?;
        let (_, image) = EMBEDDED.iter().find(|entry| entry.0 == target)?;
        self.try_load(image, format!("embedded for {target}"))
    }

    fn compiled(&mut self, cache: Option<&CacheEntry>) -> Option<Module> {
        // Try the newest NVRTC that suits the driver first. One that is too new for it is sought
        // only so that the error can name it.
        let majors = (OLDEST_CUDA..=self.driver).rev().chain([self.driver + 1]);
        let mut compilers = Nvrtc::find(majors).peekable();
        if compilers.peek().is_none() {
            self.obstacles.push(nvrtc::NOT_FOUND.into());
        }
        compilers.find_map(|nvrtc| {
            let name = format!("NVRTC {}.{}", nvrtc.version.0, nvrtc.version.1);
            let compiled = self.compile(&nvrtc);
            let (target, image) =
                compiled.map_err(|cause| self.obstacles.push(format!("{name} {cause}"))).ok()?;
            let module = self.try_load(&image, format!("compiled for {target} by {name}"))?;
            if let Some(cache) = cache
                && let Err(cause) = cache.write(&image)
            {
                log::warn!("cannot cache the kernels in {}: {cause}", cache.path.display());
            }
            Some(module)
        })
    }

    fn compile(&self, nvrtc: &Nvrtc) -> std::result::Result<(Target, Vec<u8>), String> {
        if nvrtc.version.0 > self.driver {
            return Err(format!(
                "makes code that a CUDA {0} driver cannot run: install NVRTC {0} or a newer driver",
                self.driver
            ));
        }
        let archs = nvrtc.archs().into_iter().filter(|&arch| arch >= nvrtc::OLDEST_ARCH);
        let targets = archs.flat_map(|arch| [Target::Cubin(arch), Target::Ptx(arch)]);
        let target = best_target(self.arch, targets)
            .ok_or("no longer supports this GPU: install NVRTC 12")?;
        log::info!("compiling the kernels for {target}");
        let image = nvrtc.compile(SOURCES, target).map_err(|cause| format!("failed: {cause}"))?;
        Ok((target, image))
    }

    fn try_load(&mut self, image: &[u8], origin: String) -> Option<Module> {
        // The driver reads ELF headers in place, and embedded bytes may lie anywhere.
        let aligned: Vec<u64> = bytemuck::pod_collect_to_vec(image);
        // SAFETY: the image is whole as NVRTC made it; one from the cache has passed its checksum.
        let load =
            || output(|module| unsafe { api::cuModuleLoadData(module, aligned.as_ptr().cast()) });
        let loaded = self.context.call(&format!("load the kernels {origin}"), load);
        let handle = loaded.map_err(|error| self.obstacles.push(error.to_string())).ok()?;
        Some(Module { context: self.context.clone(), handle, origin })
    }
}

/// The newest machine code that runs on `arch`, or else the newest PTX. Machine code needs no
/// compiler in the driver, and so works with an NVRTC of a later minor version than the driver's.
fn best_target(arch: u32, targets: impl Iterator<Item = Target>) -> Option<Target> {
    // Code for a Tegra chip runs on that chip alone, and that chip runs no other machine code.
    let is_tegra = |arch: u32| [72, 87, 101].contains(&arch);
    let upgrades =
        |from: u32| from < arch && from / 10 == arch / 10 && !is_tegra(from) && !is_tegra(arch);
    let rank = |target| match target {
        Target::Cubin(built) => (built == arch || upgrades(built)).then_some((true, built)),
        Target::Ptx(built) => (built <= arch).then_some((false, built)),
    };
    targets.filter(|&target| rank(target).is_some()).max_by_key(|&target| rank(target))
}

#[test]
fn machine_code_is_preferred_within_its_major_version() {
    let known = || {
        [70, 80, 86, 87, 90].into_iter().flat_map(|arch| [Target::Cubin(arch), Target::Ptx(arch)])
    };
    assert_eq!(best_target(80, known()), Some(Target::Cubin(80)));
    assert_eq!(best_target(89, known()), Some(Target::Cubin(86)));
    assert_eq!(best_target(120, known()), Some(Target::Ptx(90)));
    assert_eq!(best_target(61, known()), None);
}
