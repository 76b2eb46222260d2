//! PETSc's binary files.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if bytes.starts_with(&[0, 0]) || bytes.starts_with(&[0, 0x12]) {
        dgmg_fuzz::read_all(dgmg_fuzz::file(&[bytes]));
    }
});
