"""The methods on the model problems, through the command line and its files."""

import subprocess
import sys

import meshio
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import ROOT


def same_solve(first, again):
    sizes = [
        [(level["rows"], level["nonzeros"]) for level in report["levels"]]
        for report in (first, again)
    ]
    return sizes[0] == sizes[1] and first["iterations"] == again["iterations"]


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "mtx"])
def test_an_embedding_comes_from_a_file(dgmg, tmp_path, form):
    first = dgmg(
        "model poisson --dim 2 --cells 24 --degree 2 --basis orthogonal --method conforming --export ."
    )
    embedding, name = sp.load_npz(tmp_path / "embedding.npz"), "e.mtx" if form == "mtx" else "e.npz"
    if form == "mtx":
        scipy.io.mmwrite(tmp_path / name, embedding)
    else:
        sp.save_npz(
            tmp_path / name, embedding.tobsr((3, 1)) if form == "bsr" else embedding.asformat(form)
        )
    again = dgmg(
        f"solve A.npz --rhs b.npy --block-size 9 --method conforming --embedding {name} --dim 2"
    )
    assert same_solve(first, again) and first["levels"][1]["rows"] == 25**2


@pytest.mark.parametrize(("boundary", "side"), [("weak", 13), ("zero", 11)])
def test_the_conforming_level_is_the_finite_element_matrix(dgmg, tmp_path, boundary, side):
    mesh = "checkerboard --shape tri --cells 12"
    dgmg(f"model {mesh} --degree 3 --basis orthogonal --conforming-boundary {boundary} --export dg")
    dgmg(f"model {mesh} --scheme continuous --export cg")
    matrix, embedding = (sp.load_npz(tmp_path / f"dg/{name}.npz") for name in ("A", "embedding"))
    assert embedding.shape[1] == side**2
    skin = (side - 11) // 2
    inner = embedding[
        :, np.arange(side**2).reshape(side, side)[skin : side - skin, skin : side - skin].ravel()
    ]
    assert abs(inner.T @ matrix @ inner - sp.load_npz(tmp_path / "cg/A.npz")).max() < 1e-8


@pytest.mark.parametrize(
    ("mesh", "nodes"),
    [
        ("--shape tri --cells 9 --degree 3", 28**2),
        ("--cells 4 --degree 2 --flux ldg", 9**3),
        ("--shape tet --cells 3 --degree 2", 7**3),
    ],
)
def test_the_matrix_alone_gives_the_nodes_unless_the_basis_is_modal(dgmg, mesh, nodes):
    dgmg(f"model poisson {mesh} --export nodal")
    line = "solve {0}/A.npz --blocks {0}/blocks.npy --method conforming"
    assert dgmg(line.format("nodal"))["levels"][1]["rows"] == nodes
    dgmg(f"model poisson {mesh} --basis orthogonal --export modal")
    assert "shows no continuous space" in dgmg(line.format("modal"), code=2)


def test_each_corner_of_a_checkerboard_is_split_and_that_saves_iterations(dgmg):
    line = (
        "model checkerboard --dim 2 --cells 24 --degree 2 --method conforming --coarsest-rows 1000"
    )
    split, whole = dgmg(line), dgmg(f"{line} --split-pinches=false")
    assert split["levels"][1]["rows"] == whole["levels"][1]["rows"] + 7**2
    assert split["iterations"] < 0.7 * whole["iterations"]


def test_baumann_oden_needs_the_overlapping_smoother(dgmg):
    line = "model poisson --dim 2 --cells 24 --degree 2 --space total --flux baumann-oden"
    line += " --method conforming --krylov bicgstab --max-iter 10"
    assert dgmg(f"{line} --smoother schwarz")["iterations"] <= 5
    assert not dgmg(line, code=1)["converged"]


def test_subdomains_with_unstable_incomplete_factors_get_complete_ones(dgmg):
    line = "model clipped-lognormal --dim 2 --cells 128 --degree 2 --space total --basis orthogonal"
    line += " --flux baumann-oden --method conforming --smoother schwarz --krylov bicgstab"
    assert dgmg(f"{line} --max-iter 8")["converged"]


def test_geometric_levels_come_from_files_and_serve_under_a_conforming_one(dgmg):
    first = dgmg("model disc --refine 2 --method hyga --coarsest-rows 50 --export .")
    levels = (
        f"--prolongation prolongation-{k}.npz --coarse-operator operator-{k}.npz" for k in (0, 1)
    )
    again = dgmg(
        f"solve A.npz --rhs b.npy --block-size 1 --method hyga --coarsest-rows 50 {' '.join(levels)}"
    )
    assert same_solve(first, again)
    assert "has no --prolongation" in dgmg("solve A.npz --coarse-operator operator-0.npz", code=2)

    line = "model disc --refine 2 --scheme dg --degree 2 --method conforming"
    dg = dgmg(f"{line} --coarse-method hyga --coarsest-rows 50")
    assert [level["coarsening"] for level in dg["levels"]][:4] == [
        "conforming",
        "hyga",
        "hyga",
        "classical",
    ]
    assert dg["iterations"] <= dgmg(f"{line} --max-levels 2")["iterations"] + 1


def test_coordinates_guide_the_aggregates_on_long_cells(dgmg, tmp_path):
    first = dgmg("model perturbed-cube --cells 16 --method sa --tol 1e-10 --export .")
    # The solution reaches 400, and only the distortion keeps it out of the finite-element space.
    assert first["l2_error"] < 0.2
    points = np.load(tmp_path / "coordinates.npy")
    np.savetxt(tmp_path / "rows.txt", points.T)
    scipy.io.mmwrite(tmp_path / "columns.mtx", points)
    line = "solve A.npz --rhs b.npy --block-size 1 --method sa --tol 1e-10"
    for name in ("coordinates.npy", "rows.txt", "columns.mtx"):
        assert same_solve(first, dgmg(f"{line} --coordinates {name}"))
    assert dgmg(line)["iterations"] > 1.5 * first["iterations"]
    assert dgmg(f"{line} --method-levels 9 --embedding A.npz")["notes"] == [
        "only conforming uses the embedding"
    ]


def test_the_layers_span_twelve_orders_and_the_cube_stretches_evenly(dgmg, tmp_path):
    dgmg("model layered --cells 12 --method sa --vtu u.vtu")
    grid = meshio.read(tmp_path / "u.vtu")
    k, u = grid.cell_data["diffusion"][0], grid.point_data["u"]
    assert (
        k.max() / k.min() == pytest.approx(1e12) and -1e-3 < u.min() < 0.1 and 0.9 < u.max() < 1.001
    )

    dgmg("model stretched-cube --cells 10 --stretch 1,5,10 --method sa --vtu u.vtu")
    for planes, stretch in zip(meshio.read(tmp_path / "u.vtu").points.T, (1, 5, 10), strict=True):
        np.testing.assert_allclose(
            np.diff(np.unique(planes.round(9))), np.linspace(0.1, stretch / 10, 10)
        )


@pytest.mark.parametrize(
    ("paper", "backend", "parts"),
    [
        ("asa", "cpu", "4 5-6 7-8 9"),
        ("conforming", "cpu", "degrees 2d 3d"),
        ("conforming", "cuda", "degrees"),
        ("sa", "cpu", "perturbed stretched layered"),
        ("sa", "cuda", "stretched"),
        ("hyga", "cpu", "2d 3d"),
        ("hyga", "cuda", "2d"),
        ("nair", "cpu", "3d 2d others"),
        ("nair", "cuda", "3d 2d"),
    ],
)
def test_the_smallest_case_of_each_papers_tables(program, tmp_path, paper, backend, parts):
    command = [ROOT / "scripts/with-cuda-sim"] if backend == "cuda" else []
    command += [sys.executable, ROOT / f"benches/{paper}_paper.py", "--smallest", "--dgmg", program]
    command += ["--meshes", tmp_path, "--backend", backend, "--only", *parts.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("### ") == len(parts.split())
