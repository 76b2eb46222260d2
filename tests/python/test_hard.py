"""High degrees, large penalties, stretched cells, elasticity, strong forms and trace systems."""

import dgmg as dgmg_package
import numpy as np
import pytest
from boxes import Line, diffusion, elasticity, graded, strong_form, traces, twice, uniform

SYSTEMS = {
    "degree": lambda: diffusion(*twice(uniform(7), 7)),
    "penalty": lambda: diffusion(*twice(uniform(16), 3, penalty=100)),
    "layer": lambda: diffusion(Line(uniform(18), 2), Line(graded(18, 4.5), 2)),
    "shell": lambda: diffusion(*twice(uniform(9), 1), Line(uniform(6, 1e-3), 1, dirichlet=False)),
    "channel": lambda: diffusion(
        *twice(uniform(5, 3), 2, dirichlet=False), Line(graded(8, 3), 2, dirichlet=False)
    ),
    "rubber": lambda: elasticity(*twice(uniform(13), 2), 0.499),
    "strong": lambda: strong_form(*twice(graded(14, 1), 3), is_diagonal=True),
    "strong-blocks": lambda: strong_form(*twice(graded(14, 1), 3), is_diagonal=False),
    "traces": lambda: traces(24, 2),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("where", ["cuda", "ranks"])
def test_few_iterations_on_every_machine(solve, request, name, where):
    system = SYSTEMS[name]()
    alone = solve(system, "--solves 100")
    assert alone["method"] == "vertex" and alone["iterations"] <= 25, alone["notes"]
    assert not any("stalled" in note for note in alone["notes"])
    if where == "cuda":
        request.getfixturevalue("simulator")
    other = solve(system, "--solves 100", *(["cuda"] if where == "cuda" else ["cpu", 3]))
    assert other["iterations"] <= 1.3 * alone["iterations"] + 2, other["notes"]


@pytest.mark.parametrize("smoother", ["lines", "face-patches", "edge-patches", "vertex-patches"])
def test_patches_between_ranks_on_the_device(solve, simulator, smoother):
    system = diffusion(*twice(uniform(5), 1), Line(graded(7, 2), 1))
    flags = f"--method vertex --smoother {smoother}"
    alone, spread = solve(system, flags), solve(system, flags, "cuda", 3)
    assert spread["levels"][0]["smoother"] == smoother
    assert spread["iterations"] <= 1.3 * alone["iterations"] + 2


def test_each_remedy_cures_its_cause(solve):
    def iterations(name, smoother, degree):
        flags = f"--method vertex --smoother {smoother} --coarse-degree {degree}"
        return solve(SYSTEMS[name](), flags)["iterations"]

    assert 3 * iterations("layer", "lines", 1) < iterations("layer", "gauss-seidel", 1)
    assert 3 * iterations("penalty", "vertex-patches", 1) < iterations("penalty", "gauss-seidel", 1)
    assert iterations("rubber", "vertex-patches", 2) < iterations("rubber", "vertex-patches", 1)


@pytest.mark.parametrize("name", ["strong", "strong-blocks"])
def test_a_strong_form_takes_about_the_iterations_of_the_weak_one(solve, name):
    flags = "--method vertex --smoother gauss-seidel --coarse-degree 2 --krylov gmres"
    weak, strong = solve(diffusion(*twice(graded(14, 1), 3)), flags), solve(SYSTEMS[name](), flags)
    assert "makes it symmetric" in strong["notes"][-1]
    assert strong["iterations"] <= 1.3 * weak["iterations"]


def test_a_trace_system_gets_the_vertices_of_its_mesh(solve):
    report = solve(traces(24, 2))
    assert "the faces of quadrilaterals" in report["notes"][0]
    # No inner face touches a corner of the square.
    assert report["levels"][1]["rows"] == 25**2 - 4


@pytest.mark.parametrize("name", ["layer", "rubber", "strong-blocks", "traces"])
def test_a_saved_setup_is_the_same(solve, name):
    saved = solve(SYSTEMS[name](), "--solves 100 --save-setup setup")
    loaded = solve(SYSTEMS[name](), "--load-setup setup")
    assert loaded["levels"] == saved["levels"]
    assert loaded["residual_history"] == pytest.approx(saved["residual_history"], rel=1e-3)


def test_patches_give_way_to_a_memory_limit(solve):
    system = SYSTEMS["rubber"]()
    free = solve(system, "--solves 100")
    tight = solve(system, f"--solves 100 --memory-limit {free['memory_bytes'] - 1}")
    assert "patches" in free["levels"][0]["smoother"] and tight["method"] == "vertex"
    assert tight["memory_bytes"] < free["memory_bytes"]


def test_degree_2_is_refused_where_it_cannot_be_had(dgmg):
    told = dgmg("model poisson --dim 2 --degree 1 --coarse-degree 2", code=2)
    assert "coarse-degree 2 needs" in told


@pytest.mark.parametrize("name", ["layer", "rubber", "strong-blocks", "traces"])
def test_an_update_keeps_the_scheme(name):
    matrix, size = SYSTEMS[name]()
    solver = dgmg_package.Solver(matrix, block_size=size, solves=100, backend="cpu")
    rhs = np.sin(np.arange(matrix.shape[0]) ** 2.0)

    def shape():
        return [(level["rows"], level["smoother"]) for level in solver.summary["levels"]]

    levels, before = shape(), solver.solve(rhs)[1]
    solver.update(3 * matrix, keep="coarse-spaces")
    x, after = solver.solve(rhs)
    assert shape() == levels and abs(after.iterations - before.iterations) <= 2
    assert np.linalg.norm(rhs - 3 * (matrix @ x)) <= 1.01e-8 * np.linalg.norm(rhs)
