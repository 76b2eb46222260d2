"""Write DG systems that NGSolve and MFEM assemble, each as a folder.

A name is that of a system, or of a set: mild, others, hard, flow or cases.
"""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import modal
import numpy as np
import scipy.sparse as sp
from assembly import System, noise
from folders import save
from hard import CASES, FLOW, HARD, Recipe
from meshes import curved_ball, hexes, tets, triangles, warped_hexes
from modal import VORTEX, Space, peclet
from nodal import box, diffusion, elasticity, with_hanging_nodes

HEX, TET, QUAD, TRI = "HEXAHEDRON", "TETRAHEDRON", "QUADRILATERAL", "TRIANGLE"
PENALTY = Space.interior_penalty


def in_modes(mesh: Callable[[int], Any], cells: int, order: int, form: modal.Operator) -> Recipe:
    return cells, lambda n: modal.system(mesh(n), order, form)


def changed(system: System, shuffle: bool = False, rotate: bool = False) -> System:
    """With the elements in a random order, or each in a random basis."""
    (matrix, sizes, rhs), generator = system, np.random.default_rng(0)
    count = len(sizes)
    blocks = np.tile(np.eye(sizes[0]), (count, 1, 1))
    if rotate:
        blocks = np.linalg.qr(generator.standard_normal(blocks.shape))[0]
    order = generator.permutation(count) if shuffle else np.arange(count)
    change = sp.bsr_matrix((blocks, order, np.arange(count + 1))).tocsr()
    return System(change @ matrix @ change.T, sizes, change @ rhs)


MILD: dict[str, Recipe] = {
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


SETS = {"mild": MILD, "others": OTHERS, "hard": HARD, "flow": FLOW, "cases": CASES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", default=["mild"])
    parser.add_argument("--scale", type=float, default=1, help="times the cells along each axis")
    arguments = parser.parse_args()
    recipes = {name: recipe for members in SETS.values() for name, recipe in members.items()}
    for name in (name for given in arguments.names for name in SETS.get(given, [given])):
        if name not in recipes:
            parser.error(f"no system or set is named {name}")
        cells, build = recipes[name]
        matrix, sizes, rhs = build(max(2, round(cells * arguments.scale)))
        rhs = noise(sum(sizes)) if rhs is None else rhs
        save(arguments.out / name, matrix, sizes, rhs, arguments.scale)
        print(f"{name}: {len(rhs):,} rows", file=sys.stderr)


if __name__ == "__main__":
    main()
