"""The programs in tests/released, which were written for release 0.1.0 and are never edited."""

import shutil
import sys

import pytest
from conftest import CUDA, HAS_MPI, MPI_SETTINGS, MPIRUN, ROOT, need, run

RELEASED = ROOT / "tests/released"
PARTS = ["host", "device", "ranks"]


@pytest.fixture
def launcher(request, part, monkeypatch, tmp_path):
    """Prepares the folder and the machine for a part, and gives the words before its program."""
    monkeypatch.chdir(tmp_path)
    if "device" in part:
        request.getfixturevalue("simulator")
    else:
        monkeypatch.setenv("CUDA_SIM_DEVICES", "0")
    if "ranks" not in part:
        return []
    need(HAS_MPI, "Open MPI and Clang")
    for name, value in MPI_SETTINGS.items():
        monkeypatch.setenv(name, value)
    return [*MPIRUN, 2]


def flags_for(part):
    device = ["-DON_DEVICE", *CUDA] if "device" in part else []
    return device + (["-DON_RANKS"] if "ranks" in part else [])


@pytest.mark.parametrize("part", [*PARTS, "ranks-with-devices"])
@pytest.mark.parametrize("header", ["installed", "released"])
def test_c(build, launcher, part, header):
    """With the released header this stands for a binary that is not compiled again."""
    first = [f"-I{RELEASED}/include"] if header == "released" else []
    compiler = "mpicc -std=c99" if "ranks" in part else "cc -std=c99"
    program = build(compiler, RELEASED / "program.c", *first, *flags_for(part))
    assert "passed" in run(*launcher, program, RELEASED / "data")


@pytest.mark.parametrize("part", ["host"])
def test_c_as_cpp(build, launcher):
    need(shutil.which("c++"), "a C++ compiler")
    assert "passed" in run(build("c++ -x c++", RELEASED / "program.c"), RELEASED / "data")


@pytest.mark.parametrize("part", PARTS)
def test_fortran(build, prefix, launcher, part):
    need(shutil.which("gfortran"), "gfortran")
    compiler = "mpifort" if part == "ranks" else "gfortran"
    # A callback must take arguments that it has no use for.
    flags = ["-std=f2018", "-Wno-unused-dummy-argument", *flags_for(part)]
    program = build(compiler, prefix / "include/dgmg.f90", RELEASED / "program.F90", *flags)
    assert "passed" in run(*launcher, program, RELEASED / "data")


@pytest.mark.parametrize("part", PARTS)
def test_python(launcher, part):
    # Under mpi4py's runner, an exception on one rank ends all.
    python = [sys.executable, "-m", "mpi4py"] if launcher else [sys.executable]
    assert "passed" in run(*launcher, *python, RELEASED / "program.py", part)


@pytest.mark.parametrize("part", PARTS)
def test_command_lines(program, launcher, part):
    assert "passed" in run(sys.executable, RELEASED / "commands.py", part, *launcher, program)
