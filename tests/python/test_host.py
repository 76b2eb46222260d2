"""dgmg leaves the program that hosts it as it was."""

import os
import subprocess
import sys

import pytest
from conftest import BUILT, HAS_MPI, ROOT, mpirun, need, run

POISSON = ROOT / "examples/data/poisson.npz"
PRELUDE = f"""
import dgmg, numpy as np, scipy.sparse as sp
A, b = sp.load_npz("{POISSON}"), np.ones(4096)
"""


@pytest.fixture
def host(build):
    program = build("cc -pthread", ROOT / "tests/c/host_program.c")
    return lambda check, matrix, parameters="": run(program, check, matrix, *parameters.split())


def test_signals_and_rand_stay_as_they_were(host):
    host("signals", POISSON, "method asa")


def test_a_child_of_fork_can_solve(host):
    host("forks", POISSON)


def test_no_more_threads_are_started_than_were_asked_for(host):
    host("threads", POISSON, "threads 1")


def test_floating_point_traps_do_not_fire(host, dgmg, tmp_path):
    host("traps", POISSON)
    host("traps", POISSON, "method asa threads 2")
    for model in "stokes", "euler", "transport":
        dgmg(f"model {model} --dim 2 --cells 16 --export .")
        host(
            "traps",
            tmp_path / "A.npz",
            "max-iter 1000 tol 1e-6" if model != "stokes" else "tol 0.9",
        )


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("poisson --cells 20", ""),
        ("poisson --cells 12", "method asa"),
        ("poisson --cells 12", "method direct"),
        ("poisson --shape tet --cells 10 --degree 2", "coarse-degree 2"),
        ("euler --shape tri --cells 32 --degree 2", ""),
    ],
)
def test_running_out_of_memory_is_an_error(host, dgmg, tmp_path, model, parameters):
    dgmg(f"model {model} --export .")
    assert "of the host's memory" in host("memory", tmp_path / "A.npz", f"threads 2 {parameters}")


def test_python_after_fork_and_with_traps():
    script = """
import ctypes, multiprocessing, os
ctypes.CDLL("libm.so.6").feenableexcept(4)
own = dgmg.Solver(A, 8, backend="cpu", threads=2)
assert len(os.listdir("/proc/self/task")) < 10
shared = dgmg.Solver(A, 8, backend="cpu")
def solve(number):
    return [own, shared, dgmg.Solver(A, 8, backend="cpu")][number].solve(b)[1].converged
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert all(pool.map_async(solve, range(3)).get(60))
"""
    variables = {"RAYON_NUM_THREADS": "12", "OPENBLAS_NUM_THREADS": "1"}
    run(sys.executable, "-c", PRELUDE + script, env=os.environ | variables)


def test_a_failed_reduction_is_not_taken_for_zero(tmp_path):
    need(HAS_MPI, "Open MPI and Clang")
    run("mpicc", "-shared", "-fPIC", ROOT / "tests/c/failing_mpi.c", "-o", tmp_path / "shim")
    words = ["env", f"LD_PRELOAD={tmp_path}/shim", sys.executable]
    done = mpirun(2, *words, ROOT / "examples/python/distributed.py", CUDA_SIM_DEVICES="0")
    assert done.returncode != 0 and "Traceback" not in done.stderr and not done.stdout


@pytest.mark.parametrize("size", [1, 2])
def test_split_communicators_get_different_gpus(simulator, size):
    script = f"""
from mpi4py import MPI
world = MPI.COMM_WORLD
comm = world.Split(world.rank // {size})
rows = slice(4096 // {size} * comm.rank, 4096 // {size} * (comm.rank + 1))
solver = dgmg.Solver(A.tocsr()[rows], 8, comm=comm, backend="cuda", method="block-jacobi")
assert f"GPU {{world.rank}}" in solver.summary["backend_details"], solver.summary
"""
    done = mpirun(4, sys.executable, "-m", "mpi4py", "-c", PRELUDE + script, CUDA_SIM_DEVICES="4")
    assert done.returncode == 0, done.stderr


def test_the_toolkits_stub_does_not_hide_the_driver(simulator, tmp_path):
    stub = "int cuInit(unsigned flags) { return 34; }"
    run("cc", "-shared", "-x", "c", "-", "-o", tmp_path / "libcuda.so", input=stub)
    path = f"{tmp_path}:{os.environ['LD_LIBRARY_PATH']}"
    assert "gpu 0" in run(BUILT / "dgmg", "devices", env=os.environ | {"LD_LIBRARY_PATH": path})


def test_an_mpi_library_that_the_loader_cannot_find_is_installed_by_its_path(tmp_path):
    need(HAS_MPI, "Open MPI and Clang")
    (tmp_path / "ldd").write_text("#!/bin/sh\necho 'libmpi.so.99 => not found'")
    (tmp_path / "wrapper").write_text(f"#!/bin/sh\necho cc -L/absent -L{tmp_path} -lmpi")
    for name in "ldd", "wrapper":
        (tmp_path / name).chmod(0o755)
    variables = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "MPICC": "wrapper"}
    install = [ROOT / "scripts/install-c", tmp_path / "prefix", BUILT]
    refused = subprocess.run(install, env=variables, capture_output=True, text=True)
    assert refused.returncode == 3 and "libmpi.so.99 was not found" in refused.stderr
    (tmp_path / "libmpi.so.99").touch()
    run(*install, env=variables)
    assert f"{tmp_path}/libmpi.so.99" in (tmp_path / "prefix/lib/pkgconfig/dgmg.pc").read_text()
