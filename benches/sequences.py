"""Measure sequences of solves: a time loop with recent solutions, and eight right-hand sides at once.

The time loop solves Poisson's equation with a Gaussian source that goes once round a circle in 200
steps. The batches are those of folders that yardstick/systems.py wrote. It needs the Python package.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import mean
from typing import Any

import dgmg
import numpy as np
import scipy.sparse as sp

ROOT = Path(__file__).resolve().parents[1]
STEPS = 200
# The arguments of `dgmg model`, the dimension, and the cells along a side.
LOOPS = {"quadrilaterals": ("quad", 2, 64), "hexahedra": ("hex", 3, 12)}
DEGREE = 2


def nodes(dimension: int, cells: int) -> list[np.ndarray]:
    """The coordinates of the unknowns on a box of side one, each numbered with x fastest."""
    line = (np.arange(cells)[:, None] + np.linspace(0, 1, DEGREE + 1)) / cells
    cell, node = np.split(np.indices([cells] * dimension + [DEGREE + 1] * dimension), 2)
    return [line[cell[axis], node[axis]].ravel() for axis in range(dimension)]


def time_loop(program: Path, name: str) -> None:
    shape, dimension, cells = LOOPS[name]
    with tempfile.TemporaryDirectory() as folder:
        line = f"model poisson --shape {shape} --degree {DEGREE} --cells {cells} --export {folder}"
        subprocess.run([program, *line.split()], check=True, capture_output=True)
        matrix = sp.load_npz(Path(folder, "A.npz"))
    points, cells_of_row = nodes(dimension, cells), [name, f"{matrix.shape[0]:,}"]
    for history in 0, 4, 8, 16:
        solver = dgmg.Solver(matrix, (DEGREE + 1) ** dimension, history=history, solves=STEPS)
        x, reports = np.zeros(matrix.shape[0]), []
        for angle in np.linspace(0, 2 * np.pi, STEPS):
            centre = 0.5 + 0.25 * np.array([np.cos(angle), np.sin(angle), 0])
            squares = sum((axis - at) ** 2 for axis, at in zip(points, centre, strict=False))
            reports.append(solver.solve(np.exp(-squares / 0.15**2), x, out=x)[1])
        assert all(reports)
        iterations = mean(report.iterations for report in reports)
        seconds = mean(report.solve_seconds for report in reports)
        cells_of_row.append(f"{iterations:.1f}, {1000 * seconds:.0f} ms")
    print("|", " | ".join(cells_of_row), "|", flush=True)


def batch(folder: Path) -> None:
    matrix = sp.load_npz(folder / "A.npz")
    solver = dgmg.Solver(matrix, np.load(folder / "blocks.npy"))
    b = np.random.default_rng(0).standard_normal((8, matrix.shape[0])).T
    x = np.empty_like(b)
    times: dict[int, list[float]] = {1: [], 8: []}
    for _ in range(3):
        for count, each in times.items():
            start = time.perf_counter()
            reports: Any = solver.solve(b[:, :count], out=x[:, :count])[1]
            assert all(reports)
            each.append(time.perf_counter() - start)
    one, eight = map(min, times.values())
    print(f"| {folder.name} | {one:.2f} s | {eight:.2f} s | {eight / one:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--dgmg", type=Path, default=ROOT / "target/release/dgmg")
    options = parser.parse_args()
    print("| Mesh | Rows | `history` 0 | 4 | 8 | 16 |\n" + "|---" * 6 + "|")
    for loop in LOOPS:
        time_loop(options.dgmg, loop)
    print("\n| System | One | Eight | Ratio |\n" + "|---" * 4 + "|")
    for each_folder in options.folders:
        batch(each_folder)
