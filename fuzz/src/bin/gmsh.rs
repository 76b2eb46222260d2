//! Gmsh's meshes.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = dgmg::gallery::Mesh::read(dgmg_fuzz::file(&[bytes]));
});
