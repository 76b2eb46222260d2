//! The header and the Fortran module against the code.

use std::fs;

const HEADER: &str = "../include/dgmg.h";

#[test]
fn the_header_is_that_of_the_code_and_fortran_has_all_of_it() {
    let config = cbindgen::Config::from_file("cbindgen.toml").unwrap();
    let builder = cbindgen::Builder::new().with_config(config).with_src("src/lib.rs");
    let mut text = Vec::new();
    builder.generate().unwrap().write(&mut text);
    let text = String::from_utf8(text).unwrap();
    if std::env::var_os("DGMG_WRITE_HEADER").is_some() {
        fs::write(HEADER, &text).unwrap();
    }
    assert!(fs::read_to_string(HEADER).unwrap() == text, "its first comment says how to renew it");

    let module = fs::read_to_string("../include/dgmg.f90").unwrap();
    let mut count = 0;
    for line in text.lines().filter(|line| !line.starts_with(['/', ' '])) {
        let wanted = match line.split([' ', '*']).collect::<Vec<_>>()[..] {
            ["#define", name, value] => format!("{name} = {value}"),
            ref words => match words.iter().find_map(|word| word.split_once('(')) {
                Some((name, _)) if name.starts_with("dgmg_") => format!("{name}("),
                _ => continue,
            },
        };
        assert!(module.contains(&wanted), "dgmg.f90 lacks {wanted}");
        count += 1;
    }
    assert!(count > 30);
}
