import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

ROOT = Path(__file__).resolve().parents[2]
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "debug"
HAS_MPI = shutil.which("mpirun") and not os.environ.get("DGMG_WITHOUT_MPI")


@pytest.fixture
def program():
    return BUILT / "dgmg"


@pytest.fixture
def dgmg(program, tmp_path):
    """Runs the command in a scratch folder, where `meshes` are the test meshes.

    Returns its JSON object, or with `code` 2 its message.
    """
    (tmp_path / "meshes").symlink_to(ROOT / "tests/data/meshes")

    def run(line, *words, code=0):
        command = [program, *line.split(), *words, "--json", "--backend", "cpu"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == code, done.stderr
        return done.stderr if code == 2 else json.loads(done.stdout)

    return run


def pytest_configure():
    """Makes `import dgmg` find the sources and the module that cargo has built."""
    package = BUILT / "python/dgmg"
    package.mkdir(parents=True, exist_ok=True)
    for link in package.glob("*.*"):
        link.unlink()
    for source in (ROOT / "python/dgmg").glob("*.py*"):
        (package / source.name).symlink_to(source)
    (package / "_native.so").symlink_to(BUILT / "libdgmg_native.so")
    sys.path.insert(0, str(package.parent))
    os.environ["PYTHONPATH"] = str(package.parent)


def need(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def run(*words, **options):
    """The output of a command that must succeed."""
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def simulator():
    need(os.environ.get("CUDA_SIM"), "the simulated device: run scripts/test")


@pytest.fixture(scope="session")
def prefix(tmp_path_factory):
    """The C libraries, installed and then moved."""
    folder = tmp_path_factory.mktemp("install")
    run(ROOT / "scripts/install-c", folder / "first", BUILT)
    return (folder / "first").rename(folder / "moved")


@pytest.fixture
def build(prefix, tmp_path):
    need(shutil.which("pkg-config"), "pkg-config")

    def compile_(compiler, source, *more):
        environment = os.environ | {"PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig")}
        flags = run("pkg-config", "--cflags", "--libs", "dgmg", env=environment).split()
        flags += [f"-Wl,-rpath,{prefix}/lib", "-lm", "-Wall", "-Wextra", "-Werror"]
        run(*compiler.split(), source, *more, *flags, "-o", tmp_path / "program")
        return tmp_path / "program"

    return compile_


CUDA = [f"-I{ROOT}/.cuda/12/include", f"-L{BUILT.parent}/cuda-sim/lib", "-lcuda"]


@pytest.fixture
def aware_mpi(simulator, tmp_path):
    """The words before a program that put tests/c/aware_mpi.c between it and MPI."""
    need(HAS_MPI, "Open MPI and Clang")
    run("mpicc", "-shared", "-fPIC", ROOT / "tests/c/aware_mpi.c", *CUDA, "-o", tmp_path / "shim")
    return ["env", f"LD_PRELOAD={tmp_path}/shim"]


# Ranks share this machine's cores and talk through its memory.
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "^tcp,openib,ofi,uct",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}
MPIRUN = ["mpirun", "--oversubscribe", "--bind-to", "none", "--timeout", 200, "-n"]


def mpirun(ranks, *words, cwd=None, **variables):
    """Runs a program on this many ranks."""
    need(HAS_MPI, "Open MPI and Clang")
    line = list(map(str, [*MPIRUN, ranks, *words]))
    environment = os.environ | MPI_SETTINGS | variables
    return subprocess.run(line, capture_output=True, text=True, cwd=cwd, env=environment)


@pytest.fixture
def solve(tmp_path):
    """Solves a matrix with its block sizes alone, and checks the solution here.

    The report gets the solution's relative `error`.
    """

    def solve_(system, flags="", backend="cpu", ranks=1, **variables):
        matrix, sizes = sp.csr_matrix(system[0]), system[1]
        exact = np.sin(np.arange(matrix.shape[0]) ** 2.0)
        rhs = matrix @ exact
        sp.save_npz(tmp_path / "A.npz", matrix, compressed=False)
        np.save(tmp_path / "b.npy", rhs)
        np.save(tmp_path / "blocks.npy", sizes)
        blocks = "--blocks blocks.npy" if np.ndim(sizes) else f"--block-size {sizes}"
        line = f"solve A.npz --rhs b.npy {blocks} -o x.npy --json {flags}"
        words = [BUILT / "dgmg", *line.split(), "--backend", backend]
        if ranks > 1:
            done = mpirun(ranks, *words, cwd=tmp_path)
            assert done.returncode == 0, done.stdout + done.stderr
        text = done.stdout if ranks > 1 else run(*words, cwd=tmp_path, env=os.environ | variables)
        x = np.load(tmp_path / "x.npy")
        assert np.linalg.norm(rhs - matrix @ x) <= 1.01e-8 * np.linalg.norm(rhs)
        return json.loads(text) | {"error": np.linalg.norm(x - exact) / np.linalg.norm(exact)}

    return solve_
