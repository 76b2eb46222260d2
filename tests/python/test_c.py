"""The installed C libraries, under the examples and the checks in tests/c."""

import json
import os
import re
import shutil

import pytest
from conftest import BUILT, CUDA, ROOT, mpirun, need, run

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("compiler", ["cc -std=c99 -pedantic", "c++ -x c++"])
def test_host_arrays(build, compiler):
    need(shutil.which(compiler.split()[0]), compiler)
    output = run(build(compiler, EXAMPLES / "c/host.c"))
    assert "auto chose vertex" in output and output.count("residual") == 2


def test_device_pointers(build, simulator, tmp_path):
    program, report = build("cc", EXAMPLES / "c/device.c", *CUDA), tmp_path / "counters"
    assert "residual" in run(program, env=os.environ | {"CUDA_SIM_REPORT": str(report)})
    counters = json.loads(report.read_text())
    assert counters["graph_launches"] > 3 and counters["faults"] == counters["leaked_bytes"] == 0


def test_refusals_callbacks_and_leaks(build, simulator, tmp_path):
    program = build("cc -pthread", ROOT / "tests/c/checks.c", *CUDA)
    # What malloc caches for each thread would count as in use.
    uncached = os.environ | {"GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    print(run(program, tmp_path / "setup", env=uncached))


def test_the_cpp_header(build):
    need(shutil.which("c++"), "c++")
    output = run(build("c++ -std=c++17 -pedantic", EXAMPLES / "cpp/poisson.cpp"))
    assert output.count("residual") == 2 and "refused: " in output


@pytest.mark.parametrize("devices", ["0", "2"])
def test_ranks_call_mpi_from_the_first_thread_alone(build, aware_mpi, devices):
    program = build("mpicc", EXAMPLES / "c/distributed.c")
    done = mpirun(2, *aware_mpi, program, CUDA_SIM_DEVICES=devices)
    assert done.returncode == 0 and "residual" in done.stdout, done.stderr


def test_cmake_with_fortran_and_the_static_library(prefix, tmp_path):
    need(shutil.which("cmake") and shutil.which("gfortran"), "CMake and gfortran")
    run("cmake", "-S", EXAMPLES, "-B", tmp_path, f"-DCMAKE_PREFIX_PATH={prefix}")
    run("cmake", "--build", tmp_path)
    for name in "host", "host_static", "fortran":
        assert "residual" in run(tmp_path / name)
        assert ("libdgmg" in run("readelf", "--dynamic", tmp_path / name)) != ("static" in name)


def test_the_libraries_show_the_header_and_nothing_else(prefix):
    declared = set(
        re.findall(r"^\w.*\b(dgmg_\w+)\(", (prefix / "include/dgmg.h").read_text(), re.M)
    )
    declared.discard("dgmg_status")
    for flags in ["--dynamic", prefix / "lib/libdgmg.so"], [prefix / "lib/libdgmg.a"]:
        listed = run("nm", "--defined-only", "--extern-only", "--just-symbols", *flags)
        assert {name for name in listed.split() if not name.endswith(":")} == declared


@pytest.mark.parametrize("name", ["precondition", "faer_cg"])
def test_the_rust_examples(name):
    assert "iterations" in run(BUILT / "examples" / name)
