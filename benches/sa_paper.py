"""Regenerates the experiments of Hu, Siefert and Tuminaro with `--method sa`.

    cargo build --release && scripts/python benches/sa_paper.py [--smallest] [--only perturbed]

Cells hold our figure, then the paper's in brackets. With the 1-norm diagonal no run may fail, and
with the constraints too none may take more than 20 iterations on the perturbed cube. A miss is bold
and makes the exit status 1.
"""

import sys
from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from math import inf
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

from reproduce import Bench, Result, table

FLAGS = ("one-norm-diagonal", "constrain-prolongation", "off-diagonal-lumping", "sparsify")
NAMES = ("1-norm", "Constraints", "Lumping", "Sparsify")
Variant = tuple[int, ...]

# The paper's mean iterations, with the variants in the order of `product`.
TABLE_1 = (26.1, 27.9, 24.2, 26.1, 19.2, 21.2, 16.0, 18.2) + (
    23.2,
    24.5,
    22.4,
    23.4,
    16.1,
    18.2,
    16.0,
    18.1,
)
# On SPE10, with the 1-norm, for each threshold.
TABLE_2 = {
    0.02: (24, 53, 23, 48, 24, 49, 24, 47),
    0.05: (26, 35, 20, 33, 26, 35, 20, 35),
    0.1: (32, 26, 15, 27, 28, 26, 15, 27),
}


def solve(bench: Bench, model: str, cases: Sequence[tuple[Variant, str]]) -> list[Result]:
    """Assembles once, and solves with each variant and its other flags."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        bench.run(f"model {model} --method block-jacobi --max-iter 0 --export", folder)
        files: list[str | Path] = [folder / "A.npz", "--rhs", folder / "b.npy"]
        if (folder / "coordinates.npy").exists():
            files += ["--coordinates", folder / "coordinates.npy"]

        def run(case: tuple[Variant, str]) -> Result:
            flags = (
                f"--{flag}={str(bool(on)).lower()}" for flag, on in zip(FLAGS, case[0], strict=True)
            )
            common = "--method sa --block-size 1 --coarsest-rows 1000 --max-iter 200"
            return bench.run(f"solve {common} {' '.join(flags)} {case[1]}", *files)

        return bench.each(run, cases)


def marks(variant: Variant) -> list[str]:
    return ["on" if on else "" for on in variant]


def perturbed(bench: Bench) -> None:
    variants, cells = list(product((0, 1), repeat=4)), 12 if bench.smallest else 60
    # The paper's threshold, and the one that gives its operator complexity here.
    thresholds = (0.025, 0.05)
    cases = [(v, f"--strength {theta} --tol 1e-10") for v in variants for theta in thresholds]
    seeds = bench.rows(range(10))
    runs = [solve(bench, f"perturbed-cube --cells {cells} --field-seed {s}", cases) for s in seeds]
    of_each_case = zip(*runs, strict=True)

    def cell(variant: Variant, results: Sequence[Result]) -> str:
        counts = [result["iterations"] for result in results if result["converged"]] or [inf]
        failures = sum(not result["converged"] for result in results)
        complexity = mean(result["operator_complexity"] for result in results)
        most = bench.judge(max(counts), max(counts) <= 20 or not all(variant[:2]))
        failed = bench.judge(f", {failures} fail", not variant[0]) if failures else ""
        return f"{mean(counts):.1f}, {most}, {complexity:.2f}{failed}"

    def row(variant: Variant, paper: float) -> list[str]:
        ours = [cell(variant, next(of_each_case)) for _ in thresholds]
        return [*marks(variant), *ours, f"{paper}, {1.25 if variant[3] else 1.28}"]

    table(
        f"Table 1: mean and most iterations, and operator complexity, on {len(seeds)} perturbed cubes",
        [*NAMES, *(f"θ = {theta}" for theta in thresholds), "Paper"],
        map(row, variants, TABLE_1),
    )


def stretched(bench: Bench) -> None:
    variants = {
        "None": (0, 0, 0, 0),
        "1-norm": (1, 0, 0, 0),
        "Lumping": (0, 0, 1, 0),
        "Default": (1, 1, 0, 0),
    }
    cases: list[tuple[Variant, str]] = [(variant, "--tol 1e-10") for variant in variants.values()]
    cells = 12 if bench.smallest else 60

    def row(stretch: tuple[int, ...], reaction: str) -> list[str]:
        axes = ",".join(map(str, stretch))
        results = solve(
            bench, f"stretched-cube --cells {cells} --stretch {axes} --reaction {reaction}", cases
        )
        return [
            axes,
            reaction,
            *(
                bench.count(result, inf) if variant[0] else unjudged(result)
                for result, (variant, _) in zip(results, cases, strict=True)
            ),
        ]

    stretches = [
        s for s in combinations_with_replacement((1, 5, 10), 3) if s[0] == 1 and s[2] == 10
    ]
    table(
        f"Section 3.2: the stretched cube at {cells}³",
        ["Stretch", "σ", *variants],
        (row(*case) for case in bench.rows(product(stretches, ("1e1", "1e5")))),
    )


def unjudged(result: Result) -> str:
    return str(result["iterations"] if result["converged"] else result["status"])


def layered(bench: Bench) -> None:
    cells, thresholds = 12 if bench.smallest else 60, bench.rows(TABLE_2)
    variants = [(0, 0, 0, 0), *((1, *others) for others in product((0, 1), repeat=3))]
    cases: list[tuple[Variant, str]] = [
        (v, f"--strength {theta} --tol 1e-8") for v in variants for theta in thresholds
    ]
    results = iter(solve(bench, f"layered --cells {cells}", cases))

    def cell(number: int, theta: float) -> str:
        result = next(results)
        count = (
            bench.count(result, inf, TABLE_2[theta][number - 1])
            if number
            else f"{unjudged(result)} (fails)"
        )
        return f"{count}, {result['operator_complexity']:.2f}"

    table(
        f"Table 2: iterations and operator complexity on synthetic layers at {cells}³, and on SPE10 in brackets",
        [*NAMES, *(f"θ = {theta}" for theta in thresholds)],
        ([*marks(v), *(cell(k, theta) for theta in thresholds)] for k, v in enumerate(variants)),
    )


if __name__ == "__main__":
    parts = {"perturbed": perturbed, "stretched": stretched, "layered": layered}
    sys.exit(Bench(__doc__, parts).main())
