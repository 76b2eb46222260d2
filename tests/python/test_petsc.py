"""The preconditioner for PETSc, under a program that knows nothing of it."""

import os
import subprocess

import pytest
from conftest import BUILT, ROOT, mpirun, need, run

TIGHT = "-ksp_rtol 1e-11 -ksp_max_it 40"


def compile_for(petsc, source, program, *more):
    need(subprocess.run(["pkg-config", "--exists", petsc]).returncode == 0, petsc)
    flags = run("pkg-config", "--cflags", "--libs", petsc).split()
    run("mpicc", "-Wall", "-Wextra", "-Werror", source, *more, *flags, "-lm", "-o", program)
    return program


def runner(petsc, prefix, folder):
    program = compile_for(petsc, ROOT / "tests/c/petsc_program.c", folder / "program")

    def run_(options, ranks=1):
        line = f"-dll_append {prefix}/lib/libdgmg_petsc.so -pc_type dgmg {options}"
        return mpirun(ranks, program, *line.split(), CUDA_SIM_DEVICES="0")

    return run_


@pytest.fixture(scope="module")
def petsc(prefix, tmp_path_factory):
    return runner("PETSc", prefix, tmp_path_factory.mktemp("petsc"))


def results(done):
    assert done.returncode == 0, done.stdout + done.stderr
    lines = [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("result")]
    assert len(lines) == 4
    return [(reason, int(count), float(residual.rstrip("."))) for reason, count, residual in lines]


def assert_solved(done, most=28):
    for reason, iterations, residual in results(done):
        assert reason.startswith("CONVERGED") and iterations <= most and residual < 1e-9


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "options",
    [
        "-mat_type aij -ksp_type cg",
        "-mat_type baij -block_size 4 -ksp_type gmres",
        "-mat_type sbaij -mat_ignore_lower_triangular -block_size 2 -fields 2 -ksp_type cg",
    ],
)
def test_each_type_of_matrix_with_new_values_a_new_pattern_and_a_reset(petsc, options, ranks):
    done = petsc(f"{options} {TIGHT} -ksp_view", ranks)
    assert_solved(done)
    size = 8 if "fields" in options else 4
    finest = [line.split() for line in done.stdout.splitlines() if line.split()[:1] == ["0"]]
    assert [int(words[4]) for words in finest] == [size] * 4


def test_indices_of_64_bits(tmp_path):
    need(subprocess.run(["pkg-config", "--exists", "PETSc64"]).returncode == 0, "PETSc64")
    run(ROOT / "scripts/install-petsc", tmp_path, BUILT, env=os.environ | {"DGMG_PETSC": "PETSc64"})
    assert_solved(runner("PETSc64", tmp_path, tmp_path)(f"-ksp_type cg {TIGHT}", 2))


def test_a_null_space(petsc):
    assert_solved(petsc(f"-periodic -ksp_type cg {TIGHT}", 2))


def test_inside_a_field_split(petsc):
    split = "-split -fields 2 -block_size 2 -pc_type fieldsplit -fieldsplit_pc_type dgmg"
    done = petsc(f"{split} -fieldsplit_pc_dgmg_pre_sweeps 2 {TIGHT} -ksp_view -options_left", 2)
    assert_solved(done)
    assert done.stdout.count("as one cycle") == 8 and "no unused options" in done.stdout


def test_a_whole_solve_with_parameters(petsc):
    whole = "-ksp_type preonly -pc_dgmg_solve -pc_dgmg_tol 1e-10"
    done = petsc(f"{whole} -pc_dgmg_method asa -ksp_view -help")
    assert_solved(done, most=1)
    assert "method   asa" in done.stdout and "-pc_dgmg_max_iter" in done.stdout
    done = petsc(f"{whole} -pc_dgmg_max_iter 1")
    assert {reason for reason, _, _ in results(done)} == {"DIVERGED_PC_FAILED"}


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_failure_is_a_reason_and_the_next_matrix_is_solved(petsc, ranks):
    done = petsc("-poisoned -ksp_type cg", ranks)
    reasons = [reason for reason, _, _ in results(done)]
    assert reasons == ["CONVERGED_RTOL", "DIVERGED_PC_FAILED", *2 * ["CONVERGED_RTOL"]]
    assert done.stderr.count("dgmg: ") == 1 and "NaN" in done.stderr


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (f"-ksp_type cg {TIGHT}", "DIVERGED_NANORINF"),
        ("-ksp_type preonly -pc_dgmg_solve -pc_dgmg_tol 1e-10", "DIVERGED_PC_FAILED"),
    ],
)
def test_a_bad_right_hand_side_does_not_spoil_the_next(petsc, options, reason):
    done = petsc(f"-spoiled {options}", 2)
    assert_solved(done)
    assert done.stdout.count(f"spoiled {reason}") == 4


def test_options_may_change_between_solves(petsc, tmp_path):
    (tmp_path / "later").write_text("-pc_dgmg_tol 1e-11\n")
    done = petsc(f"-ksp_type preonly -pc_dgmg_solve -pc_dgmg_tol 1e-3 -later {tmp_path}/later")
    assert [residual < 1e-10 for _, _, residual in results(done)] == [False, True, True, True]


def test_a_wrong_parameter_is_an_error(petsc):
    done = petsc("-pc_dgmg_method best")
    assert done.returncode != 0 and "method = best" in done.stderr


def test_a_linked_program(prefix, tmp_path):
    flags = [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib"]
    source = ROOT / "examples/c/petsc.c"
    program = compile_for("PETSc", source, tmp_path / "program", *flags, "-ldgmg_petsc")
    done = mpirun(1, program, "-ksp_converged_reason", CUDA_SIM_DEVICES="0")
    assert done.returncode == 0 and done.stdout.count("CONVERGED_RTOL") == 2, done.stderr
