//! Embeds the CUDA kernels: always their source, and compiled code for the architectures that
//! `DGMG_EMBED_ARCHS` names (`all`, or a list such as `80,90`). Only the latter needs NVRTC.

#[path = "src/backend/cuda/nvrtc.rs"]
mod nvrtc;

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use nvrtc::{Nvrtc, Target};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() {
    println!("cargo::rerun-if-changed=kernels");
    println!("cargo::rerun-if-env-changed=DGMG_EMBED_ARCHS");
    if let Err(cause) = generate() {
        println!("cargo::error=cannot embed the CUDA kernels: {cause}");
    }
    if env::var_os("CARGO_FEATURE_MPI").is_some() && has_mpi_changed() {
        println!(
            "cargo::error=MPICC names another MPI library than in the last build, and the crate \
             mpi-sys would keep the old one; run `cargo clean -p mpi-sys -p dgmg`, with --release \
             for a release build"
        );
    }
}

/// Whether MPI's compiler wrapper shows other flags than when this folder was first built in.
fn has_mpi_changed() -> bool {
    println!("cargo::rerun-if-env-changed=MPICC");
    let wrapper = env::var_os("MPICC").unwrap_or_else(|| "mpicc".into());
    let flags =
        Command::new(wrapper).arg("-show").output().map(|done| done.stdout).unwrap_or_default();
    let record = Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join("mpi-flags");
    match fs::read(&record) {
        Ok(earlier) => earlier != flags,
        Err(_) => {
            let _ = fs::write(record, flags);
            false
        }
    }
}

fn generate() -> Result<()> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let mut sources = Vec::new();
    for entry in fs::read_dir("kernels")? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "cu" || extension == "cuh") {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            sources.push((name, fs::read_to_string(&path)?));
        }
    }
    sources.sort();
    let sources: Vec<_> = sources.iter().map(|(name, text)| (&**name, &**text)).collect();

    let images = match env::var("DGMG_EMBED_ARCHS") {
        Ok(archs) if !archs.is_empty() => compile(&sources, &archs, &out)?,
        _ => String::new(),
    };
    let code = format!(
        "pub const SOURCES: &[(&str, &str)] = &{sources:?};\n\
         static EMBEDDED: &[(Target, &[u8])] = &[{images}];\n"
    );
    Ok(fs::write(out.join("kernels.rs"), code)?)
}

/// Writes machine code for each architecture, and PTX from which drivers can serve all others.
/// Returns the entries of the table of embedded images.
fn compile(sources: &[(&str, &str)], archs: &str, out: &Path) -> Result<String> {
    println!("cargo::rerun-if-env-changed=DGMG_NVRTC");
    // Code from the oldest toolkit runs on the most drivers.
    let nvrtc = Nvrtc::find([12, 13]).next().ok_or(nvrtc::NOT_FOUND)?;
    let archs: Vec<u32> = match archs {
        "all" => nvrtc.archs().into_iter().filter(|&arch| arch >= nvrtc::OLDEST_ARCH).collect(),
        list => {
            let numbers = list.split(',').map(|arch| arch.trim().trim_start_matches("sm_").parse());
            numbers.collect::<std::result::Result<_, _>>().map_err(|_| {
                format!("DGMG_EMBED_ARCHS is {list:?}, not `all` or a list like 80,90")
            })?
        }
    };
    let oldest = archs.iter().min().map(|&arch| Target::Ptx(arch));
    let mut table = String::new();
    for target in archs.iter().map(|&arch| Target::Cubin(arch)).chain(oldest) {
        let path = out.join(target.to_string());
        fs::write(&path, nvrtc.compile(sources, target)?)?;
        write!(table, "(Target::{target:?}, include_bytes!({path:?})),")?;
    }
    Ok(table)
}
