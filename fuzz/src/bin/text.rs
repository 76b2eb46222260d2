//! Tables, lines of entries, and parameters.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = dgmg_fuzz::file(&[bytes]);
    dgmg_fuzz::read_all(path);
    let _ = (dgmg::io::read_block_sizes(path), dgmg::io::read_config(path));
});
