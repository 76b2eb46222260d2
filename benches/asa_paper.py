"""Regenerates Figures 4 to 9 of the αSA paper with `--preset paper`, as Markdown tables.

    cargo build --release && scripts/python benches/asa_paper.py [--smallest] [--figures 4 9]

Cells hold our figure, then the paper's in brackets. A count that exceeds the paper's by more than
2, and by more than 20%, is bold and makes the exit status 1.
"""

import argparse
import json
import resource
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]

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

Result = dict[str, Any]
Levels = Sequence[tuple[int, int]]


@dataclass
class Bench:
    program: Path
    meshes: Path
    smallest: bool
    misses: int = 0
    results: dict[str, Result] = field(default_factory=dict)

    def rows(self, keys: Iterable[int]) -> list[int]:
        return list(keys)[: 1 if self.smallest else None]

    def run(self, model: str, mesh: int | None = None) -> Result:
        key = f"{mesh} {model}"
        if key not in self.results:
            where = [] if mesh is None else ["--mesh", str(self.mesh(mesh))]
            common = "--preset paper --tol 1e-7 --backend cpu --json".split()
            command = [str(self.program), "model", *model.split(), *where, *common]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode > 1 or done.returncode < 0:
                sys.exit(f"{' '.join(command)}: exit {done.returncode}\n{done.stderr}")
            self.results[key] = json.loads(done.stdout)
        return self.results[key]

    def mesh(self, refinement: int) -> Path:
        path = self.meshes / f"cube-{refinement}.msh"
        if not path.exists():
            write_cube(path, MESH_SIZES[refinement])
        return path

    def count(self, result: Result, paper: int, judged: bool = True) -> str:
        ours = result["iterations"] if result["converged"] else result["status"]
        if judged and not (result["converged"] and ours <= max(paper + 2, 1.2 * paper)):
            self.misses += 1
            return f"**{ours}** ({paper})"
        return f"{ours} ({paper})"


def write_cube(path: Path, size: float) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.model.occ.addBox(-1, -1, -1, 2, 2, 2)
    gmsh.model.occ.synchronize()
    # With one size throughout, all edges gain a node at once and the count jumps by a fifth.
    for corner in gmsh.model.getEntities(0):
        x, y, z = gmsh.model.getValue(*corner, [])
        gmsh.model.mesh.setSize([corner], size * (1 + 0.04 * x + 0.02 * y + 0.01 * z))
    gmsh.model.mesh.generate(3)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft.msh")
    gmsh.write(str(draft))
    gmsh.finalize()
    draft.rename(path)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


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
        return bench.run(f"poisson --cells {2**m} --dirichlet left --flux {flux} --krylov {krylov}")

    cases = [(flux, krylov) for krylov in ("none", "cg") for flux in ("IP", "LDG")]
    table(
        "Figure 4: Poisson on 2ᴹ cubes a side, degree 1",
        ["M", "IP", "LDG", "IP, CG", "LDG, CG"],
        (
            [m, *map(bench.count, (run(m, *case) for case in cases), FIGURE_4[m])]
            for m in bench.rows(FIGURE_4)
        ),
    )
    if not bench.smallest:
        level_table("Figure 4: levels at M = 4", {"IP": (run(4, "IP", "cg"), FIGURE_4_LEVELS)})


def figures_5_and_6(bench: Bench) -> None:
    def run(degree: int, kind: str, krylov: str) -> Result:
        levels = f"--h-star-levels {int(kind == 'h*')} --krylov {krylov}"
        return bench.run(
            f"poisson --cells 16 --dirichlet left --flux ldg --degree {degree} {levels}"
        )

    cases = [(kind, krylov) for krylov in ("none", "cg") for kind in ("h*", "h")]
    table(
        "Figure 5: LDG on 16³ cubes, with and without an h* level",
        ["Degree", "h*", "h", "h*, CG", "h, CG"],
        (
            [p, *map(bench.count, (run(p, *case) for case in cases), FIGURE_5[p])]
            for p in bench.rows(FIGURE_5)
        ),
    )
    if not bench.smallest:
        levels = {kind: (run(2, kind, "cg"), paper) for kind, paper in FIGURE_6.items()}
        level_table("Figure 6: levels at degree 2", dict(levels))


def figures_7_and_8(bench: Bench) -> None:
    def run(refinement: int, n_cut: int) -> Result:
        return bench.run(f"poisson --flux ldg --krylov cg --n-cut {n_cut}", refinement)

    cuts = range(4, 9)
    table(
        "Figure 7: LDG on tetrahedra, CG, by n_cut",
        ["Refinement", *map(str, cuts)],
        (
            [r, *map(bench.count, (run(r, n_cut) for n_cut in cuts), FIGURE_7[r])]
            for r in bench.rows(FIGURE_7)
        ),
    )
    if not bench.smallest:
        levels = {f"n_cut {n_cut}": (run(2, n_cut), paper) for n_cut, paper in FIGURE_8.items()}
        level_table("Figure 8: levels at refinement 2", dict(levels))


def figure_9(bench: Bench) -> None:
    def row(peclet: str, refinement: int) -> list[str]:
        model = f"convection-diffusion --peclet {peclet} --krylov gmres"
        ours, paper = bench.run(model, refinement), FIGURE_9[peclet][refinement]
        # The paper restarts after 1,000 steps, whose vectors would take 27 GB on the finest mesh.
        restart = 1000 if refinement < 3 else 200
        slow = f"{model} --method block-jacobi --restart {restart} --max-iter 5000"
        baseline = bench.count(bench.run(slow, refinement), paper[1], judged=False)
        return [peclet, f"{ours['levels'][0]['rows']:,}", bench.count(ours, paper[0]), baseline]

    table(
        "Figure 9: convection-diffusion on tetrahedra, GMRES",
        ["Péclet", "Unknowns", "αSA", "Block Jacobi"],
        (row(peclet, r) for peclet in FIGURE_9 for r in bench.rows(range(4))),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dgmg", type=Path, default=ROOT / "target/release/dgmg")
    parser.add_argument("--meshes", type=Path, default=ROOT / "target/meshes")
    parser.add_argument("--smallest", action="store_true", help="the first row of each table")
    parser.add_argument("--figures", type=int, nargs="+", default=range(4, 10))
    options = parser.parse_args()
    bench = Bench(options.dgmg, options.meshes, options.smallest)
    figures = {(4,): figure_4, (5, 6): figures_5_and_6, (7, 8): figures_7_and_8, (9,): figure_9}
    for numbers, figure in figures.items():
        if set(numbers) & set(options.figures):
            figure(bench)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    print(f"\n{bench.misses} counts are beyond the margin. The largest run took {peak:.1f} GB.")
    return int(bench.misses > 0)


if __name__ == "__main__":
    sys.exit(main())
