//! Finds the PTX in a module image, and decides whether a real driver would load the image.

use crate::error::{Result, ensure, error};
use crate::ptx::Module;
use crate::settings::Settings;

pub const ELF_MAGIC: &[u8] = b"\x7fELF";
pub const ELF_HEADER: usize = 64;
const SECTION_HEADER: usize = 64;
const MACHINE_CUDA: usize = 190;

/// A little-endian integer.
fn field(bytes: &[u8], offset: usize, size: usize) -> Option<usize> {
    let bytes = bytes.get(offset..)?.get(..size)?;
    Some(bytes.iter().rfold(0, |value, &byte| value << 8 | usize::from(byte)))
}

/// Where the section table of a cubin ends. The sections precede it.
pub fn cubin_length(header: &[u8]) -> Option<usize> {
    if field(header, 0x12, 2)? != MACHINE_CUDA {
        return None;
    }
    field(header, 0x28, 8)?.checked_add(field(header, 0x3c, 2)? * SECTION_HEADER)
}

fn section<'a>(cubin: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let table = cubin.get(field(cubin, 0x28, 8)?..cubin_length(cubin)?)?;
    let contents = |header| cubin.get(field(header, 0x18, 8)?..)?.get(..field(header, 0x20, 8)?);
    let mut headers = table.chunks(SECTION_HEADER);
    let names = contents(headers.clone().nth(field(cubin, 0x3e, 2)?)?)?;
    let name_of = |header| names.get(field(header, 0, 4)?..)?.split(|&byte| byte == 0).next();
    contents(headers.find(|header| name_of(header) == Some(name))?)
}

/// The newest PTX ISA that a driver compiles.
fn newest_isa(driver: u32) -> (u32, u32) {
    match (driver / 1000, driver % 1000 / 10) {
        // CUDA 12.6 brought no new ISA.
        (12, minor @ 6..) => (8, minor - 1),
        (major, minor) => (major.saturating_sub(4), minor),
    }
}

fn load_cubin(cubin: &[u8], settings: &Settings) -> Result<Module> {
    let text = section(cubin, b".nv_debug_ptx_txt").ok_or_else(|| {
        error!(InvalidImage, "not a cubin that carries its PTX: compile with --generate-line-info")
    })?;
    // The section has a NUL in place of each newline, so line numbers are those of the PTX.
    let module = Module::parse(String::from_utf8_lossy(text).replace('\0', "\n"))?;

    // Version 8 of the ELF ABI moved the architecture to the second byte of the flags.
    let arch = u32::from(cubin[if cubin[8] < 8 { 0x30 } else { 0x31 }]);
    let device = settings.arch;
    ensure!(
        arch / 10 == device / 10 && arch <= device && module.runs_on(device),
        NoBinaryForGpu,
        "a cubin for sm_{arch} does not run on sm_{device}"
    );
    // Each major release of the toolkit writes its own major version of the ISA.
    let (toolkit, driver) = (module.version.0 + 4, settings.driver);
    ensure!(toolkit <= driver / 1000, InvalidImage, "driver {driver} predates CUDA {toolkit}");
    Ok(module)
}

fn load_ptx(text: &[u8], settings: &Settings) -> Result<Module> {
    let text = str::from_utf8(text).ok().filter(|text| text.contains(".version"));
    let text = text.ok_or_else(|| error!(InvalidImage, "the image is neither a cubin nor PTX"))?;
    let module = Module::parse(text.to_owned())?;
    let ((major, minor), Settings { driver, arch, .. }) = (module.version, *settings);
    ensure!(
        module.version <= newest_isa(driver),
        UnsupportedPtxVersion,
        "driver {driver} predates PTX ISA {major}.{minor}"
    );
    let target = module.target;
    ensure!(module.runs_on(arch), InvalidPtx, "PTX for sm_{target} does not run on sm_{arch}");
    Ok(module)
}

pub fn load(image: &[u8], settings: &Settings) -> Result<Module> {
    if image.starts_with(ELF_MAGIC) {
        load_cubin(image, settings)
    } else {
        load_ptx(image, settings)
    }
}
