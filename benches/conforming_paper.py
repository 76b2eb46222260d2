"""Regenerates Tables III to XI of Bastian, Blatt and Scheichl with `--method conforming`.

    cargo build --release && scripts/python benches/conforming_paper.py [--smallest] [--only 2d]

Cells hold our iterations, then the paper's in brackets; on random media, ours are the median of
five realisations. A count more than 25% above the paper's is bold and makes the exit status 1.
"""

import sys
from math import inf

from reproduce import Bench, Result, table

# By degree: Baumann-Oden, NIPG, SIPG, and SIPG with the overlapping smoother.
TABLE_III = {
    2: (6, 6, 13, 12),
    3: (5, 7, 13, 12),
    4: (5, 7, 15, 12),
    5: (6, 6, None, None),
    6: (6, 7, None, None),
}

# By model and 1/h: Baumann-Oden, SIPG and NIPG.
Counts = dict[int, tuple[int, int, int]]
TABLES_2D: dict[tuple[str, str], Counts] = {
    ("IV", "poisson"): {32: (4, 8, 5), 64: (4, 9, 5), 128: (6, 12, 6), 256: (7, 15, 7)},
    ("VI", "checkerboard"): {
        32: (9, 11, 6),
        64: (12, 32, 18),
        128: (16, 40, 18),
        256: (15, 36, 13),
    },
    ("VIII", "lognormal"): {32: (4, 8, 5), 64: (5, 11, 6), 128: (7, 17, 8), 256: (20, 24, 13)},
    ("X", "clipped-lognormal"): {32: (4, 8, 5), 64: (5, 11, 6), 128: (6, 20, 13), 256: (7, 35, 18)},
}
TABLES_3D: dict[tuple[str, str], Counts] = {
    ("V", "poisson"): {8: (3, 18, 8), 16: (4, 27, 12), 32: (5, 38, 14)},
    ("VII", "checkerboard"): {16: (25, 68, 38), 32: (27, 72, 40)},
    ("IX", "lognormal"): {8: (3, 15, 7), 16: (3, 27, 10), 32: (4, 36, 15)},
    ("XI", "clipped-lognormal"): {8: (3, 18, 8), 16: (4, 27, 12), 32: (6, 38, 15)},
}

BAUMANN_ODEN = "--flux baumann-oden --smoother schwarz --krylov bicgstab"
SIPG = {2: "--penalty 1.66 --krylov cg", 3: "--penalty 1.25 --krylov cg"}
NIPG = {
    2: "--flux nipg --penalty 0.65 --krylov bicgstab",
    3: "--flux nipg --penalty 0.48 --krylov bicgstab",
}


def solve(bench: Bench, line: str) -> Result:
    """The run with the median of the iterations."""
    seeds = [f"--field-seed {seed}" for seed in bench.rows(range(5))]
    common = (
        "--space total --basis orthogonal --method conforming --coarsest-rows 2000 --max-iter 100"
    )
    results = [
        bench.run(f"model {line} {common} {seed}")
        for seed in (seeds if "lognormal" in line else [""])
    ]
    results.sort(key=lambda result: (not result["converged"], result["iterations"]))
    return results[len(results) // 2]


def row(bench: Bench, line: str, cases: list[str], paper: tuple[int | None, ...]) -> list[str]:
    results = bench.each(lambda case: solve(bench, f"{line} {case}"), cases)
    return [
        bench.count(ours, 1.25 * (theirs or inf), theirs or "–")
        for ours, theirs in zip(results, paper, strict=True)
    ]


def degrees(bench: Bench) -> None:
    cells = 16 if bench.smallest else 128
    cases = [BAUMANN_ODEN, NIPG[2], SIPG[2], f"{SIPG[2]} --smoother schwarz"]
    table(
        f"Table III: poisson in 2D at 1/h = {cells}, by degree",
        ["Degree", "Baumann-Oden, Schwarz", "NIPG", "SIPG", "SIPG, Schwarz"],
        (
            [p, *row(bench, f"poisson --dim 2 --cells {cells} --degree {p}", cases, TABLE_III[p])]
            for p in bench.rows(TABLE_III)
        ),
    )


def widths(bench: Bench, dim: int, tables: dict[tuple[str, str], Counts]) -> None:
    def cases(number: str) -> list[str]:
        # Table VII has the two penalties the other way round, but SIPG is indefinite at 0.48.
        return [
            BAUMANN_ODEN,
            SIPG[dim],
            NIPG[dim].replace("0.48", "1.25" if number == "VII" else "0.48"),
        ]

    table(
        f"Tables {', '.join(number for number, _ in tables)}: degree 2 in {dim}D",
        ["Table", "Model", "1/h", "Baumann-Oden, Schwarz", "SIPG", "NIPG"],
        (
            [
                number,
                model,
                n,
                *row(bench, f"{model} --dim {dim} --cells {n} --degree 2", cases(number), paper[n]),
            ]
            for (number, model), paper in bench.rows(tables.items())
            for n in bench.rows(paper)
        ),
    )


if __name__ == "__main__":
    parts = {
        "degrees": degrees,
        "2d": lambda bench: widths(bench, 2, TABLES_2D),
        "3d": lambda bench: widths(bench, 3, TABLES_3D),
    }
    sys.exit(Bench(__doc__, parts).main())
