"""Regenerates Figures 4 to 9 of the αSA paper with `--preset paper`, as Markdown tables.

    cargo build --release && scripts/python benches/asa_paper.py [--smallest] [--only 4 9]

Cells hold our figure, then the paper's in brackets. A count that exceeds the paper's by more than
2, and by more than 20%, is bold and makes the exit status 1.
"""

import sys
from collections.abc import Sequence
from itertools import zip_longest
from math import inf
from pathlib import Path
from typing import Any

from reproduce import Bench, Result, table

# Gmsh's mesh size for each refinement. The counts are within 1% of the paper's 1,047, 7,295, 53,565
# and 415,139 tetrahedra.
MESH_SIZES = (0.382, 0.178, 0.0895, 0.0443)

# The paper's figures. Levels are (unknowns, entries).
FIGURE_4 = {3: (7, 7, 6, 6), 4: (7, 8, 6, 7), 5: (7, 9, 6, 7)}
FIGURE_4_LEVELS = ((32768, 1835008), (5206, 1706338), (882, 310538), (100, 9442))
FIGURE_5 = {1: (8, 8, 7, 6), 2: (8, 9, 6, 7), 3: (10, 9, 7, 7)}
FIGURE_6 = {
    "h*": ((110592, 20901888), (56029, 5411417), (9574, 5387940), (3524, 640246)),
    "h": ((110592, 20901888), (18500, 16494040), (3104, 2342854)),
}
FIGURE_7 = {0: (7, 7, 8, 8, 9), 1: (8, 8, 9, 10, 11), 2: (9, 9, 10, 11, 11)}
FIGURE_8 = {
    4: ((214260, 11141520), (53565, 20294239), (13552, 9160578), (3403, 1437061)),
    6: ((214260, 11141520), (37099, 9829883), (6359, 2305047), (1084, 195800)),
    8: ((214260, 11141520), (28034, 5640204), (3587, 822155), (451, 42673)),
}
# By Péclet number and refinement: αSA, then block Jacobi.
FIGURE_9 = {
    "0": ((9, 184), (10, 430), (11, 1462), (13, 3838)),
    "100": ((9, 76), (10, 181), (12, 451), (16, 892)),
    "1000": ((10, 46), (12, 83), (12, 279), (17, 589)),
    "inf": ((9, 37), (13, 63), (17, 118), (25, 416)),
}

Levels = Sequence[tuple[int, int]]


def solve(bench: Bench, model: str, refinement: int | None = None) -> Result:
    mesh = () if refinement is None else ("--mesh", cube(bench, refinement))
    return bench.run(f"model {model} --preset paper --tol 1e-7", *mesh)


def counts(bench: Bench, results: Sequence[Result], paper: Sequence[int]) -> list[str]:
    pairs = zip(results, paper, strict=True)
    return [bench.count(ours, max(theirs + 2, 1.2 * theirs), theirs) for ours, theirs in pairs]


def cube(bench: Bench, refinement: int) -> Path:
    def geometry(gmsh: Any) -> None:
        gmsh.model.occ.addBox(-1, -1, -1, 2, 2, 2)
        gmsh.model.occ.synchronize()
        # With one size throughout, all edges gain a node at once and the count jumps by a fifth.
        for corner in gmsh.model.getEntities(0):
            x, y, z = gmsh.model.getValue(*corner, [])
            size = MESH_SIZES[refinement] * (1 + 0.04 * x + 0.02 * y + 0.01 * z)
            gmsh.model.mesh.setSize([corner], size)

    return bench.mesh(f"cube-{refinement}", geometry)


def level_table(title: str, cases: dict[str, tuple[Result, Levels]]) -> None:
    def column(result: Result, paper: Levels, key: str, index: int) -> list[str]:
        ours = (f"{level[key]:,}" for level in result["levels"])
        theirs = (f"{level[index]:,}" for level in paper)
        return [f"{a} ({b})" for a, b in zip_longest(ours, theirs, fillvalue="–")]

    keys = {"unknowns": ("rows", 0), "entries": ("nonzeros", 1)}
    columns = [column(*case, *key) for case in cases.values() for key in keys.values()]
    header = ["Level", *(f"{name}: {key}" for name in cases for key in keys)]
    table(title, header, ([k, *row] for k, row in enumerate(zip_longest(*columns, fillvalue=""))))


def figure_4(bench: Bench) -> None:
    def run(m: int, flux: str, krylov: str) -> Result:
        # 4/3 makes the interior penalty (p + 1)² / h.
        flux = "sipg --penalty 1.3333333333333333" if flux == "IP" else "ldg"
        return solve(
            bench, f"poisson --cells {2**m} --dirichlet left --flux {flux} --krylov {krylov}"
        )

    cases = [(flux, krylov) for krylov in ("none", "cg") for flux in ("IP", "LDG")]
    table(
        "Figure 4: Poisson on 2ᴹ cubes a side, degree 1",
        ["M", "IP", "LDG", "IP, CG", "LDG, CG"],
        (
            [m, *counts(bench, [run(m, *case) for case in cases], FIGURE_4[m])]
            for m in bench.rows(FIGURE_4)
        ),
    )
    if not bench.smallest:
        level_table("Figure 4: levels at M = 4", {"IP": (run(4, "IP", "cg"), FIGURE_4_LEVELS)})


def figures_5_and_6(bench: Bench) -> None:
    def run(degree: int, kind: str, krylov: str) -> Result:
        levels = f"--h-star-levels {int(kind == 'h*')} --krylov {krylov}"
        return solve(
            bench, f"poisson --cells 16 --dirichlet left --flux ldg --degree {degree} {levels}"
        )

    cases = [(kind, krylov) for krylov in ("none", "cg") for kind in ("h*", "h")]
    table(
        "Figure 5: LDG on 16³ cubes, with and without an h* level",
        ["Degree", "h*", "h", "h*, CG", "h, CG"],
        (
            [p, *counts(bench, [run(p, *case) for case in cases], FIGURE_5[p])]
            for p in bench.rows(FIGURE_5)
        ),
    )
    if not bench.smallest:
        levels = {kind: (run(2, kind, "cg"), paper) for kind, paper in FIGURE_6.items()}
        level_table("Figure 6: levels at degree 2", dict(levels))


def figures_7_and_8(bench: Bench) -> None:
    def run(refinement: int, n_cut: int) -> Result:
        return solve(bench, f"poisson --flux ldg --krylov cg --n-cut {n_cut}", refinement)

    cuts = range(4, 9)
    table(
        "Figure 7: LDG on tetrahedra, CG, by n_cut",
        ["Refinement", *map(str, cuts)],
        (
            [r, *counts(bench, [run(r, n_cut) for n_cut in cuts], FIGURE_7[r])]
            for r in bench.rows(FIGURE_7)
        ),
    )
    if not bench.smallest:
        levels = {f"n_cut {n_cut}": (run(2, n_cut), paper) for n_cut, paper in FIGURE_8.items()}
        level_table("Figure 8: levels at refinement 2", dict(levels))


def figure_9(bench: Bench) -> None:
    def row(peclet: str, refinement: int) -> list[str]:
        model = f"convection-diffusion --peclet {peclet}"
        ours, paper = (
            solve(bench, f"{model} --krylov gmres", refinement),
            FIGURE_9[peclet][refinement],
        )
        # The paper restarts after 1,000 steps, whose vectors would take 27 GB on the finest mesh.
        # There CG stands in where it can, since it takes about the steps of GMRES with no restart.
        krylov = "gmres --restart 1000" if refinement < 3 else "gmres --restart 50"
        krylov = "cg" if (peclet, refinement) == ("0", 3) else krylov
        slow = f"{model} --method block-jacobi --krylov {krylov} --max-iter 5000"
        baseline = bench.count(solve(bench, slow, refinement), inf, paper[1])
        return [
            peclet,
            f"{ours['levels'][0]['rows']:,}",
            *counts(bench, [ours], paper[:1]),
            baseline,
        ]

    table(
        "Figure 9: convection-diffusion on tetrahedra, GMRES",
        ["Péclet", "Unknowns", "αSA", "Block Jacobi"],
        (row(peclet, r) for peclet in FIGURE_9 for r in bench.rows(range(4))),
    )


if __name__ == "__main__":
    parts = {"4": figure_4, "5-6": figures_5_and_6, "7-8": figures_7_and_8, "9": figure_9}
    sys.exit(Bench(__doc__, parts).main())
