"""Print the default's iterations by degree, by penalty and by aspect ratio.

Each entry has those of one solve and then those under `--solves 100`, which should be at most 30.
"""

import sys
from itertools import accumulate
from math import comb
from pathlib import Path
from typing import Any

from reproduce import Bench, table

# The dimension, and the elements in each square or cube.
SHAPES = {"tri": (2, 2), "quad": (2, 1), "tet": (3, 6), "hex": (3, 1)}
UNKNOWNS = 60_000
MOST_ITERATIONS = 30


def cells(bench: Bench, shape: str, degree: int) -> int:
    """Along each side of a box with about the usual number of unknowns."""
    (dim, pieces), unknowns = SHAPES[shape], UNKNOWNS / (10 if bench.smallest else 1)
    size = comb(degree + dim, dim) if pieces > 1 else (degree + 1) ** dim
    return max(4, round(float((unknowns / size / pieces) ** (1 / dim))))


def entry(bench: Bench, line: str, *more: str | Path) -> str:
    one, many = (bench.run(f"model --solves {count} {line}", *more) for count in (1, 100))
    return f"{bench.count(one, sys.maxsize)}, {bench.count(many, MOST_ITERATIONS)}"


def on_box(bench: Bench, shape: str, degree: int, model: str) -> str:
    count = cells(bench, shape, degree)
    return entry(bench, f"{model} --shape {shape} --degree {degree} --cells {count}")


def on_layers(bench: Bench, shape: str, ratio: int) -> str:
    """The layers thicken geometrically, from cells of this aspect ratio to square ones."""
    (dim, pieces), count = SHAPES[shape], cells(bench, shape, 2)
    tops = list(accumulate(ratio ** (layer / (count - 1) - 1) / count for layer in range(count)))

    def geometry(gmsh: Any) -> None:
        geo = gmsh.model.geo
        body = [(0, geo.addPoint(0, 0, 0))]
        for axis in range(dim):
            length, layers = 1.0, ([count], [1.0])
            if axis == dim - 1:
                length, layers = tops[-1], ([1] * count, [top / tops[-1] for top in tops])
            step = (length * (k == axis) for k in range(3))
            body = [geo.extrude(body, *step, *layers, recombine=pieces == 1)[1]]
        geo.synchronize()

    path = bench.mesh(f"layers-{shape}-{count}-{ratio}", geometry)
    return entry(bench, "poisson --degree 2 --mesh", path)


def degrees(bench: Bench) -> None:
    shown = bench.rows(range(1, 9))
    rows = ([shape, *(on_box(bench, shape, p, "poisson") for p in shown)] for shape in SHAPES)
    table("By degree", ["Degree", *map(str, shown)], rows)


def penalties(bench: Bench) -> None:
    shown = bench.rows([2, 10, 100, 1000])
    models = [f"poisson --penalty {factor}" for factor in shown]
    rows = ([shape, *(on_box(bench, shape, 2, model) for model in models)] for shape in SHAPES)
    table("By penalty", ["Penalty", *map(str, shown)], rows)


def aspect_ratios(bench: Bench) -> None:
    shown = bench.rows([1, 10, 100, 1000])
    rows = [[shape, *(on_layers(bench, shape, ratio) for ratio in shown)] for shape in SHAPES]
    models = [f"stretched-cube --scheme dg --stretch 1,1,{ratio}" for ratio in shown]
    for shape in "tet", "hex":
        rows.append([f"{shape}, needles", *(on_box(bench, shape, 2, model) for model in models)])
    table("By aspect ratio", ["Aspect ratio", *map(str, shown)], rows)


if __name__ == "__main__":
    parts = {"degree": degrees, "penalty": penalties, "aspect-ratio": aspect_ratios}
    sys.exit(Bench(__doc__, parts).main())
