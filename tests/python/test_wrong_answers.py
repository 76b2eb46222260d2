"""Inputs that look solved when they are not."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg
from boxes import Line, by_element, diffusion, mass, twice, uniform
from conftest import BUILT, mpirun


def stiff_walls(penalty):
    """The value one is imposed on the boundary by this penalty."""
    lines = twice(uniform(16), 2, dirichlet=False)
    line = lines[0]
    ends = sp.vstack([line.right.tocsr()[:1], line.left.tocsr()[-1:]])
    walls = sp.kron(ends.T @ ends, line.mass) + sp.kron(line.mass, ends.T @ ends)
    (matrix, size), walls = diffusion(*lines), penalty * by_element(walls, lines)[0]
    return (matrix + walls).tocsr(), (walls + 20 * mass(*lines)) @ np.tile(np.eye(size)[0], 256)


@pytest.mark.parametrize("penalty", [1e8, 1e12])
@pytest.mark.parametrize("flags", ["", "--krylov gmres", "--backend cuda", "ranks"])
def test_heavy_rows_do_not_hide_the_others(request, tmp_path, penalty, flags):
    matrix, rhs = stiff_walls(penalty)
    sp.save_npz(tmp_path / "A.npz", matrix)
    np.save(tmp_path / "b.npy", rhs)
    words = "solve A.npz --rhs b.npy --block-size 9 -o x.npy --json".split()
    if "cuda" in flags:
        request.getfixturevalue("simulator")
    more = (
        flags.split() if "cuda" in flags else [*flags.replace("ranks", "").split(), "--backend=cpu"]
    )
    done = mpirun(3 if flags == "ranks" else 1, BUILT / "dgmg", *words, *more, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report, x = json.loads(done.stdout), np.load(tmp_path / "x.npy")
    exact = scipy.sparse.linalg.spsolve(matrix.tocsc(), rhs)
    assert np.linalg.norm(x - exact) < 1e-5 * np.linalg.norm(exact)
    assert report["relative_residual"] <= 1e-8 and report["iterations"] < 100
    assert len(report["residual_history"]) == report["iterations"] + 1


def test_a_large_scaled_residual_is_told(dgmg, tmp_path):
    matrix, rhs = stiff_walls(1e12)
    sp.save_npz(tmp_path / "A.npz", matrix)
    np.save(tmp_path / "b.npy", rhs)
    line = "solve A.npz --rhs b.npy --block-size 9"
    whole = dgmg(line)
    first = next(k for k, residual in enumerate(whole["residual_history"]) if residual <= 1e-8)
    cut = dgmg(f"{line} --max-iter {first}")
    assert cut["converged"] and "may be inaccurate" in cut["notes"][-1]
    assert "may be inaccurate" not in whole["notes"][-1]


def petsc(matrix=None, *vectors, kind=">f8"):
    parts = []
    if matrix is not None:
        matrix = sp.csr_matrix(matrix)
        head = [1211216, *matrix.shape, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
        parts += [np.array(head, ">i4"), matrix.data.astype(kind)]
    for vector in vectors:
        parts += [np.array([1211214, len(vector)], ">i4"), np.asarray(vector).astype(kind)]
    return b"".join(part.tobytes() for part in parts)


WHOLE = diffusion(*twice(uniform(4), 1))[0].toarray()
BLOCKS = np.arange(64) // 4
WRITERS = {
    "petsc": lambda path, matrix: path.write_bytes(petsc(matrix)),
    "mtx": lambda path, matrix: scipy.io.mmwrite(path, sp.coo_matrix(matrix), symmetry="general"),
    "npz": lambda path, matrix: sp.save_npz(path, sp.csr_matrix(matrix)),
    "mat": lambda path, matrix: scipy.io.savemat(path, {"A": sp.csc_matrix(matrix)}),
}
HALVES = {
    "upper": np.triu(WHOLE),
    "lower": np.tril(WHOLE),
    "upper blocks": WHOLE * (BLOCKS[:, None] <= BLOCKS),
    "lower blocks": WHOLE * (BLOCKS[:, None] >= BLOCKS),
}


def solves(dgmg, folder, line, matrix):
    dgmg(f"solve {line} -o x.npy")
    return np.allclose(matrix @ np.load(folder / "x.npy"), 1, atol=1e-6)


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("half", HALVES)
def test_half_a_symmetric_matrix_is_mirrored_or_refused(dgmg, tmp_path, form, half):
    WRITERS[form](tmp_path / f"A.{form}", HALVES[half])
    if (form, half) == ("petsc", "upper blocks"):
        assert solves(dgmg, tmp_path, "A.petsc", WHOLE)
    else:
        assert "--triangle mirror" in dgmg(f"solve A.{form}", code=2)
    assert solves(dgmg, tmp_path, f"A.{form} --triangle Mirror", WHOLE)
    assert solves(dgmg, tmp_path, f"A.{form} --triangle keep", HALVES[half])


@pytest.mark.parametrize("form", ["petsc", "npz"])
def test_upwinding_is_a_whole_matrix(dgmg, tmp_path, form):
    line = Line(uniform(12), 2)
    left, right = line.left.tocsr()[:-1], line.right.tocsr()[:-1]
    volumes = sp.diags([1.2, -1], [0, -1], (9, 9))
    for matrix in (
        line.volume + right.T @ (right - left),
        sp.kronsum(volumes, volumes),
        sp.diags([3.1, -4, 1], [0, -1, -2], (20, 20)),
    ):
        for turned in matrix, matrix.T:
            WRITERS[form](tmp_path / f"A.{form}", turned)
            assert solves(dgmg, tmp_path, f"A.{form}", turned)
    sp.save_npz(tmp_path / "A.npz", sp.csr_matrix(WHOLE))
    assert "cannot be mirrored" in dgmg("solve A.npz --triangle mirror", code=2)


def test_no_vector_of_a_petsc_file_is_dropped_in_silence(dgmg, tmp_path):
    single = diffusion(*twice(uniform(4), 1, dirichlet=False))[0]
    matrix, null = sp.block_diag([single] * 2), np.kron(np.eye(2), np.tile([1, 0, 0, 0], 16))
    rhs = matrix @ np.sin(np.arange(128))
    (tmp_path / "system").write_bytes(petsc(matrix, rhs, 0 * rhs))
    (tmp_path / "null").write_bytes(petsc(None, *null))
    dgmg("solve system --rhs system --null-space null -o x.npy")
    assert abs(null @ np.load(tmp_path / "x.npy")).max() < 1e-10
    assert "holds 2 vectors" in dgmg("solve system --rhs null", code=2)


@pytest.mark.parametrize("imaginary", [0, 0.3])
def test_complex_single_precision_is_not_read_as_real(dgmg, tmp_path, imaginary):
    uneven = np.exp(np.sin(np.arange(64)))
    matrix = uneven[:, None] * WHOLE * uneven
    (tmp_path / "A").write_bytes(petsc(matrix * (1 + 1j * imaginary), kind=">c8"))
    assert "complex" in dgmg("solve A", code=2)
    for real in matrix, matrix.astype("f4"), WHOLE, np.round(1e5 * matrix), np.round(8 * WHOLE) / 8:
        (tmp_path / "A").write_bytes(petsc(real))
        assert solves(dgmg, tmp_path, "A", real)


def test_values_of_flags_are_read_in_any_letter_case(dgmg):
    report = dgmg("model POISSON --shape Quad --cells 30 --method ASA --full-multigrid=False")
    assert report["method"] == "asa"


def test_tasks_with_different_systems_do_not_become_one(tmp_path):
    for rank in 0, 1:
        (tmp_path / str(rank)).mkdir()
        sp.save_npz(tmp_path / f"{rank}/A.npz", sp.csr_matrix((1 + rank) * WHOLE))
    rank, solve = "$OMPI_COMM_WORLD_RANK", f"{BUILT}/dgmg solve --backend cpu"
    for line in f"{solve} {rank}/A.npz -o {rank}/x.npy", f"cd {rank}; {solve} A.npz -o x.npy":
        done = mpirun(2, "sh", "-c", line, cwd=tmp_path)
        assert done.returncode == 2 and "--no-mpi" in done.stderr
    assert mpirun(2, "sh", "-c", f"{line} --no-mpi", cwd=tmp_path).returncode == 0
    assert np.allclose(np.load(tmp_path / "0/x.npy"), 2 * np.load(tmp_path / "1/x.npy"))
