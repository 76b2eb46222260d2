"""Print the default's iterations by degree, by penalty and by aspect ratio.

Each entry has those of one solve and then those under `--solves 100`, which should be at most 30.
"""

import sys
from math import comb

from reproduce import Bench, table

# The dimension, and the elements in each square or cube.
SHAPES = {"tri": (2, 2), "quad": (2, 1), "tet": (3, 6), "hex": (3, 1)}
UNKNOWNS = 60_000
MOST_ITERATIONS = 30


def mesh(shape: str, degree: int, unknowns: int) -> str:
    """The flags for a box with about so many unknowns, and at least four cells along each side."""
    dim, pieces = SHAPES[shape]
    size = comb(degree + dim, dim) if pieces > 1 else (degree + 1) ** dim
    cells = max(4, round((unknowns / size / pieces) ** (1 / dim)))
    return f"--shape {shape} --degree {degree} --cells {cells}"


def sweep(bench: Bench, title: str, columns: dict[int, tuple[int, str]]) -> None:
    """Each column has a degree and a model."""

    def entry(shape: str, degree: int, model: str) -> str:
        line = f"model {model} {mesh(shape, degree, UNKNOWNS // (10 if bench.smallest else 1))}"
        one, many = bench.run(line), bench.run(f"{line} --solves 100")
        return f"{bench.count(one, sys.maxsize)}, {bench.count(many, MOST_ITERATIONS)}"

    shown = bench.rows(columns)
    shapes = [shape for shape in SHAPES if "Aspect" not in title or SHAPES[shape][0] == 3]
    rows = ([shape, *(entry(shape, *columns[key]) for key in shown)] for shape in shapes)
    table(title, [title, *map(str, shown)], rows)


def degrees(bench: Bench) -> None:
    sweep(bench, "Degree", {degree: (degree, "poisson") for degree in range(1, 9)})


def penalties(bench: Bench) -> None:
    factors = 2, 10, 100, 1000
    sweep(bench, "Penalty", {factor: (2, f"poisson --penalty {factor}") for factor in factors})


def aspect_ratios(bench: Bench) -> None:
    model = "stretched-cube --scheme dg --stretch 1,1,"
    sweep(bench, "Aspect ratio", {ratio: (2, f"{model}{ratio}") for ratio in (1, 10, 100, 1000)})


if __name__ == "__main__":
    parts = {"degree": degrees, "penalty": penalties, "aspect-ratio": aspect_ratios}
    sys.exit(Bench(__doc__, parts).main())
