"""The library as the ranks of a DG code meet it. test_ranks.py runs this under mpirun, on three."""

import ctypes
import gc
import os
import signal
import sys
from pathlib import Path

import dgmg
import mpi4py
import numpy as np
import pytest
import scipy.sparse as sp
from conftest import ROOT
from device import Device

# The one backend's checks run with MPI bound to the first thread, and the other's without.
mpi4py.rc.thread_level = {"cpu": "funneled", "cuda": "multiple"}[sys.argv[1]]
from mpi4py import MPI  # noqa: E402

WORLD, BACKEND = MPI.COMM_WORLD, sys.argv[1]
RANK = WORLD.rank
POISSON = sp.load_npz(ROOT / "examples/data/poisson.npz").tocsr()
CONVECTION = sp.load_npz(ROOT / "tests/data/convection.npz").tocsr()
MIXED = sp.load_npz(ROOT / "tests/data/mixed.npz").tocsr()
EVEN = [0, 170, 341, 512]


def rough(length):
    return np.sin(np.arange(float(length)) ** 2)


def rows_of(cuts, size=8):
    return slice(size * cuts[RANK], size * cuts[RANK + 1])


def build(matrix, rows, size=8, comm=WORLD, **more):
    quick = {"candidates": 16, "max_candidate_sweeps": 20, "min_candidate_sweeps": 20}
    options = {"backend": BACKEND} | (quick if more.get("method") == "asa" else {}) | more
    return dgmg.Solver(matrix[rows], size, comm=comm, **options)


def solve(solver, matrix, rows, b=None, **more):
    """All ranks have the same report, and it is true of the whole matrix."""
    b = rough(matrix.shape[0]) if b is None else b
    own, report = solver.solve(b[rows], **more)
    x = np.concatenate(WORLD.allgather(own))
    assert len({(other.status, other.iterations) for other in WORLD.allgather(report)}) == 1
    true = np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)
    assert report.relative_residual == pytest.approx(true, rel=1e-3, abs=1e-13)
    return x, report


def fails(call, message, kind=dgmg.InputError):
    with pytest.raises(kind, match=message) as caught:
        call()
    assert len(set(WORLD.allgather(str(caught.value)))) == 1


def any_shares_take_the_iterations_of_one_process():
    sizes = np.loadtxt(ROOT / "tests/data/mixed-blocks.txt", int)
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (60, 60))
    for matrix, blocks, method in [
        (POISSON, [8] * 512, "auto"),
        (POISSON, [8] * 512, "asa"),
        (CONVECTION, [6] * 199, "asa"),
        (MIXED, sizes, "auto"),
        (MIXED, sizes, "asa"),
        (sp.kronsum(line, line, "csr"), [1] * 3600, "auto"),
    ]:
        count, starts = len(blocks), np.r_[0, np.cumsum(blocks)]
        options = {"coarsest_rows": 40, "method": method}
        alone = build(matrix, slice(None), blocks, None, **options)
        expected = alone.solve(rough(starts[-1]))[1].iterations
        # Its order scatters each rank's elements, so Gauss-Seidel is nearly Jacobi's method.
        expected *= 2 if matrix is MIXED and method == "auto" else 1
        for cuts in [count // 3, count // 2], [0, count // 2], [count - 1, count], [0, count]:
            cuts = [0, *cuts, count]
            rows = rows_of(starts[cuts], 1)
            solver = build(matrix, rows, blocks[rows_of(cuts, 1)], **options)
            report, summary = solve(solver, matrix, rows)[1], solver.summary
            assert report and report.iterations <= 1.25 * expected + 3, (solver, expected, report)
            assert all(summary[key] == alone.summary[key] for key in ("symmetric", "method"))
            first, last = summary["levels"][0], summary["levels"][-1]
            assert (first["rows"], first["nonzeros"]) == (starts[-1], matrix.nnz)
            assert last["ranks"] == 1
            assert summary["ranks"] == 3


def the_cycle_is_symmetric_and_the_same_when_matrix_free():
    rows, vectors = rows_of(EVEN), [rough(4096), np.cos(np.arange(4096.0))]
    results = []
    for method, levels in ("vertex", 0), ("asa", 0), ("asa", 1):
        options = {"matrix_free_levels": levels, "precision": "f64"}
        # A smaller coarse level would move to one rank, and could then not be matrix-free.
        options |= {"n_cut": 3, "candidates": 32} if method == "asa" else {}
        solver = build(POISSON, rows, method=method, **options)
        assert solver.summary["matrix_free_levels"] == levels
        u, v = (
            np.concatenate(WORLD.allgather(solver.precondition(vector[rows]))) for vector in vectors
        )
        assert u @ vectors[1] == pytest.approx(v @ vectors[0], rel=1e-9)
        results.append(u)
    np.testing.assert_allclose(*results[1:], atol=1e-9 * abs(u).max())


def every_option_that_is_not_refused_solves():
    rows = rows_of([0, 256, 256, 512])
    for options in (
        {"preset": "paper", "max_candidate_sweeps": 30},
        {"method": "asa", "precision": "f32", "smoother": "chebyshev"},
        {"method": "asa", "smoother": "gauss-seidel", "sweep_direction": "symmetric"},
        {"method": "vertex", "coarse_method": "asa", "coarsest_rows": 50, "solves": 9},
        {"method": "vertex", "smoother": "jacobi", "one_norm_diagonal": False, "sparsify": True},
        {"method": "vertex", "coarsest_rows": 5000},
        {"method": "gauss-seidel"},
        {"method": "asa", "smoother": "ilu"},
        {"method": "direct"},
        {"method": "asa", "matrix_free_levels": 2, "coarsest_rows": 1000},
        {"cycle": "w", "krylov": "bicgstab", "full_multigrid": True, "coarsest_rows": 50},
        {"h_star_levels": 1, "near_null": np.ones(4096)[rows]},
        {"krylov": "gmres", "restart": 60, "method": "block-jacobi"},
        {"coarsest_sweeps": 4, "size": None},
    ):
        assert solve(build(POISSON, rows, **options), POISSON, rows)[1], options
    levels = build(POISSON, rows, max_levels=3, coarsest_rows=1).summary["levels"]
    assert [level["ranks"] for level in levels] == [2, 1, 1]
    for method in "conforming", "sa", "hyga", "nair":
        fails(
            lambda method=method: build(POISSON, rows, method=method),
            f"^the method {method} runs on",
        )
    fails(lambda: build(POISSON, rows, smoother="schwarz"), "^the smoother schwarz runs on one")
    fails(lambda: build(POISSON, rows).save("setup"), "cannot be saved")


def blocks_maps_and_several_right_hand_sides():
    rows = rows_of([0, 0, 200, 512])
    blocked = POISSON[rows].tobsr((8, 8)) if RANK == 2 else POISSON[rows]
    solver = dgmg.Solver(blocked, 8, comm=WORLD, backend=BACKEND)
    b = np.c_[rough(4096), np.zeros(4096), 1e200 * np.ones(4096)]
    x, reports = solver.solve(b[rows])
    assert all(reports) and [report.iterations > 0 for report in reports] == [True, False, True]
    whole = np.vstack(WORLD.allgather(x))
    assert abs(POISSON @ whole[:, 2] / 1e200 - 1).max() < 1e-6

    fields = np.arange(8 * 200).reshape(-1, 8).T.ravel()
    order = np.r_[fields, 1600:4096]
    matrix, elements = POISSON[order][:, order], order[rows] // 8 - rows.start // 8
    mapped = solve(build(matrix, rows, None, element_map=elements), matrix, rows, b[order, 0])
    assert mapped[1].iterations == reports[0].iterations


def updates_keep_what_they_are_told_to():
    # In this order a rank sorts its elements, and at this scale the cycle takes another.
    order = (8 * np.argsort(rough(512).reshape(4, -1)) + 1024 * np.arange(4)[:, None]).ravel()
    order, rows = (order[:, None] + np.arange(8)).ravel(), rows_of([0, 128, 256, 512])
    start = 1e20 * POISSON[order][:, order]
    for method in "vertex", "asa":
        solver = build(start, rows, method=method, coarsest_rows=100)
        first = solve(solver, start, rows)[1].iterations
        for step, keep in enumerate(["preconditioner", "coarse-spaces", "nothing"], 1):
            matrix = start + sp.diags(0.001 * step * start.diagonal() * rough(4096) ** 2)
            solver.update(matrix[rows], keep)
            report = solve(solver, matrix, rows)[1]
            assert report and report.iterations <= first + 1 < 15, (keep, report)


def singular_systems():
    matrix, rows = (sp.diags(abs(POISSON) @ np.ones(4096)) - abs(POISSON)).tocsr(), rows_of(EVEN)
    b = rough(4096) - rough(4096).mean()
    for given in None, np.ones(4096)[rows]:
        solver = build(matrix, rows, null_space=given)
        x, report = solve(solver, matrix, rows, b)
        assert report and (given is None or abs(x.sum()) < 1e-6)
        assert solve(solver, matrix, rows, b + 1)[1].status == "inconsistent"
    twins, rows = sp.block_diag([matrix, matrix], "csr"), rows_of([0, 512, 1024, 1024])
    assert solve(build(twins, rows), twins, rows, np.r_[b + 1, b - 1])[1].status == "inconsistent"
    rows = rows_of(EVEN)
    fails(lambda: build(POISSON, rows, null_space=given), "^the matrix does not map null vector")


def an_error_on_one_rank_ends_the_call_on_all():
    rows, b = rows_of(EVEN), rough(4096)

    def on(rank, wrong, right):
        return wrong if rank == RANK else right

    spoilt, singular = POISSON.copy(), POISSON.tolil()
    spoilt[3000, 3000], singular[1368:1376, 1368:1376] = np.nan, 0
    fails(lambda: build(spoilt, rows), r"^rank 2: entry \(3000, 3000\) of the matrix is NaN")
    message = "^rank 1: the diagonal block of element 1 is"
    fails(lambda: build(singular.tocsr(), rows, method="asa", krylov="cg"), message)
    fails(lambda: build(POISSON, rows, on(1, 7, 8)), "^rank 1: the block size 7 does not divide")
    fails(lambda: build(POISSON, rows, on(0, -1, 8)), "^rank 0: block_size must hold whole")
    fails(lambda: build(POISSON, rows, tol=on(2, "small", None)), "^rank 2: .*tol")
    fails(lambda: build(POISSON, rows, seed=on(2, 1, 0)), "parameters must be the same on all")
    fails(lambda: build(POISSON, rows, max_iter=on(1, 9, None)), "must be the same on all")
    fails(lambda: build(POISSON, on(2, slice(0), rows)), "^rank 0: column index .* but must be")
    limit = on(1, "1kB", None)
    fails(lambda: build(POISSON, rows, memory_limit=limit), "solver needs", dgmg.ResourceError)

    # The default would take the singular block for a constraint.
    solver = build(POISSON, rows, method="vertex", krylov="cg")
    infinite = np.where(np.arange(4096) == 1363, np.inf, b)
    fails(lambda: solver.solve(infinite[rows]), "^rank 1: entry 3 of the right-hand side is inf")
    fails(lambda: solver.precondition(infinite[rows]), "^rank 1: entry 3 of the residual is inf")
    fails(lambda: solver.solve(b[on(2, slice(5), rows)]), "^rank 2: b has the shape")
    fails(lambda: solver.solve(b[rows], tol=on(0, 0.1, None)), "must be the same on all ranks")
    fails(lambda: solver.update(POISSON[rows], on(1, "nothing", "preconditioner")), "same on all")
    fails(lambda: solver.update(singular.tocsr()[rows]), "^rank 1: the diagonal block")
    stop = on(2, lambda progress: progress.iteration == 3, None)
    report = solve(solver, POISSON, rows, callback=stop)[1]
    assert (report.status, report.iterations) == ("stopped", 3)
    with pytest.raises(on(1, ZeroDivisionError, dgmg.InputError), match="division by zero"):
        solver.solve(b[rows], callback=on(1, lambda _: 1 / 0, None))
    assert solve(solver, POISSON, rows)[1]


def ctrl_c_on_one_rank_ends_the_solve_on_all():
    rows = rows_of(EVEN)
    solver = build(POISSON, rows, method="block-jacobi", krylov="none")
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2 * (RANK == 1))
    with pytest.raises(KeyboardInterrupt if RANK == 1 else dgmg.InputError, match="^$|nterrupt"):
        solver.solve(rough(4096)[rows], tol=1e-300, max_iter=10**9)


def parts_of_the_world_solve_apart():
    part = WORLD.Split(RANK // 2)
    rows = slice(*[(0, 2048), (2048, 4096), (0, 4096)][RANK])
    solver = build(POISSON, rows, comm=part)
    part.Free()
    assert solver.solve(rough(4096)[rows])[1]
    assert solver.summary["ranks"] == [2, 2, 1][RANK]
    # Three ranks share this machine's cores.
    threads = max(1, len(os.sched_getaffinity(0)) // 3)
    details = build(POISSON, rows_of(EVEN)).summary["backend_details"]
    assert int(details.split()[0]) <= threads
    fails(lambda: build(POISSON, rows, comm=MPI.COMM_NULL), "MPI_COMM_NULL")


def a_device_that_fails_on_one_rank_ends_the_call_on_all():
    driver, rows = ctypes.CDLL("libcuda.so.1"), rows_of([0, 200, 512, 512])
    driver.cuSimCounter.restype = ctypes.c_int64
    solver = build(POISSON, rows)
    assert f"GPU {RANK % 2}" in solver.summary["backend_details"]
    assert solve(solver, POISSON, rows)[1]
    for call, passed in [(b"cuLaunchKernel", count) for count in (0, 9, 14, 31, 77)] + [
        (b"cuMemcpyDtoHAsync", 5),
        (b"cuEventSynchronize", 2),
    ]:
        if RANK == 1:
            driver.cuSimFail(call, passed)
        fails(lambda: solver.solve(rough(4096)[rows]), "^rank 1: CUDA failed", dgmg.ResourceError)
        solver.update(POISSON[rows])
    if RANK == 0:
        driver.cuSimFail(b"cuLaunchKernel", 20)
    fails(lambda: solver.update(POISSON[rows]), "^rank 0: CUDA failed", dgmg.ResourceError)
    # A device that is full during setup sends all ranks to the host.
    if RANK == 0:
        driver.cuSimFail(b"cuMemAlloc", 20)
    solver.update(POISSON[rows])
    assert any("do not fit" in note for note in solver.summary["notes"])
    assert solve(solver, POISSON, rows)[1]
    solver = None
    gc.collect()
    assert driver.cuSimCounter(b"live_bytes") == driver.cuSimCounter(b"leaked_bytes") == 0


def a_matrix_on_the_devices_stays_there():
    gpu, folder = Device(RANK % 2), Path(sys.argv[2])

    def placed(matrix, rows):
        """Rank 0 has blocks, rank 1 has entries in no order, and rank 2 has no rows."""
        own = matrix[rows].tobsr((size, size)) if RANK == 0 else matrix[rows]
        if RANK == 1:
            order = np.lexsort((rough(own.nnz), own.tocoo().row))
            own.indices, own.data = own.indices[order], own.data[order]
        return own if RANK == 2 else gpu.matrix(own)

    # The samples and the coarse levels of these small systems are a large share of them.
    for name, size, most in ("poisson", 15, 0.5), ("euler", 12, 1.2):
        matrix = sp.load_npz(folder / name / "A.npz").tocsr()
        count = matrix.shape[0] // size
        rows = rows_of([0, count // 2, count, count], size)
        given, before = placed(matrix, rows), gpu.counters()[1]
        solver = dgmg.Solver(given, size, comm=WORLD, backend="cuda")
        share = (gpu.counters()[1] - before) / (4 * matrix.nnz)
        assert not any("host" in note for note in solver.summary["notes"]), solver
        assert share < most, (name, share)
        reports = [
            solve(each, matrix, rows, tol=1e-3)[1]
            for each in (solver, build(matrix, rows, size, backend="cpu"))
        ]
        assert all(reports) and abs(reports[0].iterations - reports[1].iterations) <= 1
    solver.update(placed(2 * matrix, rows), "preconditioner")
    assert solve(solver, 2 * matrix, rows, tol=1e-3)[1]
    matrix.data[-1] = np.inf
    fails(lambda: solver.update(placed(matrix, rows)), r"^rank 1: entry \(.* is inf")


CHECKS = {
    "cpu": [
        any_shares_take_the_iterations_of_one_process,
        the_cycle_is_symmetric_and_the_same_when_matrix_free,
        every_option_that_is_not_refused_solves,
        blocks_maps_and_several_right_hand_sides,
        updates_keep_what_they_are_told_to,
        singular_systems,
        an_error_on_one_rank_ends_the_call_on_all,
        ctrl_c_on_one_rank_ends_the_solve_on_all,
        parts_of_the_world_solve_apart,
    ],
    "cuda": [
        a_device_that_fails_on_one_rank_ends_the_call_on_all,
        a_matrix_on_the_devices_stays_there,
    ],
}

for check in CHECKS[BACKEND]:
    check()
    if RANK == 0:
        print("passed", check.__name__, flush=True)
