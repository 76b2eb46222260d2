"""Blocks that repeat, face blocks in tiles, and operators whose matrix never exists."""

import re
import subprocess

import boxes
import dgmg
import numpy as np
import pytest
import scipy.sparse as sp
from conftest import BUILT, run
from device import Device
from scipy.sparse.linalg import aslinearoperator


def rough(*shape):
    return np.sin(np.arange(np.prod(shape), dtype=float) ** 2).reshape(shape, order="F")


def model(folder, line):
    run(BUILT / "dgmg", "model", *line.split(), "--backend", "cpu", "--export", folder)
    return sp.load_npz(folder / "A.npz").tocsr(), int(np.load(folder / "blocks.npy")[0])


def varied(matrix, size):
    """A matrix with the same convergence, in which no two blocks are equal."""
    scale = sp.diags(np.repeat(1 + 1e-7 * rough(matrix.shape[0] // size), size))
    return (scale @ matrix @ scale).tocsr()


def solved(matrix, size, **parameters):
    solver, b = dgmg.Solver(matrix, size, backend="cpu", **parameters), rough(matrix.shape[0])
    x, report = solver.solve(b)
    true = np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)
    assert report and true == pytest.approx(report.relative_residual, rel=1e-3)
    return solver, report


@pytest.mark.parametrize(
    "line",
    [
        "poisson --cells 8",
        "poisson --cells 6 --degree 3",
        "poisson --cells 10 --degree 2 --basis orthogonal",
        "poisson --cells 6 --degree 2 --flux ldg",
        "poisson --shape tri --cells 14 --degree 7",
        "convection-diffusion --shape quad --cells 24 --degree 2 --peclet 10",
    ],
)
@pytest.mark.parametrize("precision", ["f32", "f64"])
def test_compressed_blocks_give_the_same_cycle(tmp_path, line, precision):
    matrix, size = model(tmp_path, line)
    fixed = {"method": "vertex", "smoother": "gauss-seidel", "coarse_degree": 1}
    fixed |= {"precision": precision, "sweep_order": "natural"}
    (shared, _), (own, _) = (solved(each, size, **fixed) for each in (matrix, varied(matrix, size)))
    r = rough(matrix.shape[0], 1)[:, 0]
    z, expected = shared.precondition(r), own.precondition(r)
    assert np.linalg.norm(z - expected) < 1e-2 * np.linalg.norm(expected)
    assert shared.summary["memory_bytes"] < 0.9 * own.summary["memory_bytes"]
    # Sweeps alone are a formula, whose triangles come from the tiles.
    rows, columns = (np.array(index) // size for index in matrix.nonzero())
    for each in matrix, varied(matrix, size):
        options = fixed | {"method": "gauss-seidel", "coarse_degree": None, "krylov": "gmres"}
        sweep = dgmg.Solver(each, size, backend="cpu", pre_sweeps=1, post_sweeps=0, **options)
        if "convection" not in line and "tri" not in line:
            lower = each.multiply(sp.csr_matrix((rows >= columns, matrix.nonzero())))
            assert np.linalg.norm(lower @ sweep.precondition(r) - r) < 1e-3 * np.linalg.norm(r)


def test_tiles_take_less_memory_than_whole_blocks(tmp_path):
    matrix, size = model(tmp_path, "poisson --cells 5 --degree 3")
    matrix = varied(matrix, size)
    solver = solved(matrix, size, smoother="gauss-seidel", coarse_degree=1)[0]
    whole = 4 * matrix.tobsr((size, size)).nnz
    assert solver.summary["memory_bytes"] - 12 * matrix.nnz < 0.7 * whole


def test_the_residual_is_that_of_the_users_matrix_if_blocks_are_only_nearly_equal(tmp_path):
    matrix, size = model(tmp_path, "poisson --shape quad --cells 32 --degree 2")
    exact = solved(matrix, size)[0].summary["memory_bytes"]
    matrix.data *= 1 + 2e-13 * rough(matrix.nnz)
    solver, b = dgmg.Solver(matrix, size, backend="cpu"), np.ones(matrix.shape[0])
    assert 12 * matrix.nnz < solver.summary["memory_bytes"] - exact < 14 * matrix.nnz
    x, report = solver.solve(b, tol=1e-10)
    assert report and np.linalg.norm(b - matrix @ x) <= 1.05e-10 * np.linalg.norm(b)


@pytest.mark.parametrize("line", ["--cells 24 --degree 2", "--cells 16 --degree 5"])
@pytest.mark.parametrize("has_equal_blocks", [True, False])
def test_a_huge_penalty_for_boundary_values_hides_no_entry(tmp_path, line, has_equal_blocks):
    matrix, size = model(tmp_path, f"poisson --shape quad {line}")
    matrix, side = matrix if has_equal_blocks else varied(matrix, size), round(size**0.5)
    usual, is_fixed = solved(matrix, size)[1].iterations, np.zeros(matrix.shape[0])
    is_fixed.reshape(-1, side, side)[: int(line.split()[1]), 0] = 1
    matrix = (matrix + sp.diags(1e30 * is_fixed)).tocsr()
    assert solved(matrix, size)[1].iterations <= usual + 3
    sweeps = dgmg.Solver(matrix, size, backend="cpu", method="gauss-seidel", precision="f64")
    u, v = rough(matrix.shape[0], 2).T
    assert u @ sweeps.precondition(v) == pytest.approx(v @ sweeps.precondition(u), rel=1e-8)


def test_a_compressed_matrix_can_be_saved_and_updated(tmp_path):
    matrix, size = model(tmp_path, "poisson --cells 8 --degree 2")
    solver, report = solved(matrix, size)
    solver.save(tmp_path / "setup")
    assert solved(matrix, size, setup=tmp_path / "setup")[1].iterations == report.iterations
    for keep in "preconditioner", "coarse-spaces":
        for new in varied(matrix, size), 2 * matrix:
            solver.update(new, keep)
            x, again = solver.solve(rough(matrix.shape[0]))
            assert again.iterations <= report.iterations + 1
            np.testing.assert_allclose(new @ x, rough(matrix.shape[0]), atol=1e-6)


def test_the_gpu_reads_equal_panels_once(simulator):
    line = "model poisson --shape quad --cells 30 --degree 3 --backend cuda --tol 0.9 -v"
    line += " --smoother gauss-seidel --coarse-degree 1"
    done = subprocess.run([BUILT / "dgmg", *line.split()], capture_output=True, text=True)
    counts = re.findall(r"reads (\d+) of 900 panels", done.stderr)
    assert done.returncode == 0 and counts and max(map(int, counts)) < 100, done.stderr


def pairs(matrix, size):
    return np.unique(np.transpose(matrix.nonzero()) // size, axis=0)


def test_a_kept_preconditioner_serves_an_operator_that_has_grown():
    matrix, size = boxes.diffusion(*boxes.twice(boxes.uniform(16), 2))
    solver = dgmg.Solver(aslinearoperator(matrix), size, graph=pairs(matrix, size))
    first = solver.solve(rough(matrix.shape[0]))[1].iterations
    for growth in 1.0, 1.2, 1.4:
        solver.update(aslinearoperator(growth * matrix), "preconditioner")
        assert solver.solve(rough(matrix.shape[0]), max_iter=2 * first)[1]


@pytest.mark.parametrize(
    ("system", "is_whole"),
    [
        (lambda _: boxes.diffusion(*[boxes.Line(boxes.graded(7, 0.5), 3)] * 3), False),
        (lambda _: boxes.diffusion(*boxes.twice(boxes.uniform(28), 4)), False),
        (lambda folder: model(folder, "poisson --shape tet --cells 6 --degree 3"), False),
        (lambda folder: model(folder, "poisson --cells 8 --degree 2 --flux ldg"), None),
    ],
)
def test_an_operator_gets_the_default_method(tmp_path, system, is_whole):
    matrix, size = system(tmp_path)
    stored = solved(
        matrix, size, method="vertex", smoother="chebyshev", pre_sweeps=2, coarse_degree=1
    )
    solver = dgmg.Solver(aslinearoperator(matrix), size, graph=pairs(matrix, size))
    summary, b = solver.summary, rough(matrix.shape[0])
    x, report = solver.solve(b)
    assert report and np.linalg.norm(b - matrix @ x) <= 1e-8 * np.linalg.norm(b)
    assert summary["method"] == "vertex" and abs(report.iterations - stored[1].iterations) <= 3
    assert is_whole in (None, any("whole matrix" in note for note in summary["notes"]))
    assert summary["memory_bytes"] < (4 * size + 300) * matrix.shape[0]
    assert summary["levels"][0]["nonzeros"] == matrix.nnz
    solver.update(aslinearoperator(2 * matrix))
    assert abs(solver.solve(b)[1].iterations - report.iterations) <= 1


def test_an_operator_passes_on_its_exceptions_and_is_checked():
    matrix, size = boxes.diffusion(*boxes.twice(boxes.uniform(28), 4))
    rows, coupled = matrix.shape[0], pairs(matrix, size)
    with pytest.raises(ZeroDivisionError):
        dgmg.Solver(dgmg.Operator(rows, lambda _: 1 / 0), size, graph=coupled)
    with pytest.raises(dgmg.InputError, match="the product has the shape"):
        dgmg.Solver(dgmg.Operator(rows, lambda x: x[1:]), size, graph=coupled)
    with pytest.raises(dgmg.InputError, match="does not fit its graph"):
        dgmg.Solver(aslinearoperator(matrix), size, graph=coupled[coupled.sum(1) != 601])


def test_an_operator_on_the_device(simulator):
    gpu, (matrix, size) = Device(), boxes.diffusion(*boxes.twice(boxes.uniform(9), 2))

    def product(x, y):
        facts, result = y.__cuda_array_interface__, matrix @ gpu.get(x)
        words = facts["data"][0], result.ctypes.data, result.nbytes, facts["stream"]
        gpu.call("cuMemcpyHtoDAsync_v2", *words)

    operator = dgmg.Operator(matrix.shape[0], product, on_device=True)
    solver, b = dgmg.Solver(operator, size, graph=pairs(matrix, size)), rough(matrix.shape[0])
    assert (solver.summary["backend"], solver.summary["precision"]) == ("cuda", "f32")
    assert np.linalg.norm(b - matrix @ solver.solve(b)[0]) <= 1e-8 * np.linalg.norm(b)
