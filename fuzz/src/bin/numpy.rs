//! NumPy's arrays, and SciPy's archives of them.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if bytes.starts_with(b"PK") || bytes.starts_with(b"\x93NUMPY") {
        dgmg_fuzz::read_all(dgmg_fuzz::file(&[bytes]));
    }
});
