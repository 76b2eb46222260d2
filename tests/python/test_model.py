"""`dgmg model`, with its files read by meshio and SciPy."""

import itertools
import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import scipy.sparse as sp
from conftest import ROOT
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

FORMS = [
    "".join(f) for f in itertools.product(("2.2", "4.1"), ("", "-binary"), ("", "-parametric"))
]


def cell_data(grid, name):
    return np.concatenate(grid.cell_data[name])


def centres(grid):
    return np.concatenate([grid.points[block.data].mean(axis=1) for block in grid.cells])


def signed_volumes(grid):
    """Exact for affine cells, in VTK's order of the corners."""
    edges = {"triangle": (1, 2), "quad": (1, 3), "tetra": (1, 2, 3), "hexahedron": (1, 3, 4)}
    # meshio turns a prism of VTK over.
    edges["wedge"] = (1, 2, 3)
    for block in grid.cells:
        corners = grid.points[block.data][..., : block.dim]
        share = {"triangle": 2, "tetra": 6, "wedge": 2}.get(block.type, 1)
        yield np.linalg.det(corners[:, edges[block.type]] - corners[:, :1]) / share


@pytest.mark.parametrize(
    ("mesh", "flags"), [("triangles", "--degree 3 --flux nipg"), ("tetrahedra-4.1", "--degree 2")]
)
def test_interior_penalty_agrees_with_ngsolve(dgmg, tmp_path, mesh, flags):
    groups = "--coefficient sand=50 --coefficient 7=0.1"
    dgmg(
        f"model checkerboard --mesh meshes/{mesh}.msh {flags} {groups} --tol 1e-12 --export . -o x.npy"
    )
    # The source is one, so b·x over an element is the integral of the solution there.
    expected = json.loads((tmp_path / "meshes/ngsolve.json").read_text())[mesh]
    terms = np.load(tmp_path / "b.npy") * np.load(tmp_path / "x.npy")
    np.testing.assert_allclose(terms.reshape(len(expected), -1).sum(axis=1), expected, rtol=1e-9)


@pytest.mark.parametrize(
    "mesh", [f"{m}-{f}" for m in ("mixed", "tetrahedra") for f in FORMS] + ["hexahedra"]
)
@pytest.mark.parametrize("flux", ["sipg", "ldg"])
def test_groups_select_conditions_and_coefficients(dgmg, tmp_path, mesh, flux):
    """A unit flux through two layers: the solution is piecewise linear, and so exact."""
    groups = "--dirichlet inlet=2 --neumann 9=1 --coefficient sand=4"
    line = f"model lognormal --mesh meshes/{mesh}.msh --flux {flux} --tol 1e-12 --vtu u.vtu"
    dgmg(line, "--coefficient", "whole domain=0.5", *groups.split())
    grid = meshio.read(tmp_path / "u.vtu")
    x = grid.points[:, 0]
    expected = 2 + np.minimum(x, 0.5) / 4 + np.maximum(x - 0.5, 0) / 0.5
    np.testing.assert_allclose(grid.point_data["u"], expected, rtol=1e-9)
    assert (np.concatenate(list(signed_volumes(grid))) > 0).all()
    assert len(grid.cells) > 1 or not mesh.startswith("mixed")


@pytest.mark.parametrize("shape", ["tri", "quad", "tet", "hex", "prism"])
def test_the_vtu_holds_the_field_and_connected_aggregates(dgmg, tmp_path, shape):
    dim, cells = (2, 16) if shape in ("tri", "quad") else (3, 6)
    report = dgmg(
        f"model poisson --shape {shape} --cells {cells} --degree 3 --vtu u.vtu --export .",
        "--method=asa",
    )
    grid = meshio.read(tmp_path / "u.vtu")
    volumes = np.concatenate(list(signed_volumes(grid)))
    assert (volumes > 0).all() and volumes.sum() == pytest.approx(2**dim)
    exact = np.expm1(np.sin(np.pi * grid.points[:, :dim]).prod(axis=1))
    assert abs(grid.point_data["u"] - exact).max() < 0.1

    faces, count = np.load(tmp_path / "graph.npy"), report["levels"][0]["blocks"]
    for depth, level in enumerate(report["levels"][1:], 1):
        labels = np.zeros(count)
        labels[cell_data(grid, "element")] = cell_data(grid, f"aggregate_{depth}")
        inner = faces[labels[faces[:, 0]] == labels[faces[:, 1]]]
        graph = sp.coo_array((np.ones(len(inner)), inner.T), shape=(count, count))
        assert connected_components(graph, directed=False)[0] == len(set(labels)) == level["blocks"]
    assert len(report["levels"]) > 1


def test_an_export_solves_in_scipy_and_in_dgmg(dgmg, tmp_path):
    first = dgmg(
        "model convection-diffusion --mesh meshes/no-groups-0.1.msh --degree 2 --export e/f -o x.npy"
    )
    matrix, b = sp.load_npz(tmp_path / "e/f/A.npz"), np.load(tmp_path / "e/f/b.npy")
    np.testing.assert_allclose(spsolve(matrix, b), np.load(tmp_path / "x.npy"), atol=1e-6)
    again = dgmg(
        "solve e/f/A.npz --rhs e/f/b.npy --blocks e/f/blocks.npy --graph e/f/graph.npy --dim 2"
    )
    assert (again["levels"], again["iterations"]) == (first["levels"], first["iterations"])
    assert matrix.nnz == first["levels"][0]["nonzeros"]


def test_transport_casts_a_shadow(dgmg, tmp_path):
    dgmg("model transport --dim 2 --cells 16 --angle 0 --inflow left=3 --vtu u.vtu --tol 1e-12")
    grid = meshio.read(tmp_path / "u.vtu")
    (x, y, _), u = centres(grid).T, grid.point_data["u"][grid.cells[0].data].mean(axis=1)
    band = abs(y - 0.5) < 0.25
    assert set(cell_data(grid, "absorption")[band & (abs(x - 0.5) < 0.25)]) == {1e4}
    np.testing.assert_allclose(u, np.where(band & (x > 0.25), 0, 3 * np.exp(-1e-4 * x)), atol=0.005)


def test_the_media_are_those_of_the_paper(dgmg, tmp_path):
    def medium(line):
        dgmg(f"model {line} --vtu u.vtu")
        grid = meshio.read(tmp_path / "u.vtu")
        return cell_data(grid, "diffusion"), grid

    k = medium("checkerboard --cells 8")[0].reshape(8, 8, 8)
    assert (k == np.tile([[[20, 0.002], [0.2, 2000]], [[1000, 0.001], [0.1, 10]]], (4, 4, 4))).all()

    k, grid = medium("lognormal --dim 2 --cells 128")
    logs = np.log(k).reshape(128, 128)
    assert logs.var() == pytest.approx(8, rel=0.2)
    assert np.corrcoef(logs[:, 4:].flat, logs[:, :-4].flat)[0, 1] == pytest.approx(
        1 / np.e, abs=0.08
    )
    for side, value in ((0, 1), (1, 0)):
        assert np.median(grid.point_data["u"][grid.points[:, 0] == side]) == pytest.approx(
            value, abs=1e-3
        )

    high = k > k.mean()
    clipped = medium("clipped-lognormal --dim 2 --cells 128")[0]
    np.testing.assert_allclose(clipped, np.where(high, k[high].mean(), k[~high].mean()))
    assert (medium("lognormal --dim 2 --cells 128 --field-seed 1")[0] != k).all()


def test_the_plot_has_a_point_for_each_residual(dgmg, tmp_path):
    report = dgmg(f"solve {ROOT}/examples/data/poisson.npz --plot p.svg --max-iter 3", code=1)
    line = ElementTree.parse(tmp_path / "p.svg").find("{*}polyline").get("points")
    heights = [float(point.split(",")[1]) for point in line.split()]
    assert np.corrcoef(heights, np.log(report["residual_history"]))[0, 1] < -0.9999


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("poisson --mesh meshes/second-order.msh --refine 1", "neither curved nor periodic"),
        ("poisson --mesh meshes/prisms.msh --refine 1", "triangles or tetrahedra"),
        ("poisson --mesh meshes/ngsolve.json", "no Gmsh mesh"),
        ("poisson --mesh /dev/null", "no Gmsh mesh"),
        ("poisson --mesh meshes/triangles.msh --dirichlet top", '"inlet" (2), "outlet" (9)'),
        ("poisson --mesh meshes/triangles.msh --coefficient sand=-1", "coefficient"),
        ("poisson --mesh meshes/triangles.msh --dim 3", "which is 2D"),
        ("poisson --peclet 3", "--peclet does not apply"),
        ("poisson --flux baumann-oden", "unstable at degree 1"),
        ("poisson --refine 1", "triangles or tetrahedra"),
        ("disc --refine 14", "at most"),
        ("disc --degree 2", "--degree does not apply"),
        ("transport --scheme continuous", "needs --scheme dg"),
        ("transport --flow vortex", "needs diffusion"),
        ("stretched-cube --stretch 1,0", "--stretch is 0"),
        ("perturbed-cube --cells 1", "every vertex"),
        ("poisson --degree 9", "1..=8"),
        ("poisson --cells 60000", "at most"),
        ("poisson --vtu u.png", "must be .vtu"),
        ("lognormal --neumann left --neumann right", "whole boundary is Neumann"),
        ("convection-diffusion --peclet nan", "--peclet is NaN"),
    ],
)
def test_bad_input_is_named(dgmg, line, message):
    assert message in dgmg(f"model {line}", code=2)


@pytest.mark.parametrize("form", FORMS)
def test_a_mesh_that_is_cut_short_is_refused(dgmg, tmp_path, form):
    whole = (tmp_path / f"meshes/mixed-{form}.msh").read_bytes()
    for length in range(0, len(whole) - 2, 211):
        (tmp_path / "cut.msh").write_bytes(whole[:length])
        assert "cut.msh: " in dgmg("model poisson --mesh cut.msh", code=2)
