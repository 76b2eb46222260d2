"""The automatic choice, and the methods that it chooses first."""

import numpy as np
import pytest
import scipy.sparse as sp

VERTICES = {"hex": 9**3, "tet": 9**3, "quad": 25**2, "tri": 25**2}
PLURALS = {"hex": "hexahedra", "tet": "tetrahedra", "quad": "quadrilaterals", "tri": "triangles"}


def box(shape):
    return f"--shape {shape} --cells {8 if shape in ('hex', 'tet') else 24}"


@pytest.fixture
def exported(dgmg, tmp_path):
    """The matrix of a model, its block size and its report."""

    def export(line):
        report = dgmg(f"model {line} --export .")
        return sp.load_npz(tmp_path / "A.npz"), report["levels"][0]["max_block_size"], report

    return export


@pytest.fixture
def solve(dgmg, tmp_path):
    """Solves with the matrix alone, and checks the solution here."""

    def run(matrix, size, flags=""):
        matrix = sp.csr_matrix(matrix)
        rhs = matrix @ np.sin(np.arange(matrix.shape[0]) ** 2.0)
        sp.save_npz(tmp_path / "system.npz", matrix, compressed=False)
        np.save(tmp_path / "rhs.npy", rhs)
        report = dgmg(f"solve system.npz --rhs rhs.npy --block-size {size} -o x.npy {flags}")
        residual = rhs - matrix @ np.load(tmp_path / "x.npy")
        assert np.linalg.norm(residual) <= 1.01e-8 * np.linalg.norm(rhs)
        assert len(report["residual_history"]) == report["iterations"] + 1
        return report

    return run


def blockwise(blocks, order=None):
    count = len(blocks)
    order = np.arange(count) if order is None else order
    return sp.bsr_matrix((blocks, order, np.arange(count + 1))).tocsr()


@pytest.mark.parametrize("shape", VERTICES)
@pytest.mark.parametrize("basis", ["nodal", "orthogonal"])
def test_the_mesh_is_recovered_from_shuffled_elements(exported, solve, shape, basis):
    matrix, size, _ = exported(f"poisson {box(shape)} --degree 2 --basis {basis}")
    count = matrix.shape[0] // size
    order = np.random.default_rng(0).permutation(count)
    shuffle = blockwise(np.tile(np.eye(size), (count, 1, 1)), order)
    report = solve(shuffle @ matrix @ shuffle.T, size)
    assert (report["method"], report["precision"]) == ("vertex", "f32")
    assert PLURALS[shape] in report["notes"][0]
    # Elements with several faces on the boundary leave a few vertices in doubt.
    assert 1 <= report["levels"][1]["rows"] / VERTICES[shape] <= (1.05 if shape == "tet" else 1)
    assert report["iterations"] <= (55 if shape == "tet" else 30)


@pytest.mark.parametrize("flags", ["--flux ldg", "--flux nipg", "--degree 2 --space total"])
def test_iterations_do_not_grow_with_the_mesh(dgmg, flags):
    coarse, fine = (dgmg(f"model poisson --dim 2 --cells {n} {flags}") for n in (32, 96))
    assert coarse["method"] == fine["method"] == "vertex"
    assert fine["iterations"] <= 1.3 * coarse["iterations"]


def test_vertices_are_split_where_stiff_regions_touch(dgmg):
    split, whole = (dgmg(f"model checkerboard --split-pinches={on}") for on in ("true", "false"))
    assert split["levels"][1]["rows"] > whole["levels"][1]["rows"] == 17**3
    assert split["iterations"] < 0.8 * whole["iterations"]


def test_many_solves_buy_fewer_iterations(dgmg):
    one, many = (
        dgmg(f"model poisson {box('tri')} --degree 6 --solves {count}") for count in (1, 100)
    )
    assert many["iterations"] < one["iterations"]


@pytest.mark.parametrize("scale", [2.0**-130, -1, 2.0**130])
def test_single_precision_serves_any_scale(exported, solve, scale):
    matrix, size, _ = exported(f"poisson {box('tri')}")
    plain, scaled = solve(matrix, size), solve(scale * matrix, size)
    assert (scaled["method"], scaled["precision"]) == ("vertex", "f32")
    assert abs(scaled["iterations"] - plain["iterations"]) <= 1


def test_a_contrast_beyond_single_precision_takes_double(dgmg):
    report = dgmg("model lognormal --dim 2 --variance 40 --tol 1e-6")
    assert report["precision"] == "f64"


@pytest.mark.parametrize("interleaved", [False, True])
def test_coupled_fields_are_found(exported, solve, interleaved):
    matrix, size, _ = exported(f"poisson {box('quad')} --degree 2")
    coupled = sp.kron(matrix, [[2, 1], [1, 3]]).tocsr()
    if not interleaved:
        order = np.arange(coupled.shape[0]).reshape(-1, size, 2).transpose(0, 2, 1).ravel()
        coupled = coupled[order][:, order]
    report = solve(coupled, 2 * size)
    assert report["method"] == "vertex" and "2 fields" in report["notes"][0]
    assert report["iterations"] <= 25


@pytest.mark.parametrize("reaction", [0, 1e-9])
def test_neumann_conditions_all_round_keep_the_first_choice(solve, reaction):
    cells = 32
    slope = sp.kron(sp.identity(cells), [[-1, 1]]).tocsr()
    jump = sp.eye(cells - 1, cells).tocsr()
    jump = sp.kron(jump, [[0, 1]]) - sp.kron(sp.eye(cells - 1, cells, 1), [[1, 0]])
    flux = jump.T @ (slope[:-1] + slope[1:]) / 2
    stiffness = slope.T @ slope + 4.3 * jump.T @ jump - flux - flux.T
    mass = sp.kron(sp.identity(cells), [[2, 1], [1, 2]]) / 6
    matrix = (sp.kron(stiffness + reaction * mass, mass) + sp.kron(mass, stiffness)).tocsr()
    order = np.arange(4 * cells**2).reshape(cells, 2, cells, 2).transpose(0, 2, 1, 3).ravel()
    report = solve(matrix[order][:, order], 4)
    assert (report["method"], report["precision"]) == ("vertex", "f32")
    assert report["iterations"] <= 20


def test_transport_is_one_sweep_in_any_order(exported, solve):
    matrix, size, _ = exported("transport --shape tri --cells 24 --degree 2")
    count = matrix.shape[0] // size
    order = np.random.default_rng(0).permutation(count)
    shuffle = blockwise(np.tile(np.eye(size), (count, 1, 1)), order)
    report = solve(shuffle @ matrix @ shuffle.T, size, "--precision f64")
    assert (report["method"], report["iterations"]) == ("gauss-seidel", 1)


def test_a_short_time_step_needs_no_hierarchy(exported, solve):
    matrix, size, _ = exported(f"poisson {box('hex')} --basis orthogonal")
    report = solve(matrix + sp.identity(matrix.shape[0]) * matrix.diagonal().mean(), size)
    assert (report["method"], report["krylov"]) == ("gauss-seidel", "cg")
    assert report["iterations"] <= 12


def test_an_unknown_basis_goes_to_asa(exported, solve, dgmg):
    matrix, size, _ = exported(f"poisson {box('tri')}")
    shape = (matrix.shape[0] // size, size, size)
    turn = blockwise(np.linalg.qr(np.random.default_rng(0).standard_normal(shape))[0])
    report = solve(turn @ matrix @ turn.T, size)
    assert report["method"] == "asa" and "no constant function" in report["notes"][0]
    assert "does not suit" in dgmg(f"solve system.npz --block-size {size} --method vertex", code=2)


def test_a_stalled_solve_moves_on_and_says_so(exported, solve, dgmg):
    matrix, size, report = exported("convection-diffusion --dim 2 --flow vortex --peclet 2000")
    assert report["method"] == "discontinuous" and "gauss-seidel stalled" in report["notes"][1]
    assert solve(matrix, size)["method"] == "discontinuous"
    # The iterations of both count towards the limit.
    report = dgmg(f"solve A.npz --block-size {size} --max-iter 30", code=1)
    assert (report["iterations"], report["method"]) == (30, "discontinuous")


def test_a_memory_limit_below_its_need_goes_to_matrix_free_levels(dgmg):
    line = f"model lognormal {box('hex')} --degree 2 --space total"
    limit = dgmg(line)["memory_bytes"] - 1
    report = dgmg(f"{line} --memory-limit {limit}")
    assert report["method"] == "asa" and report["memory_bytes"] <= limit


@pytest.mark.parametrize("model", ["poisson --shape tet --cells 10", "convection-diffusion"])
def test_threads_change_no_bit(dgmg, model):
    one, three = (dgmg(f"model {model} --threads {n}")["residual_history"] for n in (1, 3))
    assert one == three


def test_bench_measures_every_kernel(dgmg):
    cases = dgmg("bench --size 1MiB --rounds 1 --block-size 1,3-9")["cases"]
    assert [(case["max_block_size"], case["precision"]) for case in cases] == [
        (size, precision) for size in (1, 9) for precision in ("f32", "f64")
    ]
    assert all(kernel["bytes_per_second"] > 0 for case in cases for kernel in case["kernels"])
    assert "expected a size" in dgmg("bench --block-size 9-3", code=2)
