"""Solves over several MPI ranks, all on this machine."""

import json
import re
import sys

import meshio
import numpy as np
import pytest
import scipy.sparse as sp
from conftest import BUILT, ROOT, mpirun, run

POISSON = ROOT / "examples/data/poisson.npz"


def command(ranks, line, *words, code=0, **options):
    done = mpirun(ranks, BUILT / "dgmg", *line.split(), *words, "--json", **options)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout) if code < 2 else done.stderr


@pytest.mark.parametrize(
    "model",
    [
        "poisson --shape hex --cells 8",
        "poisson --shape tet --flux ldg --cells 6",
        "checkerboard --shape hex --cells 8",
        "convection-diffusion --shape tet --cells 6 --peclet 1000",
    ],
)
@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_ranks_take_the_iterations_of_one_process(dgmg, request, model, backend):
    if backend == "cuda":
        request.getfixturevalue("simulator")
        model = re.sub(r"cells (\d+)", lambda match: f"cells {int(match[1]) // 2}", model)
    line = f"model {model} --coarsest-rows 100 --method asa"
    alone = dgmg(line)
    for ranks in 2, 3:
        report = command(ranks, f"{line} --backend {backend}")
        assert report["converged"] and report["ranks"] == ranks
        assert abs(report["iterations"] - alone["iterations"]) <= max(3, alone["iterations"] / 4)
        assert (report["l2_error"] or 0) == pytest.approx(alone["l2_error"] or 0, rel=1e-3)
        assert report["levels"][0] == alone["levels"][0] | {"ranks": ranks}


@pytest.mark.parametrize(
    ("model", "backend", "method"),
    [
        ("checkerboard --shape hex --cells 12", "cpu", "vertex"),
        ("poisson --shape tet --degree 2 --basis orthogonal --cells 7", "cpu", "vertex"),
        ("convection-diffusion --shape tri --cells 48 --peclet 50", "cpu", "vertex"),
        ("transport --shape tri --cells 24", "cpu", "gauss-seidel"),
        ("layered --cells 16", "cpu", "sa"),
        ("poisson --shape quad --cells 24", "cuda", "vertex"),
        ("convection-diffusion --shape quad --cells 20 --peclet 20", "cuda", "vertex"),
    ],
)
def test_the_default_chooses_as_on_one_rank(dgmg, request, model, backend, method):
    if backend == "cuda":
        request.getfixturevalue("simulator")
    alone, report = dgmg(f"model {model}"), command(3, f"model {model} --backend {backend}")
    assert report["converged"] and report["method"] == alone["method"] == method
    assert report["iterations"] <= 1.3 * alone["iterations"] + 4
    if method == "vertex":
        assert report["levels"][1]["rows"] == pytest.approx(alone["levels"][1]["rows"], rel=0.02)


def test_a_partition_along_the_jumps_of_a_coefficient_costs_no_iterations(dgmg):
    line = "model checkerboard --shape quad --cells 128"
    assert command(4, f"{line} --backend cpu")["iterations"] <= dgmg(line)["iterations"] + 3


def test_a_solve_that_stalls_gets_a_stronger_hierarchy_on_all_ranks():
    report = command(
        3, "model convection-diffusion --shape tri --cells 48 --peclet 1500 --backend cpu"
    )
    assert report["converged"] and "and discontinuous took over" in report["notes"][-1]


def test_files_are_in_the_users_order(tmp_path):
    order = np.random.default_rng(0).permutation(4096)
    matrix, b = sp.load_npz(POISSON).tocsr()[order][:, order], np.sin(np.arange(4096.0))
    sp.save_npz(tmp_path / "A.npz", matrix)
    np.save(tmp_path / "b.npy", b)
    np.savetxt(tmp_path / "map.txt", order // 8, "%d")
    (tmp_path / "config.toml").write_text("tol = 1e-11\nmemory-limit = '1 GB'\nbackend = 'cpu'")
    line = "solve A.npz --rhs b.npy --element-map map.txt --config config.toml"
    command(3, f"{line} --output x.npy", cwd=tmp_path)
    assert np.linalg.norm(matrix @ np.load(tmp_path / "x.npy") - b) < 1e-11 * np.linalg.norm(b)
    assert command(2, f"{line} --x0 x.npy", cwd=tmp_path)["iterations"] == 0


def test_the_aggregates_of_all_ranks_are_drawn(tmp_path):
    line = "model poisson --shape quad --cells 32 --backend cpu --method asa --vtu u.vtu"
    levels = command(2, line, cwd=tmp_path)["levels"]
    mesh = meshio.read(tmp_path / "u.vtu")
    labels = np.concatenate(mesh.cell_data["aggregate_1"]).ravel()
    centres = mesh.points[np.concatenate([block.data for block in mesh.cells])].mean(axis=1)
    assert len(set(labels)) == levels[1]["blocks"]
    assert max(np.ptp(centres[labels == label], axis=0).max() for label in set(labels)) < 0.2


def test_more_ranks_than_elements():
    report = command(4, "model poisson --shape quad --cells 2 --backend cpu")
    assert report["converged"] and report["iterations"] == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.npz", "absent.npz: "),
        (f"{POISSON} --block-size 7", "does not divide the 4096 rows"),
        (f"{POISSON} --method nair", "the method nair runs on one rank only"),
        (f"{POISSON} --save-setup setup", "cannot be saved"),
        (f"{POISSON} --fast", "--fast"),
    ],
)
def test_an_error_is_told_once(tmp_path, words, message):
    told = command(2, f"solve {words}", code=2, cwd=tmp_path)
    assert told.count("error:") == 1 and message in told


@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_the_library(request, dgmg, tmp_path, backend):
    if backend == "cuda":
        request.getfixturevalue("simulator")
        dgmg("model poisson --shape tri --basis orthogonal --degree 4 --cells 26 --export poisson")
        dgmg("model euler --shape tri --degree 1 --cells 26 --export euler")
    script = [sys.executable, "-m", "mpi4py", ROOT / "tests/python/on_ranks.py", backend, tmp_path]
    done = mpirun(3, *script, CUDA_SIM_DEVICES="2")
    assert done.returncode == 0 and "passed" in done.stdout, done.stdout + done.stderr


def test_candidates_cross_ranks_on_the_device(simulator, tmp_path):
    line = "model poisson --shape hex --degree 3 --cells 7 --candidates 2 --max-iter 2"
    line += " --min-candidate-sweeps 2 --max-candidate-sweeps 2 --basis nodal --flux ldg"
    report = tmp_path / "counters"
    on_device = command(2, f"{line} --backend cuda", code=1, CUDA_SIM_REPORT=str(report))
    assert any("many" in name for name in json.loads(report.read_text())["kernels"])
    on_host = command(2, f"{line} --backend cpu", code=1)
    assert on_device["residual_history"] == pytest.approx(on_host["residual_history"], rel=1e-6)


def test_cuda_aware_mpi_and_fused_reductions(aware_mpi):
    line = "model poisson --shape quad --cells 16 --backend cuda --precision f64"
    if "support:value:false" in run("ompi_info", "--parsable", "--param", "mpi", "all", "-l", 9):
        assert "built without CUDA" in command(2, f"{line} --cuda-aware-mpi", code=2)

    def counts(more):
        words = f"{line} --json {more}".split()
        done = mpirun(2, *aware_mpi, BUILT / "dgmg", *words)
        found = re.search(r"(\d+) device messages, (\d+) reductions", done.stderr)
        assert found, done.stderr
        return json.loads(done.stdout)["residual_history"], int(found[1]), int(found[2])

    staged = counts("--max-iter 3 --cuda-aware-mpi=false")
    direct = counts("--max-iter 5 --cuda-aware-mpi")
    assert staged[0][:3] == direct[0][:3] and staged[1] == 0 < direct[1]
    assert direct[2] - staged[2] == 2 * 2


@pytest.mark.parametrize(
    "program",
    [[BUILT / "examples/distributed"], [sys.executable, ROOT / "examples/python/distributed.py"]],
)
def test_the_examples(program):
    done = mpirun(3, *program, CUDA_SIM_DEVICES="0")
    assert done.returncode == 0 and done.stdout.count("ranks  coarsening") == 1, done.stderr
