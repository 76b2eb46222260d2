"""The Python package."""

import ctypes
import os
import signal
import subprocess
import sys
import threading

import dgmg
import numpy as np
import pytest
import scipy.sparse as sp
from conftest import ROOT, run
from device import Device
from scipy.sparse.linalg import bicgstab, cg, gmres

POISSON = ROOT / "examples/data/poisson.npz"
A = sp.load_npz(POISSON).tocsr()
B = np.sin(np.arange(4096.0) ** 2)


def on_cpu(matrix=A, block_size=8, **parameters):
    return dgmg.Solver(matrix, block_size, backend="cpu", **parameters)


def residual(x, b=B, matrix=A):
    return np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)


def test_a_solve_and_its_report():
    solver = on_cpu(tol=1e-9, split_pinches=False, seed=None)
    x, report = solver.solve(B)
    assert report and report.relative_residual == pytest.approx(residual(x), rel=1e-4)
    assert residual(x) <= 1e-9 and len(report.residual_history) == report.iterations + 1
    assert "auto chose vertex" in str(solver) and solver.summary["levels"][0]["nonzeros"] == A.nnz
    assert solver.solve(B, x)[1].iterations == 0
    assert solver.solve(B, x, out=x)[0] is x
    assert 1e-6 < residual(solver.solve(B, tol=0, abs_tol=1e-3 * np.linalg.norm(B))[0]) <= 1e-3
    assert not solver.solve(list(range(4096)), max_iter=1)[1]


def wide(matrix):
    copy = matrix.copy()
    copy.indptr, copy.indices = copy.indptr.astype("i8"), copy.indices.astype("i8")
    return copy


@pytest.mark.parametrize(
    "convert",
    [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_matrix, wide]
    + [lambda matrix, shape=shape: matrix.tobsr(shape) for shape in [(8, 8), (2, 4), (1, 1)]],
)
def test_every_format_is_the_same_matrix(convert, tmp_path):
    on_cpu().save(tmp_path / "setup")
    # A file is refused for any other matrix.
    solver = on_cpu(convert(A), None, setup=tmp_path / "setup")
    assert residual(solver.solve(B)[0]) <= 1e-8


def test_elements_and_hints():
    pairs = np.transpose(A.tobsr((8, 8)).tocoo().coords) // 8
    for solver in (
        on_cpu(A.tobsr((8, 8)), None),
        on_cpu(A.astype("f4"), None),
        on_cpu(A, np.full(512, 8), method="asa", graph=pairs, near_null=np.ones(4096)),
    ):
        assert solver.summary["levels"][0]["blocks"] == 512 and solver.solve(B)[1].converged


def test_a_map_and_a_null_space():
    order = np.arange(4096).reshape(-1, 8).T.ravel()
    floating = (sp.diags(abs(A) @ np.ones(4096)) - abs(A)).tocsr()[order][:, order]
    solver = on_cpu(floating, None, element_map=order // 8, null_space=np.ones(4096))
    x, report = solver.solve(B - B.mean())
    assert report and abs(x.sum()) < 1e-8 and solver.solve(B + 1)[1].status == "inconsistent"


def test_columns_are_right_hand_sides_and_a_callback_can_stop_one():
    solver, seen = on_cpu(), []
    both = np.stack([B, B[::-1]], axis=1)
    x, reports = solver.solve(both)
    assert all(reports) and np.array_equal(x[:, 1], solver.solve(B[::-1])[0])

    def watch(progress):
        seen.append(threading.current_thread())
        return progress.right_hand_side == 0 and progress.iteration == 2

    first, second = solver.solve(both, callback=watch)[1]
    assert (first.status, first.iterations, second.status) == ("stopped", 2, "converged")
    assert seen == [threading.current_thread()] * (2 + second.iterations)
    with pytest.raises(ZeroDivisionError):
        solver.solve(both, callback=lambda _: 1 / 0)
    with pytest.raises(dgmg.ResourceError, match="in use"):
        solver.solve(B, callback=lambda _: solver.precondition(B))
    assert solver.solve(B)[1].converged


@pytest.mark.parametrize("keep", ["preconditioner", "coarse-spaces", "nothing"])
def test_updates(keep):
    solver, new = on_cpu(), A + 1e-3 * sp.diags(A.diagonal())
    solver.update(new, keep)
    assert residual(solver.solve(B)[0], matrix=new) <= 1e-8


@pytest.mark.parametrize("method", [cg, gmres, bicgstab])
def test_scipy_takes_the_preconditioner(method):
    cycle, calls = on_cpu().aspreconditioner(), []
    counted = sp.linalg.LinearOperator(A.shape, lambda r: calls.append(1) or cycle @ r, dtype=float)
    x, failure = method(A, B, rtol=1e-8, M=counted)
    assert not failure and residual(x) <= 2e-8 and len(calls) < 30
    assert np.array_equal((cycle @ np.stack([B, B], axis=1))[:, 1], cycle @ B)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda _: on_cpu(np.eye(8)), "must be sparse"),
        (lambda _: on_cpu(A[:8]), "must be square"),
        (lambda _: on_cpu(A).update(1j * A), "must be real"),
        (lambda _: on_cpu(np.nan * A), r"entry \(0, 0\) of the matrix is NaN"),
        (lambda _: on_cpu(A, 7), "does not divide"),
        (lambda _: on_cpu(A, 8.5), "whole numbers"),
        (lambda _: on_cpu(A, [[8, 8], [8, 8]]), "block_size has the shape"),
        (lambda _: on_cpu(tolerance=1), "unknown field `tolerance`"),
        (lambda _: on_cpu(graph=[1, 2, 3]), "graph has the shape"),
        (lambda _: on_cpu(setup=POISSON), "not a saved setup"),
        (lambda solver: solver.solve(B[1:]), "has 4096 rows"),
        (lambda solver: solver.solve(B, B[1:]), "x0 has the shape"),
        (lambda solver: solver.solve(B + np.inf), "entry 0 of the right-hand side is inf"),
        (lambda solver: solver.solve(B, out=B), "overlaps"),
        (lambda solver: solver.solve(B, 0 * B, out=B), "overlaps"),
        (lambda solver: solver.solve(B, out=B.astype("f4")), "out must be"),
        (lambda solver: solver.precondition(B, out=np.frombuffer(bytes(8 * 4096))), "read-only"),
        (lambda solver: solver.update(A, "all"), "keep is"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(dgmg.InputError, match=words):
        call(on_cpu())


@pytest.mark.parametrize(
    "endless",
    [
        "dgmg.Solver(A, 8, backend='cpu', min_candidate_sweeps=10**6)",
        "solver.solve(A.diagonal(), tol=1e-300, max_iter=10**12)",
        "solver.solve(A.diagonal(), tol=1e-300, max_iter=10**12, callback=[].append)",
    ],
)
def test_other_threads_run_and_ctrl_c_ends_an_endless_call(endless):
    script = f"""
import signal, threading, dgmg, scipy.sparse
signal.signal(signal.SIGINT, signal.default_int_handler)
A = scipy.sparse.load_npz({str(POISSON)!r})
solver = dgmg.Solver(A, 8, backend='cpu', method='vertex', krylov='none')
threading.Timer(0.3, print, ['running'], dict(flush=True)).start()
try:
    {endless}
except KeyboardInterrupt:
    print(solver.solve(A.diagonal())[1].status)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        watchdog = threading.Timer(60, child.kill)
        watchdog.start()
        first = child.stdout.readline()
        child.send_signal(signal.SIGINT)
        rest = child.stdout.read()
        watchdog.cancel()
    assert (first, rest) == ("running\n", "converged\n")


def test_device_arrays_and_their_streams(simulator):
    gpu = Device()
    solver = dgmg.Solver(gpu.matrix(A), 8, backend="cuda")
    b, x = gpu.array(B), gpu.array(np.nan * B)
    before = gpu.counters()
    assert solver.precondition(b, out=x) is x and gpu.counters() == before and before[3] == 0
    assert gpu.driver.cuSimLaunchesOn(ctypes.c_uint64(x.__cuda_array_interface__["stream"])) > 0
    assert np.array_equal(gpu.get(x), solver.precondition(B))
    assert solver.solve(b, x, out=x)[1].converged and residual(gpu.get(x)) <= 1e-8

    both = np.asfortranarray(np.stack([B, 0 * B], axis=1))
    x2, reports = solver.solve(gpu.array(both), out=gpu.array(both), tol=1e-2)
    assert all(reports) and residual(gpu.get(x2), both) <= 1e-2
    for call, words in [
        (lambda: solver.solve(b), "out must be given"),
        (lambda: solver.solve(B, out=x), "out must be a NumPy array"),
        (lambda: solver.solve(b, B, out=x), "put the initial guess into out"),
        (lambda: solver.solve(gpu.array(B.astype("f4")), out=x), "float64"),
        (lambda: solver.solve(gpu.array(B, strides=(16,)), out=x), "contiguous"),
        (lambda: solver.solve(gpu.array(both.copy("C")), out=x2), "contiguous"),
        (lambda: solver.solve(b, out=gpu.array(B, data=(8, True))), "read-only"),
        (lambda: solver.solve(gpu.array(B, data=(B.ctypes.data, False)), out=x), "host pointer"),
        (lambda: on_cpu().solve(b, out=x), "runs on the CPU"),
    ]:
        with pytest.raises(dgmg.InputError, match=words):
            call()
    assert gpu.counters()[3] == 0


@pytest.mark.parametrize("form", ["csr", "bsr"])
def test_a_matrix_and_its_update_stay_on_the_device(simulator, program, tmp_path, form):
    line = "model poisson --shape tri --basis orthogonal --degree 4 --cells 32 --backend cpu"
    run(program, *line.split(), "--export", tmp_path)
    gpu, matrix = Device(), sp.load_npz(tmp_path / "A.npz")
    matrix = matrix.tobsr((15, 15)) if form == "bsr" else matrix.tocsr()

    def share_moved():
        return sum(gpu.counters()[:2]) / (matrix.data.nbytes + matrix.indices.nbytes)

    old, new, start = gpu.matrix(matrix), gpu.matrix(2 * matrix), share_moved()
    solver, after_setup = dgmg.Solver(old, 15, backend="cuda"), share_moved()
    solver.update(new, "coarse-spaces")
    assert after_setup - start < 0.2 and share_moved() - after_setup < 0.01
    b = np.load(tmp_path / "b.npy")
    assert residual(solver.solve(b, tol=1e-3)[0], b, 2 * matrix) <= 1e-3 and gpu.counters()[3] == 0


def test_the_ngsolve_example():
    # Off the simulated device, which would be slow.
    environment = os.environ | {"CUDA_SIM_DEVICES": "0"}
    output = run(sys.executable, ROOT / "examples/python/ngsolve_poisson.py", env=environment)
    assert "triangles in a modal basis" in output and "L2 error" in output


def test_the_stubs_fit_the_module():
    run(
        sys.executable,
        "-m",
        "mypy.stubtest",
        "--mypy-config-file",
        ROOT / "pyproject.toml",
        "dgmg._native",
    )
