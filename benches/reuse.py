"""Time the three depths of an update, and loading, against a full setup.

In diffusion, each element's coefficient changes by a random factor from 0.9 to 1.1. In a flow, the
Mach number rises by 5% and the time step doubles. It needs the Python package and NGSolve.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import dgmg
import ngsolve as ng
import numpy as np

sys.path.insert(0, str(Path(__file__).parent / "yardstick"))
import meshes  # noqa: E402
import modal  # noqa: E402
from compressible import jacobian  # noqa: E402

SYSTEMS = {
    "hex-p1": (meshes.hexes, 24, 1),
    "hex-p2": (meshes.hexes, 12, 2),
    "tet-p2": (meshes.tets, 11, 2),
    "tri-p2": (meshes.triangles, 70, 2),
}

# The mesh, the degree, the Mach number, the time step and the Reynolds number.
FLOWS: dict[str, tuple[Callable[[], Any], int, float, float, float]] = {
    "euler-tri-p3": (lambda: meshes.half_annulus(40, False, 0.5), 3, 0.3, 100, 0),
    "euler-tet-p1": (lambda: meshes.half_annulus(12, False, 0.5, 10, 8), 1, 0.3, 100, 0),
    "viscous-quad-p3": (lambda: meshes.half_annulus(45, True, 1e-2), 3, 0.2, 1, 1000),
}


def assemble_flow(name: str) -> tuple[Any, Any, Any, int]:
    make_mesh, order, mach, step, reynolds = FLOWS[name]
    old, sizes, _ = jacobian(make_mesh(), order, mach, step, reynolds)
    new = jacobian(make_mesh(), order, 1.05 * mach, 2 * step, reynolds).matrix
    return old, new, np.random.default_rng(0).standard_normal(sum(sizes)), sizes[0]


def assemble(name: str) -> tuple[Any, Any, Any, int]:
    """The old matrix, the new one, a right-hand side and the block size."""
    make_mesh, cells, order = SYSTEMS[name]
    space = modal.Space(make_mesh(cells), order)
    count = space.mesh.ne
    coefficient = ng.GridFunction(ng.L2(space.mesh, order=0))
    coefficient.vec.FV().NumPy()[:] = np.random.default_rng(0).uniform(0.9, 1.1, count)
    old, new = space.interior_penalty(), space.interior_penalty(coefficient)
    for matrix in old, new:
        matrix.data[abs(matrix.data) < 1e-13 * abs(matrix.data).max()] = 0
        matrix.eliminate_zeros()
    return old, new, space.load(), old.shape[0] // count


def measure(old: Any, new: Any, b: Any, size: int, method: str) -> list[tuple[float, int]]:
    """The seconds and the iterations on the new matrix: rebuilt, updated twice, and loaded."""

    def outcome(solver: dgmg.Solver) -> tuple[float, int]:
        seconds, report = solver.summary["setup_seconds"], solver.solve(b)[1]
        assert report.converged
        return seconds, report.iterations

    solver = dgmg.Solver(old, size, method=method)
    solver.update(new, "preconditioner")
    kept = outcome(solver)
    solver.update(new, "coarse-spaces")
    spaces = outcome(solver)
    solver = dgmg.Solver(new, size, method=method)
    with tempfile.TemporaryDirectory() as folder:
        solver.save(f"{folder}/setup")
        return [outcome(solver), spaces, kept, outcome(dgmg.Solver(new, setup=f"{folder}/setup"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("names", nargs="*", default=[*SYSTEMS, *FLOWS])
    options = parser.parse_args()
    print("| System | Rows | Method | Full setup | Coarse spaces | Preconditioner | Loaded |")
    print("|---" * 7 + "|")
    for name in options.names:
        old, new, b, size = (assemble_flow if name in FLOWS else assemble)(name)
        for method in ["auto"] if name in FLOWS else ["asa", "vertex"]:
            results = [measure(old, new, b, size, method) for _ in range(options.runs)]
            cells = [f"{median(run[0][0] for run in results):.2f} s, {results[0][0][1]}"]
            for k in 1, 2, 3:
                share = median(run[k][0] / run[0][0] for run in results)
                cells.append(f"{share:.0%}, {results[0][k][1]}")
            print("|", " | ".join([name, f"{len(b):,}", method, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
