"""The Jacobians of flows, saddle points, indefinite systems, and the last resort."""

import json
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import boxes
import dgmg as dgmg_package
import numpy as np
import pytest
import scipy.sparse as sp
from boxes import Line, diffusion, graded, twice, uniform
from conftest import BUILT, run


@cache
def model(line):
    with TemporaryDirectory() as folder:
        run(BUILT / "dgmg", "model", *line.split(), "--backend", "cpu", "--export", folder)
        return sp.load_npz(Path(folder, "A.npz")).tocsr(), int(np.load(f"{folder}/blocks.npy")[0])


def euler():
    return model("euler --shape tri --cells 9 --degree 2 --flow wave")


def stokes():
    return model("stokes --shape tri --cells 9")


def with_row_of_identity(matrix, size, row=0):
    kept = np.arange(matrix.shape[0]) != row
    return sp.diags(1.0 * kept) @ matrix + sp.diags(1.0 * ~kept), size


# Each with the method that the default takes for it, and the most iterations.
SYSTEMS = {
    "euler": (euler, "discontinuous", 30),
    "euler-3d": (lambda: model("euler --shape tet --cells 3 --mach 0.6"), "discontinuous", 40),
    "cavity": (
        lambda: model(
            "convection-diffusion --shape tri --cells 14 --degree 3 --flow vortex --peclet 1000"
            " --flux sipg"
        ),
        "discontinuous",
        25,
    ),
    "stokes": (stokes, "vertex", 60),
    "first-order": (lambda: boxes.first_order(*twice(uniform(12), 2)), "vertex", 30),
    "first-order-signed": (lambda: boxes.first_order(*twice(uniform(12), 2), -1), "vertex", 30),
    "oscillating": (lambda: boxes.oscillating(*twice(uniform(12), 2), 50), "vertex", 30),
    "radau": (lambda: boxes.radau(*twice(uniform(12), 2), 0.1), "vertex", 30),
    "mean-zero": (lambda: boxes.mean_zero(*twice(uniform(14), 2, dirichlet=False)), "vertex", 30),
}

OTHERS = {
    "curl-curl": lambda: boxes.curl_curl(*twice(uniform(12), 2)),
    "helmholtz": lambda: boxes.helmholtz(*twice(uniform(16), 3), waves=2),
    "periodic": lambda: boxes.periodic_step(Line(uniform(12), 3), 0.3),
    "pinned": lambda: with_row_of_identity(*diffusion(*twice(graded(14, 1), 2, 3, False))),
    "strip": lambda: diffusion(Line(uniform(400), 1), Line(uniform(1, 1 / 400), 1, 3, False)),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("where", ["cuda", "ranks"])
def test_few_iterations_on_every_machine(solve, request, name, where):
    system, method, most = SYSTEMS[name]
    alone = solve(system())
    assert alone["method"] == method and alone["iterations"] <= most, alone["notes"]
    assert not any("stalled" in note for note in alone["notes"])
    if where == "cuda":
        request.getfixturevalue("simulator")
    other = solve(system(), "", *(["cuda"] if where == "cuda" else ["cpu", 3]))
    assert other["method"] == method, other["notes"]
    assert other["iterations"] <= 1.3 * alone["iterations"] + 2, other["notes"]


@pytest.mark.parametrize("name", OTHERS)
def test_no_direct_solve_is_needed(solve, name):
    report = solve(OTHERS[name](), "--tol 1e-11")
    assert report["method"] != "direct" and report["error"] < 1e-5, report["notes"]


def test_a_pinned_pressure_is_still_a_saddle_point(solve):
    report = solve(with_row_of_identity(*stokes(), row=12))
    assert "leaves out 486 constraints" in report["notes"][-1] and report["iterations"] <= 100


@pytest.mark.parametrize("basis", ["nodal", "orthogonal"])
@pytest.mark.parametrize("interleaved", [False, True])
def test_the_fields_of_a_jacobian_are_found(solve, basis, interleaved):
    matrix, size = model(f"euler --shape quad --cells 8 --degree 2 --basis {basis}")
    order = np.arange(matrix.shape[0]).reshape(-1, 4, size // 4)
    order = (order.swapaxes(1, 2) if interleaved else order).ravel()
    report = solve((matrix[order][:, order], size))
    assert "4 fields" in report["notes"][0] and "quadrilaterals" in report["notes"][0]
    assert report["levels"][1]["max_block_size"] == 4 * 4


def test_a_count_of_fields_is_obeyed(solve):
    report = solve(model("euler --shape tri --cells 12"), "--method discontinuous --fields 2")
    assert report["levels"][1]["max_block_size"] == 2


def test_a_cycle_on_a_jacobian_is_a_few_kernels(solve, simulator, tmp_path):
    system = model("euler --shape tri --cells 20 --flow wave")
    solve(system, "", "cuda", CUDA_SIM_REPORT=str(tmp_path / "counters"))
    counters = json.loads((tmp_path / "counters").read_text())
    assert 0 < counters["graph_nodes"] <= 60 * counters["graph_launches"]
    assert "block_substitute_32_f32" in counters["kernels"]


@pytest.mark.parametrize("name", ["euler", "stokes", "first-order"])
@pytest.mark.parametrize("keep", ["preconditioner", "coarse-spaces"])
def test_an_update_keeps_the_levels(name, keep):
    matrix, size = SYSTEMS[name][0]()
    solver = dgmg_package.Solver(matrix, block_size=size, backend="cpu")
    rhs = matrix @ np.sin(np.arange(matrix.shape[0]) ** 2.0)
    levels, before = solver.summary["levels"], solver.solve(rhs)[1]
    solver.update(4 * matrix, keep=keep)
    x, after = solver.solve(rhs)
    assert solver.summary["levels"] == levels and after.iterations <= before.iterations + 2
    assert np.linalg.norm(rhs - 4 * (matrix @ x)) <= 1.01e-8 * np.linalg.norm(rhs)


@pytest.mark.parametrize(
    ("name", "flags"),
    [("euler", ""), ("stokes", ""), ("first-order", ""), ("mean-zero", "--method direct")],
)
def test_a_saved_setup_is_the_same(solve, name, flags):
    saved = solve(SYSTEMS[name][0](), f"--save-setup setup {flags}")
    loaded = solve(SYSTEMS[name][0](), "--load-setup setup")
    assert loaded["levels"] == saved["levels"]
    assert abs(loaded["iterations"] - saved["iterations"]) <= 1


def shuffled_rows():
    """Nothing is left of the diagonal blocks."""
    matrix, size = diffusion(*twice(uniform(14), 1))
    return matrix[np.random.default_rng(0).permutation(matrix.shape[0])], size


@pytest.mark.parametrize(("backend", "ranks"), [("cpu", 1), ("cuda", 1), ("cpu", 3)])
def test_the_last_resort_needs_no_diagonal(solve, request, backend, ranks):
    if backend == "cuda":
        request.getfixturevalue("simulator")
    report = solve(shuffled_rows(), "", backend, ranks)
    assert report["method"] == "direct" and report["error"] < 1e-5
    assert any("direct" in note for note in report["notes"])


def test_too_small_a_penalty_is_solved_and_told(solve):
    report = solve(diffusion(*twice(uniform(16), 2, penalty=0.2)), "--tol 1e-11")
    assert report["error"] < 1e-5 and any("penalty" in note for note in report["notes"])


def test_a_hopeless_solve_stops_early_and_says_what_was_tried(dgmg, tmp_path):
    lines = [Line(uniform(10), 1)] * 3
    matrix, size = diffusion(*lines)
    sp.save_npz(tmp_path / "A.npz", matrix - 3000 * boxes.mass(*lines), compressed=False)
    np.save(tmp_path / "b.npy", np.sin(np.arange(8000.0) ** 2))
    line = f"solve A.npz --rhs b.npy --block-size {size}"
    report = dgmg(f"{line} --memory-limit 60MB", code=1)
    assert report["status"] == "stagnated" and report["iterations"] < 500
    assert any("direct" in note and "needs" in note for note in report["notes"])


def test_gmres_lengthens_its_restart():
    """A cyclic shift of 40 unknowns needs a Krylov space of that size."""
    shift = np.roll(np.eye(40), 1, axis=0)
    matrix = sp.kron(sp.eye(20), 1e-3 * np.eye(40) + shift).tocsr()
    solver = dgmg_package.Solver(matrix, block_size=1, method="block-jacobi", backend="cpu")
    report = solver.solve(np.tile(np.eye(40)[0], 20))[1]
    assert report.converged and "restart to 60" in solver.summary["notes"][-1]
