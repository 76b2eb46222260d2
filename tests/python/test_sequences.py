"""Initial guesses from recent solutions, and batches of right-hand sides."""

import boxes
import dgmg
import numpy as np
import pytest
import scipy.sparse as sp
from conftest import ROOT
from device import Device

POISSON = sp.load_npz(ROOT / "examples/data/poisson.npz").tocsr()
CONVECTION = sp.load_npz(ROOT / "tests/data/convection.npz").tocsr()
MIXED = sp.load_npz(ROOT / "tests/data/mixed.npz").tocsr()
MIXED_SIZES = np.loadtxt(ROOT / "tests/data/mixed-blocks.txt", int)


def rough(rows, count):
    return np.sin(np.arange(rows * count, dtype=float) ** 2).reshape(count, rows).T


def residuals(matrix, x, b):
    return np.linalg.norm(b - matrix @ x, axis=0) / np.linalg.norm(b, axis=0)


def moving(rows, step):
    return np.exp(-(((np.linspace(0, 1, rows) - 0.3 - 0.005 * step) / 0.2) ** 2))


@pytest.mark.parametrize(("matrix", "size"), [(POISSON, 8), (CONVECTION, 6)])
@pytest.mark.parametrize("has_guess", [False, True])
def test_recent_solutions_save_most_iterations(matrix, size, has_guess):
    totals = []
    for history in 0, 8:
        solver, x = dgmg.Solver(matrix, size, backend="cpu", history=history), None
        totals.append(0)
        for step in range(60):
            b = 2.0**step * moving(matrix.shape[0], step)
            x, report = solver.solve(b, 2 * x if step and (has_guess or not history) else None)
            assert report and residuals(matrix, x, b) <= 1e-8
            totals[-1] += report.iterations
    assert totals[1] <= 0.4 * totals[0], totals


def test_the_history_holds_so_many_solutions_until_an_update():
    solver, b = dgmg.Solver(POISSON, 8, backend="cpu", history=3), rough(4096, 4)
    solver.solve(b, tol=1e-10)
    assert solver.solve(b[:, 1:] @ [1, -2, 3])[1].iterations == 0
    assert solver.solve(b[:, 0], max_iter=0)[1].relative_residual > 0.9
    # A guess of the caller's counts among them, and a failed solve reports what it returns.
    good = sp.linalg.spsolve(POISSON.tocsc(), b[:, 0])
    assert solver.solve(b[:, 0], good)[1].iterations == 0
    x, report = solver.solve(b[:, 3] + b[:, 1], max_iter=1)
    assert report.relative_residual == pytest.approx(residuals(POISSON, x, b[:, 3] + b[:, 1]))
    solver.update(2 * POISSON, "preconditioner")
    assert solver.solve(b[:, 3])[1].residual_history[0] == 1


@pytest.mark.parametrize(
    ("matrix", "size", "options"),
    [
        (POISSON, 8, {}),
        (POISSON, 8, {"method": "asa"}),
        (POISSON, 8, {"method": "asa", "smoother": "ilu", "krylov": "bicgstab"}),
        (POISSON, 8, {"precision": "f64", "cycle": "w", "coarsest_rows": 50}),
        (POISSON, 1, {}),
        (CONVECTION, 6, {}),
        (CONVECTION, 6, {"method": "discontinuous"}),
        (MIXED, MIXED_SIZES, {}),
        (*boxes.diffusion(*[boxes.Line(boxes.uniform(4), 3)] * 3), {}),
        (*boxes.diffusion(*[boxes.Line(boxes.graded(4, 0.5), 4)] * 3), {}),
    ],
)
def test_a_batch_takes_the_iterations_of_one(matrix, size, options):
    solver = dgmg.Solver(matrix, size, backend="cpu", **options)
    b = rough(matrix.shape[0], 13) * 10.0 ** np.arange(-60, 70, 10)
    alone, before = solver.solve(b[:, 0])[1], solver.summary["memory_bytes"]
    x, reports = solver.solve(b)
    assert solver.summary["memory_bytes"] > before
    true = residuals(matrix, x, b)
    assert all(reports) and max(true) <= 1e-8
    for report, residual in zip(reports, true, strict=True):
        assert report.relative_residual == pytest.approx(residual, rel=1e-3)
        assert len(report.residual_history) == report.iterations + 1
        assert report.iterations <= 1.3 * alone.iterations + 2


def test_a_batch_respects_guesses_limits_and_errors():
    solver, b = dgmg.Solver(POISSON, 8, backend="cpu"), rough(4096, 8).copy("F")
    guess = solver.solve(b, tol=1e-3)[0]
    b[:, 2], guess[:, 5] = 0, solver.solve(b[:, 5])[0]
    x, reports = solver.solve(b, guess)
    assert all(reports) and not x[:, 2].any() and np.array_equal(x[:, 5], guess[:, 5])
    assert [report.iterations > 0 for report in reports] == [k not in (2, 5) for k in range(8)]
    assert reports[0].residual_history[0] == pytest.approx(residuals(POISSON, guess, b + 1e-300)[0])
    assert [report.iterations for report in solver.solve(b[:, 3:], max_iter=3)[1]] == [3] * 5
    b[7, 6] = np.nan
    with pytest.raises(dgmg.InputError, match="side 6: entry 7"):
        solver.solve(b)
    limit = dgmg.Solver(POISSON, 8, backend="cpu").summary["memory_bytes"] + 10**5
    limited = dgmg.Solver(POISSON, 8, backend="cpu", memory_limit=limit)
    assert all(limited.solve(b[:, :6])[1]) and limited.summary["memory_bytes"] <= limit


def test_a_batch_that_fails_leaves_each_column_as_if_alone():
    solver, b = dgmg.Solver(POISSON, 8, backend="cpu"), rough(4096, 5)
    x = solver.solve(b, max_iter=4)[0]
    assert np.array_equal(x[:, 2], solver.solve(b[:, 2], max_iter=4)[0])
    out = np.zeros((4096, 5), order="F")
    with pytest.raises(dgmg.InputError, match="side 2: the solution is outside the range"):
        dgmg.Solver(1e-20 * POISSON, 8, backend="cpu").solve(b * [1, 1, 1e300, 1, 1], out=out)
    assert np.isfinite(out).all()


def test_both_on_the_device(simulator):
    gpu, (matrix, size) = Device(), boxes.diffusion(*boxes.twice(boxes.uniform(10), 2))
    b, solver = rough(900, 5).copy("F"), dgmg.Solver(matrix, size, backend="cuda", coarsest_rows=30)
    alone, before = solver.solve(b[:, 0])[1], solver.summary["memory_bytes"]
    x, reports = solver.solve(gpu.array(b), out=gpu.array(b))
    assert max(residuals(matrix, gpu.get(x), b)) <= 1e-8 and solver.summary["memory_bytes"] > before
    assert all(report.iterations <= alone.iterations + 2 for report in reports)

    solver = dgmg.Solver(matrix, size, backend="cuda", history=2)
    solver.solve(b[:, :3], tol=1e-10)
    given, moved = gpu.array(b[:, 1] - b[:, 2]), gpu.counters()[1]
    assert solver.solve(given, out=gpu.array(b[:, 0]))[1].iterations == 0
    assert gpu.counters()[1] - moved < 900 and gpu.counters()[3] == 0
