"""Runs the five strategies of Lu, Jiao and Wei side by side with `--method hyga`.

    cargo build --release && scripts/python benches/hyga_paper.py [--smallest] [--only 2d]

Cells hold our cycles to 1e-8, the first of them full multigrid. The paper gives times and no counts,
so the brackets hold its time of the solve over that of its GMG. HyGA(3, l − 2) must be within two
cycles of GMG; a miss is bold and makes the exit status 1.
"""

import sys
from math import inf

from reproduce import Bench, table

STRATEGIES = ("AMG(l + 1)", "GMG(l)", "HyGA(2, l − 2)", "HyGA(3, l − 3)", "HyGA(3, l − 2)")

# By the number of meshes: the strength threshold, and the seconds of the paper's Table 5.1.
Cases = dict[int, tuple[float, tuple[float, ...]]]
DISC: Cases = {
    4: (0.25, (0.13, 0.04, 0.08, 0.04, 0.03)),
    5: (0.25, (0.74, 0.16, 0.36, 0.20, 0.14)),
    6: (0.25, (3.68, 0.65, 1.52, 0.90, 0.58)),
}
SPHERE: Cases = {
    3: (0.25, (1.79, 0.38, 0.42, 0.38, 0.39)),
    4: (0.5, (24.5, 5.66, 7.32, 5.71, 5.77)),
}


def compare(bench: Bench, model: str, sweeps: int, cases: Cases) -> None:
    def row(meshes: int) -> list[object]:
        threshold, seconds = cases[meshes]
        common = (
            f"model {model} --refine {meshes - 1} --strength {threshold} --krylov none"
            f" --full-multigrid --pre-sweeps {sweeps} --post-sweeps {sweeps} --sweep-direction forward"
            " --coarsest-rows 0 --coarsest-sweeps 5"
        )
        strategies = [
            f"--method classical --max-levels {meshes + 1}",
            f"--method hyga --max-levels {meshes}",
            f"--method hyga --method-levels 1 --max-levels {meshes}",
            f"--method hyga --method-levels 2 --max-levels {meshes}",
            f"--method hyga --method-levels 2 --max-levels {meshes + 1}",
        ]
        results = bench.each(lambda flags: bench.run(f"{common} {flags}"), strategies)
        targets = [inf] * 4 + [results[1]["iterations"] + 2]
        ratios = [f"{time / seconds[1]:.1f}" for time in seconds]
        return [
            meshes,
            f"{results[0]['levels'][0]['rows']:,}",
            *map(bench.count, results, targets, ratios),
        ]

    table(
        f"{model}, with {sweeps} sweeps before and after",
        ["l", "Unknowns", *STRATEGIES],
        map(row, bench.rows(cases)),
    )


if __name__ == "__main__":
    parts = {
        "2d": lambda bench: compare(bench, "disc", 2, DISC),
        "3d": lambda bench: compare(bench, "slotted-sphere", 4, SPHERE),
    }
    sys.exit(Bench(__doc__, parts).main())
