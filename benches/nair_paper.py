"""Regenerates the experiments of Manteuffel, Münzenmaier, Ruge and Southworth with `--method nair`.

    cargo build --release && scripts/python benches/nair_paper.py [--smallest] [--only 3d]

Cells hold our figure, then the paper's in brackets. The factor is the mean reduction of the residual
by a cycle, down to 1e-10. Cycle complexity counts products with the scaled matrix, and work per
digit is that over −log₁₀ of the factor. A factor above 0.2 in 3D, or a run that does not converge,
is bold and makes the exit status 1.
"""

import sys
from math import log10
from pathlib import Path
from typing import Any

from reproduce import Bench, Result, table

# By degree: Gmsh's size for about the paper's unknowns; its factor, complexity and work per digit.
TABLE_2 = {
    1: (0.0195, (0.10, 10.9, 11.0)),
    2: (0.0292, (0.13, 8.5, 9.9)),
    3: (0.0352, (0.17, 6.8, 8.9)),
}
COLUMNS = ("Unknowns", "Factor", "Cycle complexity", "Work per digit")


def inset(bench: Bench, dim: int, size: float) -> Path:
    """An unstructured mesh of the unit square or cube that follows the inset."""

    def geometry(gmsh: Any) -> None:
        occ = gmsh.model.occ
        add = occ.addRectangle if dim == 2 else occ.addBox
        outer, inner = add(0, 0, 0, *[1] * dim), add(0.25, 0.25, 0.25 * (dim - 2), *[0.5] * dim)
        occ.fragment([(dim, outer)], [(dim, inner)])
        occ.synchronize()
        # Delaunay's triangles are less regular than those of the default front.
        for option, value in {"Algorithm": 5, "MeshSizeMin": size, "MeshSizeMax": size}.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)

    return bench.mesh(f"inset-{dim}d-{size:.4f}", geometry)


def solve(bench: Bench, dim: int, size: float, line: str) -> Result:
    size = max(size, 0.25 if dim == 3 else 0.1) if bench.smallest else size
    return bench.run(
        f"model {line} --method nair --tol 1e-10 --coarsest-rows 100 --mesh",
        inset(bench, dim, size),
    )


def cells(
    bench: Bench, result: Result, most: float = 1, paper: tuple[float | None, ...] = (None,) * 3
) -> list[str]:
    factor = result["relative_residual"] ** (1 / result["iterations"])
    fine, scaled = result["levels"][:2]
    complexity = result["cycle_complexity"] * fine["nonzeros"] / scaled["nonzeros"]
    return [
        f"{fine['rows']:,}",
        bench.judge(f"{factor:.2f}", result["converged"] and factor <= most, paper[0]),
        bench.judge(f"{complexity:.1f}", True, paper[1]),
        bench.judge(f"{complexity / -log10(factor):.1f}", True, paper[2]),
    ]


def transport(degree: int, flags: str = "") -> str:
    return f"transport --degree {degree} --krylov none {flags}"


def three_dimensions(bench: Bench) -> None:
    table(
        "Table 2: the inset problem on tetrahedra",
        ["Degree", *COLUMNS],
        (
            [p, *cells(bench, solve(bench, 3, size, transport(p)), 0.2, paper)]
            for p, (size, paper) in bench.rows(TABLE_2.items())
        ),
    )


def two_dimensions(bench: Bench) -> None:
    variants = {
        "k = 1": "",
        "k = 2": "--neumann-degree 2",
        "k = 1, F-cycle": "--cycle f",
        "k = 1, blocks": "--coarsen-blocks",
    }

    def row(degree: int) -> list[object]:
        # About 300,000 unknowns at each degree.
        size = 0.002 * (degree + 1.5)
        results = [solve(bench, 2, size, transport(degree, flags)) for flags in variants.values()]
        figures = [cells(bench, result) for result in results]
        return [degree, figures[0][0], *(f"{figure[1]}, {figure[3]}" for figure in figures)]

    table(
        "Figures 7 and 8: factor and work per digit on triangles",
        ["Degree", "Unknowns", *variants],
        map(row, bench.rows(range(1, 7))),
    )


def other_problems(bench: Bench) -> None:
    gmres = "--degree 2 --krylov gmres"
    cases = {
        "Curved flow `wave`": (2, 0.007, transport(2, "--flow wave")),
        "Curved flow `bend`": (2, 0.007, transport(2, "--flow bend")),
        "`wave` in 3D": (3, 0.06, transport(2, "--flow wave")),
        "Straight in 3D": (3, 0.06, transport(2)),
        "The same, unfiltered": (3, 0.06, transport(2, "--drop-tolerance 0")),
        "Péclet 10⁶, GMRES": (2, 0.007, f"convection-diffusion --peclet 1e6 {gmres}"),
        "Péclet 10⁴, GMRES": (2, 0.007, f"convection-diffusion --peclet 1e4 {gmres}"),
    }
    table(
        "Curved flows, filtering and nearly triangular matrices, at degree 2",
        ["Case", *COLUMNS],
        ([name, *cells(bench, solve(bench, *case))] for name, case in cases.items()),
    )


if __name__ == "__main__":
    parts = {"3d": three_dimensions, "2d": two_dimensions, "others": other_problems}
    sys.exit(Bench(__doc__, parts).main())
