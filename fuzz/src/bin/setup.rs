//! Saved setups of the system that `run` exports, under a checksum that is made right, and what follows them.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    use dgmg::{Backend, Config, CsrMatrix, Elements, Reuse, Solver};

    static MATRIX: std::sync::LazyLock<CsrMatrix> = std::sync::LazyLock::new(|| {
        dgmg::io::read_matrix(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/system/A.npz")).unwrap()
    });
    let body = &bytes[..bytes.len().saturating_sub(16)];
    let path = dgmg_fuzz::file(&[body, &xxhash_rust::xxh3::xxh3_128(body).to_le_bytes()]);
    let config = Config::new().backend(Backend::Cpu).max_iter(1).power_iterations(3);
    if let Ok(mut solver) = Solver::load(path, &MATRIX, &Elements::detect(), &config) {
        let _ = solver.precondition(&vec![1.0; MATRIX.rows()], &mut vec![0.0; MATRIX.rows()]);
        let _ = solver.update(&MATRIX, Reuse::CoarseSpaces);
    }
});
