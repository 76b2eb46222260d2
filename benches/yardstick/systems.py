"""Write DG systems that NGSolve and MFEM assemble, each as a folder: A.npz, b.npy, meta.json.

Without names, the 13 of the comparison; `others` stands for all the rest.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import modal
import numpy as np
import scipy.sparse as sp
from modal import VORTEX, Space, curved_ball, hexes, peclet, tets, triangles, warped_hexes
from nodal import box, diffusion, elasticity, with_hanging_nodes

System = tuple[Any, Any, int]
# The cells along each axis, and the system for that many.
Recipe = tuple[int, Callable[[int], System]]

HEX, TET, QUAD, TRI = "HEXAHEDRON", "TETRAHEDRON", "QUADRILATERAL", "TRIANGLE"
PENALTY = Space.interior_penalty


def in_modes(mesh: Callable[[int], Any], cells: int, order: int, form: modal.Operator) -> Recipe:
    return cells, lambda n: modal.system(mesh(n), order, form)


def changed(system: System, shuffle: bool = False, rotate: bool = False) -> System:
    """With the elements in a random order, or each in a random basis."""
    (matrix, rhs, size), generator = system, np.random.default_rng(0)
    count = len(rhs) // size
    blocks = np.tile(np.eye(size), (count, 1, 1))
    if rotate:
        blocks = np.linalg.qr(generator.standard_normal(blocks.shape))[0]
    order = generator.permutation(count) if shuffle else np.arange(count)
    change = sp.bsr_matrix((blocks, order, np.arange(count + 1))).tocsr()
    return change @ matrix @ change.T, change @ rhs, size


COMPARED: dict[str, Recipe] = {
    "ip-hex-p1": in_modes(hexes, 32, 1, PENALTY),
    "ip-hex-p3": in_modes(hexes, 12, 3, PENALTY),
    "ip-tet-p2": in_modes(tets, 16, 2, PENALTY),
    "ip-tri-p4": in_modes(triangles, 80, 4, PENALTY),
    "jumps-hex-p1": in_modes(hexes, 32, 1, Space.checkerboard),
    "ldg-hex-p2": in_modes(hexes, 16, 2, Space.local_dg),
    "ldg-tet-p1": in_modes(tets, 22, 1, Space.local_dg),
    "nodal-hex-p1": (32, lambda n: diffusion(box(HEX, n), 1)),
    "nodal-hex-p2": (18, lambda n: diffusion(box(HEX, n), 2)),
    "nodal-tet-p3": (11, lambda n: diffusion(box(TET, n), 3)),
    "pe100-tet-p1": in_modes(tets, 22, 1, peclet(100)),
    "pe1000-tet-p1": in_modes(tets, 22, 1, peclet(1000)),
    "upwind-tet-p2": in_modes(tets, 16, 2, Space.upwind),
}

OTHERS: dict[str, Recipe] = {
    "bernstein-tet-p2": (11, lambda n: diffusion(box(TET, n), 2, "Positive")),
    "gauss-hex-p2": (14, lambda n: diffusion(box(HEX, n), 2, "GaussLegendre")),
    "orthonormal-tet-p2": in_modes(tets, 12, 2, Space.orthonormal),
    "random-basis-tet-p2": (10, lambda n: changed(modal.system(tets(n), 2, PENALTY), rotate=True)),
    "shuffled-hex-p1": (32, lambda n: changed(modal.system(hexes(n), 1, PENALTY), shuffle=True)),
    "stretched-hex-p1": (24, lambda n: diffusion(box(HEX, n, height=0.02), 1)),
    "curved-tet-p2": in_modes(curved_ball, 18, 2, PENALTY),
    "warped-hex-p2": in_modes(warped_hexes, 14, 2, PENALTY),
    "hanging-hex-p1": (12, lambda n: diffusion(with_hanging_nodes(box(HEX, n)), 1)),
    "hanging-quad-p2": (60, lambda n: diffusion(with_hanging_nodes(box(QUAD, n)), 2)),
    "prism-p1": (20, lambda n: diffusion(box("WEDGE", n), 1)),
    "nipg-tri-p2": (100, lambda n: diffusion(box(TRI, n), 2, sign=1)),
    "time-step-hex-p2": (14, lambda n: diffusion(box(HEX, n), 2, mass=1e4)),
    "elastic-hex-p1": (16, lambda n: elasticity(box(HEX, n), 1)),
    "elastic-tri-p2": (64, lambda n: elasticity(box(TRI, n), 2)),
    "vortex100-tet-p1": in_modes(tets, 16, 1, peclet(100, VORTEX)),
    "vortex1000-tet-p1": in_modes(tets, 16, 1, peclet(1000, VORTEX)),
    "vortex10000-tet-p1": in_modes(tets, 16, 1, peclet(10000, VORTEX)),
}


def save(folder: Path, system: System, scale: float) -> None:
    """Entries that are round-off of the assembly go, so that scalar solvers don't pay for them."""
    matrix, rhs, size = sp.coo_matrix(system[0]), system[1], system[2]
    units = np.sqrt(abs(matrix.diagonal()))
    keep = abs(matrix.data) > 1e-13 * units[matrix.row] * units[matrix.col]
    matrix = sp.csr_matrix((matrix.data[keep], (matrix.row[keep], matrix.col[keep])), matrix.shape)
    folder.mkdir(parents=True, exist_ok=True)
    sp.save_npz(folder / "A.npz", matrix, compressed=False)
    np.save(folder / "b.npy", rhs)
    symmetric = bool(abs(matrix - matrix.T).max() <= 1e-10 * units.max() ** 2)
    meta = {"block_size": size, "symmetric": symmetric, "scale": scale, "rows": len(rhs)}
    (folder / "meta.json").write_text(json.dumps(meta))
    print(folder.name, meta, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", default=COMPARED)
    parser.add_argument("--scale", type=float, default=1, help="times the cells along each axis")
    arguments = parser.parse_args()
    for name in OTHERS if arguments.names == ["others"] else arguments.names:
        cells, build = (COMPARED | OTHERS)[name]
        save(arguments.out / name, build(round(cells * arguments.scale)), arguments.scale)


if __name__ == "__main__":
    main()
