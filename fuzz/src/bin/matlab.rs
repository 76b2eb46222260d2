//! MATLAB's files, behind the text that they start with.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    dgmg_fuzz::read_all(dgmg_fuzz::file(&[
        b"MATLAB 5.0 MAT-file",
        bytes.get(19..).unwrap_or_default(),
    ]));
});
