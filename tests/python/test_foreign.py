"""Complex systems, arrays that come by DLPack, streams, and NVRTC from pip's packages."""

import ctypes
import os
import sys
from types import SimpleNamespace

import boxes
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import ROOT, run
from device import Device
from dgmg import InputError, Solver
from scipy.sparse.linalg import aslinearoperator

K, SIZE = boxes.diffusion(*boxes.twice(boxes.uniform(12), 2))
ROWS = K.shape[0]
SHIFTED = sp.csr_matrix(K + 0.05j * sp.diags(K.diagonal()))
HERMITIAN = sp.csr_matrix(K + 0.001j * (sp.triu(K, 1) - sp.tril(K, -1)))
HERMITIAN = (HERMITIAN + HERMITIAN.conj().T) / 2
B = np.exp(1j * np.arange(ROWS) ** 2.0)


def assert_solves(matrix, x, b=B):
    assert np.linalg.norm(b - matrix @ x) <= 1.01e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("matrix", [SHIFTED, HERMITIAN, SHIFTED.tobsr((SIZE, SIZE))])
def test_a_complex_system(matrix):
    solver = Solver(matrix, backend="cpu")
    x, report = solver.solve(B)
    assert_solves(matrix, x)
    assert solver.shape == matrix.shape and report.iterations < 40
    assert solver.summary["levels"][0]["max_block_size"] == 2 * SIZE
    assert solver.solve(B, x, out=x, tol=1e-7)[1].iterations == 0
    columns = np.c_[B.real, B]
    assert_solves(matrix, solver.solve(columns)[0], columns)
    assert solver.aspreconditioner().matvec(B).dtype == complex
    solver.update(K)
    assert_solves(K, solver.solve(B)[0])
    with pytest.raises(InputError, match="complex128"):
        solver.solve(B, out=np.empty(ROWS))


def test_a_complex_operator():
    pairs = np.unique(np.transpose(K.nonzero()) // SIZE, axis=0)
    assert_solves(SHIFTED, Solver(aslinearoperator(SHIFTED), SIZE, graph=pairs).solve(B)[0])


@pytest.mark.parametrize(
    ("matrix", "names"),
    [
        (SHIFTED, "A.npz b.npy x.npy"),
        (SHIFTED, "A.mtx b.mtx x.mtx"),
        (HERMITIAN, "A.mtx b.npy x.txt"),
        (HERMITIAN, "A.mat b.mat x.npy"),
    ],
)
def test_complex_files(dgmg, tmp_path, matrix, names):
    sp.save_npz(tmp_path / "A.npz", matrix)
    np.save(tmp_path / "b.npy", B)
    symmetry = "hermitian" if matrix is HERMITIAN else "general"
    scipy.io.mmwrite(tmp_path / "A.mtx", matrix, symmetry=symmetry)
    scipy.io.mmwrite(tmp_path / "b.mtx", B[:, None])
    scipy.io.savemat(tmp_path / "A.mat", {"A": matrix})
    scipy.io.savemat(tmp_path / "b.mat", {"b": B})
    a, b, x = names.split()
    report = dgmg(f"solve {a} --rhs {b} -o {x} --block-size {SIZE}")
    read = {"npy": np.load, "mtx": scipy.io.mmread, "txt": lambda path: np.loadtxt(path) @ [1, 1j]}
    assert_solves(matrix, read[x[2:]](tmp_path / x).ravel())
    assert report["symmetric"] == (matrix is HERMITIAN)


def test_only_the_chosen_variable_of_a_matlab_file_counts_as_complex(dgmg, tmp_path):
    scipy.io.savemat(tmp_path / "real.mat", {"A": K, "M": SHIFTED, "b": B.real, "omega": 1j})
    sp.save_npz(tmp_path / "A.npz", SHIFTED)
    for name, matrix in ("real.mat", K), ("A.npz", SHIFTED):
        dgmg(f"solve {name} --rhs real.mat -o x.npy --block-size {SIZE}")
        assert_solves(matrix, np.load(tmp_path / "x.npy"), B.real)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_matrix])
def test_a_hermitian_file_may_have_round_off_on_its_diagonal(dgmg, tmp_path, form):
    matrix = HERMITIAN[:36, :36].toarray() + 1e-18j * np.eye(36)
    scipy.io.mmwrite(tmp_path / "A.mtx", form(matrix), symmetry="hermitian")
    dgmg(f"solve A.mtx -o x.npy --block-size {SIZE}")
    assert_solves(matrix, np.load(tmp_path / "x.npy"), np.ones(36))


def test_errors_of_complex_systems_say_what_to_do(dgmg, tmp_path):
    for name, matrix in ("half", sp.tril(HERMITIAN)), ("whole", sp.tril(K) + 0.1j * K):
        sp.save_npz(tmp_path / name, sp.csr_matrix(matrix))
    for flag in "", "--triangle mirror":
        assert "save the whole" in dgmg(f"solve half.npz {flag}", code=2)
    assert "twice the unknowns: the block size 14" in dgmg("solve whole.npz --block-size 7", code=2)
    with pytest.raises(InputError, match="twice the unknowns: the block size 14"):
        Solver(SHIFTED, 7)


class Packed:
    """An array that has nothing but DLPack. With an `address`, it claims to lie there on a GPU."""

    def __init__(self, array, address=None):
        self.array, self.address, self.streams = array, address, []

    def __dlpack_device__(self):
        return (2 if self.address else 1), 0

    def __dlpack__(self, stream=None, **options):
        self.streams.append(stream)
        capsule = self.array.__dlpack__(**options)
        if self.address:
            kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
            tensor = kind(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, b"dltensor")
            ctypes.c_uint64.from_address(tensor).value = self.address
        return capsule


def test_dlpack_on_the_host():
    b = B.real.copy()
    assert_solves(K, Solver(K, SIZE, backend="cpu").solve(Packed(b))[0], b)


@pytest.mark.parametrize("is_complex", [False, True])
def test_dlpack_and_a_stream_on_the_device(simulator, is_complex):
    small = sp.csr_matrix(SHIFTED[:90, :90] if is_complex else K[:90, :90])
    b = B[:90].copy() if is_complex else B[:90].real.copy()
    gpu, solver = Device(), Solver(small, SIZE, backend="cuda")
    # The input is still on its way on the stream, so work on any other would be a fault.
    both = gpu.array(np.r_[b, b].view(float)).__cuda_array_interface__
    given, out = (Packed(b, both["data"][0] + offset) for offset in (0, b.nbytes))
    faults = gpu.counters()[3]
    x, report = solver.solve(given, out=out, stream=SimpleNamespace(cuda_stream=both["stream"]))
    assert x is out and report and given.streams == out.streams == [both["stream"]]
    result = gpu.get(SimpleNamespace(__cuda_array_interface__=both)).view(b.dtype)[90:]
    assert_solves(small, result, b)
    assert gpu.counters()[3] == faults
    with pytest.raises(InputError, match="must be a CUDA stream"):
        solver.precondition(given, out=out, stream="default")


def test_nvrtc_is_found_in_pips_package(simulator, tmp_path):
    (tmp_path / "nvidia/cuda_nvrtc").mkdir(parents=True)
    (tmp_path / "nvidia/cuda_nvrtc/lib").symlink_to(ROOT / ".cuda/12/lib")
    paths = [path for path in os.environ["LD_LIBRARY_PATH"].split(":") if ".cuda" not in path]
    environment = os.environ | {"LD_LIBRARY_PATH": ":".join(paths)}
    environment.pop("DGMG_NVRTC", None)
    line = "import dgmg, scipy.sparse as s; dgmg.Solver(s.eye(4)); print(open('/proc/self/maps').read())"
    assert "libnvrtc" not in run(sys.executable, "-c", line, env=environment)
    assert "libnvrtc.so" in run(sys.executable, "-c", line, env=environment, cwd=tmp_path)
