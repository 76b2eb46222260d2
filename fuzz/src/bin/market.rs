//! Matrix Market, also in gzip.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    dgmg_fuzz::read_all(dgmg_fuzz::file(&[bytes]));
});
