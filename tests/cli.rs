//! The contract of the command line.

#![cfg(feature = "cli")]

mod common;

use std::fs;

use common::*;
use dgmg::io::{VectorFile, read_vector};
use tempfile::tempdir;

/// Hides the simulator, and any real GPU.
const NO_GPU: &[(&str, &str)] = &[("LD_LIBRARY_PATH", ""), ("CUDA_VISIBLE_DEVICES", "")];

#[test]
fn a_solve_writes_its_solution_and_one_json_object() {
    let folder = tempdir().unwrap();
    let entries = triplets(MIXED);
    let b = rough(entries.last().unwrap().0 as usize + 1, 1.0);
    VectorFile::new(folder.path().join("b.mtx")).unwrap().write(&b).unwrap();
    let line = format!("solve {MIXED} --blocks {MIXED_BLOCKS} --rhs @/b.mtx --json");

    let json = dgmg(&format!("{line} --output @/x.npy"), folder.path(), NO_GPU).json(0);
    let found = residual(&entries, &b, &read_vector(folder.path().join("x.npy")).unwrap());
    assert!(
        found <= 1e-8 && (json["relative_residual"].as_f64().unwrap() / found - 1.0).abs() < 1e-3
    );
    assert!(json["converged"] == true && json["backend"] == "cpu" && json["method"] == "vertex");
    assert!(json["levels"][0]["rows"] == b.len() && json["levels"][0]["nonzeros"] == entries.len());
    for key in ["iterations", "setup_seconds", "solve_seconds", "memory_bytes"] {
        assert!(json[key].as_f64().unwrap() > 0.0, "{key}");
    }
    assert_eq!(
        dgmg(&format!("{line} --x0 @/x.npy"), folder.path(), NO_GPU).json(0)["iterations"],
        0
    );
}

#[test]
fn the_table_tells_what_was_chosen_and_why() {
    let run = dgmg(&format!("solve {POISSON}"), "".as_ref(), NO_GPU);
    assert_eq!((run.code, &*run.stderr), (0, ""));
    for part in [
        "backend  cpu",
        "no usable GPU",
        "blocks of 8 detected",
        "160064",
        "operator complexity",
        "converged in",
    ] {
        assert!(run.stdout.contains(part), "{}", run.stdout);
    }
    assert!(dgmg("devices", "".as_ref(), NO_GPU).stdout.contains("gpu       none: "));
}

#[test]
fn flags_override_the_file_and_the_file_the_preset() {
    let folder = tempdir().unwrap();
    fs::write(
        folder.path().join("c.toml"),
        "preset = 'paper'\nn-cut = 16\nmax-iter = 1\nkrylov = 'gmres'",
    )
    .unwrap();
    let json = dgmg(
        &format!("solve {POISSON} --config @/c.toml --max-iter 2 --json"),
        folder.path(),
        NO_GPU,
    )
    .json(1);
    assert!(json["converged"] == false && json["status"] == "iteration-limit");
    assert!(json["iterations"] == 2 && json["krylov"] == "gmres");
    assert!(json["levels"][1]["rows"].as_u64().unwrap() < 320 && json["levels"][2]["blocks"] == 8);
}

#[test]
fn failures_have_their_exit_status_and_leave_no_file() {
    let folder = tempdir().unwrap();
    for (flags, code, message) in [
        ("--block-size 7", 2, "does not divide"),
        ("--block-size 8 --blocks x", 2, "cannot be used with"),
        ("--method fastest", 2, "invalid value"),
        ("--tol -1", 2, "tol is -1"),
        ("--memory-limit lots", 2, "512MiB"),
        ("--rhs tests/data/formats/f64.npy", 2, "f64.npy: the vector has 4 entries"),
        ("--graph @/missing", 2, "missing"),
        ("--memory-limit 1MB", 3, "the solver needs"),
        ("--backend cuda", 3, "error: "),
    ] {
        dgmg(&format!("solve {POISSON} --json -o @/x.npy {flags}"), folder.path(), NO_GPU)
            .assert_failed(code, message);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}
