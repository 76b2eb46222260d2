//! hypre's files for two ranks, which a `|` separates.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (path, mut parts) = (dgmg_fuzz::file(&[]), bytes.splitn(2, |&byte| byte == b'|'));
    for rank in ["00000", "00001"] {
        match parts.next() {
            Some(part) => std::fs::write(path.with_extension(rank), part).unwrap(),
            None => drop(std::fs::remove_file(path.with_extension(rank))),
        }
    }
    dgmg_fuzz::read_all(&path.with_extension("00000"));
});
