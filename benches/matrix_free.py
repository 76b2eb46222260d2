"""Compare dgmg with a matrix-free solver, on Poisson's equation at degree 4 on 16³ cubes.

The peer is the tutorial program step-59 of deal.II, from Debian's libdeal.ii-dev and libdeal.ii-doc. It
is built in a scratch folder with that degree and a tolerance of 1e-8, and runs on one MPI rank for each
core. dgmg gets the matrix, and then only a product. That needs the Python package.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import dgmg
import numpy as np
import scipy.sparse as sp

ROOT = Path(__file__).resolve().parents[1]
TUTORIAL = Path("/usr/share/doc/libdeal.ii-doc/examples/step-59")
DEGREE, CELLS = 4, 16
SIZE = DEGREE + 1


def output(*words: Any, **options: Any) -> str:
    command = list(map(str, words))
    return str(subprocess.check_output(command, text=True, **options))


def build_peer(folder: Path) -> None:
    shutil.copytree(TUTORIAL, folder)
    text = (folder / "step-59.cc").read_text()
    edits = [(r"(degree_finite_element) = 8", rf"\1 = {DEGREE}"), ("1e-12", "1e-8")]
    for pattern, new in [*edits, ("cycle < 9 - dim", "cycle < 4")]:
        text, count = re.subn(pattern, new, text)
        assert count, f"the tutorial no longer has {pattern}"
    (folder / "step-59.cc").write_text(text)
    output("cmake", "-DCMAKE_BUILD_TYPE=Release", ".", cwd=folder)
    output("make", cwd=folder)


def run_peer(folder: Path) -> dict[str, Any]:
    text = output("mpirun", "-n", len(os.sched_getaffinity(0)), folder / "step-59")
    text = text.split(f"freedom: {(CELLS * SIZE) ** 3}")[1]
    iterations, solve = re.findall(r"solve \((\d+) iterations\)\s+(\S+)", text)[0]
    setup = float(re.findall(r"setup time\s+(\S+)", text)[0])
    return {"iterations": int(iterations), "setup_seconds": setup, "solve_seconds": float(solve)}


def line_matrices(program: Path, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """`K` and `M` of a line, such that the model's matrix is `K⊗M⊗M + M⊗K⊗M + M⊗M⊗K`."""
    points = np.r_[-1, np.polynomial.Legendre.basis(DEGREE).deriv().roots(), 1]
    inverse = np.linalg.inv(np.polynomial.legendre.legvander(points, DEGREE))
    mass = inverse.T @ np.diag(1 / (2 * np.arange(SIZE) + 1)) @ inverse
    # Constants across the inner cell of three by three leave only the couplings along its line.
    output(program, *f"model poisson --degree {DEGREE} --cells 3 --export {folder}".split())
    whole = sp.load_npz(folder / "A.npz").toarray().reshape(2 * ([3] * 3 + [SIZE] * 3))
    three = whole[1, 1].sum((1, 2, 4, 5, 7, 8)).reshape(2 * [3 * SIZE])
    cells = [0] + [1] * (CELLS - 2) + [2]
    stiffness = np.zeros((CELLS, SIZE, CELLS, SIZE))
    for cell, like in enumerate(cells):
        for step in range(-(cell > 0), 1 + (cell < CELLS - 1)):
            stiffness[cell, :, cell + step] = three.reshape(3, SIZE, 3, SIZE)[like, :, like + step]
    return stiffness.reshape(2 * [CELLS * SIZE]), np.kron(np.eye(CELLS), mass)


def as_operator(program: Path, folder: Path) -> dict[str, Any]:
    stiffness, mass = line_matrices(program, folder)
    products: list[None] = []

    def along(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Applies a matrix along the last axis, which then becomes the first."""
        return np.ravel(matrix @ x.reshape(-1, len(matrix)).T)

    def product(x: np.ndarray) -> np.ndarray:
        products.append(None)
        grid = x.reshape([CELLS] * 3 + [SIZE] * 3).transpose(0, 3, 1, 4, 2, 5).ravel()
        masses, rest = along(mass, grid), along(stiffness, grid)
        masses, rest = along(mass, masses), along(stiffness, masses) + along(mass, rest)
        y = along(stiffness, masses) + along(mass, rest)
        return np.ravel(y.reshape([CELLS, SIZE] * 3).transpose(0, 2, 4, 1, 3, 5))

    cells = np.arange(CELLS**3).reshape([CELLS] * 3)
    sides = (np.moveaxis(cells, axis, 0) for axis in range(3))
    graph = np.vstack([np.c_[side[1:].ravel(), side[:-1].ravel()] for side in sides])
    rows = cells.size * SIZE**3
    solver = dgmg.Solver(dgmg.Operator(rows, product), SIZE**3, graph=graph)
    in_setup, report = len(products), solver.solve(np.random.default_rng(0).random(rows))[1]
    assert report
    print(f"The operator took {in_setup} products in setup, and {len(products) - in_setup} after.")
    # The times would be those of NumPy's product.
    return {"iterations": report.iterations, "memory_bytes": solver.summary["memory_bytes"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dgmg", type=Path, default=ROOT / "target/release/dgmg")
    parser.add_argument("--peer", type=Path, help="a folder in which step-59 has been built so")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        peer = options.peer or Path(scratch, "peer")
        if not options.peer:
            build_peer(peer)
        model = f"model poisson --degree {DEGREE} --cells {CELLS} --json"
        results = {
            "step-59": run_peer(peer),
            "dgmg": json.loads(output(options.dgmg, *model.split())),
            "dgmg, as an operator": as_operator(options.dgmg, Path(scratch, "model")),
        }
    levels = results["dgmg"]["levels"]
    print(
        f"The matrix takes {(12 * levels[0]['nonzeros'] + 8 * levels[0]['rows']) / 1e6:,.0f} MB in CSR."
    )
    print("\n| Solver | Iterations | Setup | Solve | `memory_bytes` |\n" + "|---" * 5 + "|")
    for name, result in results.items():
        memory = f"{result['memory_bytes'] / 1e6:,.0f} MB" if "memory_bytes" in result else ""
        keys = "setup_seconds", "solve_seconds"
        times = " | ".join(f"{result[key]:.2f} s" if key in result else "" for key in keys)
        print(f"| {name} | {result['iterations']} | {times} | {memory} |")


if __name__ == "__main__":
    main()
