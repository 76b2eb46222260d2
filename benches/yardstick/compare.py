"""Time dgmg beside hypre's BoomerAMG on folders that systems.py wrote.

Both use every core, hypre as MPI ranks, and start from zero. Reading files is not timed, and every
residual is computed again here. hypre gets the fastest of its settings that reaches the tolerance:
hypre_settings.json holds that choice for the 13 systems at full size, and for any other the search
runs once and leaves its choice in the folder. Flags after `--` go to dgmg.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.sparse as sp

HERE = Path(__file__).parent
TOLERANCE = 1e-8
ACCEPTED = 2 * TOLERANCE
TIME_LIMIT = 40

Result = dict[str, Any]
# The method, the strength threshold, the aggressive levels, and whether D⁻¹A is solved for A.
Setting = Sequence[Any]
SYMMETRIC = [("cg", theta, levels, False) for theta in (0.25, 0.5, 0.7) for levels in (0, 1)]
NONSYMMETRIC = [("air", 0.25, 0, True)] + [
    ("gmres", *rest, scaled) for scaled in (True, False) for rest in ((0.25, 0), (0.5, 1))
]


class System:
    def __init__(self, folder: Path):
        self.folder = folder
        self.matrix, self.rhs = sp.load_npz(folder / "A.npz"), np.load(folder / "b.npy")
        self.meta = json.loads((folder / "meta.json").read_text())

    def residual(self, x: Any) -> float:
        return float(np.linalg.norm(self.rhs - self.matrix @ x) / np.linalg.norm(self.rhs))

    def block_scaled(self) -> tuple[Any, Any]:
        size = self.meta["block_size"]
        blocks = self.matrix.tobsr((size, size))
        count = len(blocks.indptr) - 1
        on_diagonal = blocks.indices == np.repeat(np.arange(count), np.diff(blocks.indptr))
        inverse = sp.bsr_matrix(
            (np.linalg.inv(blocks.data[on_diagonal]), np.arange(count), np.arange(count + 1))
        )
        scaled = (inverse @ blocks).tocsr()
        scaled.data[abs(scaled.data) < 1e-14] = 0
        scaled.eliminate_zeros()
        return scaled, inverse @ self.rhs

    def product_seconds(self) -> float:
        """SciPy's product in f64, on one core."""
        return min(timeit.repeat(lambda: self.matrix @ self.rhs, number=1, repeat=9))


def seconds(result: Result) -> float:
    return float(result["setup_seconds"] + result["solve_seconds"])


def run_hypre(peer: Path, system: System, setting: Setting) -> Result | None:
    """The result of one solve, or None where it misses the tolerance or the time limit."""
    method, theta, levels, scaled = setting
    matrix, rhs = system.block_scaled() if scaled else (system.matrix, system.rhs)
    mpirun = ["mpirun", *(["--allow-run-as-root"] if os.geteuid() == 0 else []), "--oversubscribe"]
    mpirun += ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
    mpirun += ["--timeout", str(TIME_LIMIT), "-n", str(len(os.sched_getaffinity(0)))]
    with tempfile.TemporaryDirectory() as scratch:
        arrays = {"starts": matrix.indptr.astype("i4"), "columns": matrix.indices.astype("i4")}
        for name, array in (arrays | {"values": matrix.data, "rhs": rhs}).items():
            array.tofile(f"{scratch}/{name}")
        # The scaled system measures another residual, so it may need a tighter tolerance.
        for tolerance in (TOLERANCE, TOLERANCE / 10, TOLERANCE / 100)[: 3 if scaled else 1]:
            np.zeros_like(rhs).tofile(f"{scratch}/x")
            words = peer, scratch, len(rhs), system.meta["block_size"], method, theta, levels
            run = subprocess.run(
                [*mpirun, *map(str, words), str(tolerance)],
                capture_output=True,
                text=True,
                env=os.environ | {"OMP_NUM_THREADS": "1"},
            )
            residual = system.residual(np.fromfile(f"{scratch}/x"))
            if run.returncode or not residual < 1e3 * TOLERANCE:
                return None
            if residual <= ACCEPTED:
                return dict(json.loads(run.stdout.splitlines()[-1]))
    return None


def best_setting(peer: Path, system: System) -> Any:
    known = json.loads((HERE / "hypre_settings.json").read_text())
    if system.folder.name in known and system.meta.get("scale") == 1:
        return known[system.folder.name]
    cache = system.folder / "hypre.json"
    if not cache.exists():
        settings = SYMMETRIC if system.meta["symmetric"] else NONSYMMETRIC
        solved = [(seconds(own), s) for s in settings if (own := run_hypre(peer, system, s))]
        cache.write_text(json.dumps(min(solved)[1] if solved else None))
    return json.loads(cache.read_text())


def run_dgmg(program: Path, system: System, flags: Sequence[str]) -> Result | None:
    """Its report, with the peak of its resident memory."""
    with tempfile.TemporaryDirectory() as scratch:
        # A child of this process would start with the peak of its parent.
        command = ["time", "--format=%M", f"--output={scratch}/peak", program, "solve"]
        command += [system.folder / "A.npz", "--rhs", system.folder / "b.npy", "--json", *flags]
        command += ["--block-size", str(system.meta["block_size"]), "--tol", str(TOLERANCE)]
        command += ["--output", f"{scratch}/x.npy"]
        run = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if run.returncode or not system.residual(np.load(f"{scratch}/x.npy")) <= ACCEPTED:
            print(f"{system.folder}: exit {run.returncode} {run.stderr[-300:]}", file=sys.stderr)
            return None
        peak = 1024 * int(Path(scratch, "peak").read_text())
        return {**json.loads(run.stdout), "peak_bytes": peak}


def median(results: Sequence[Result | None]) -> Result | None:
    solved = sorted(filter(None, results), key=seconds)
    return solved[len(solved) // 2] if len(solved) == len(results) else None


def cell(result: Result | None) -> str:
    form = "{iterations}, {setup_seconds:.2f} + {solve_seconds:.2f}"
    return form.format(**result) if result else "not solved"


def main() -> int:
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--dgmg", type=Path, default=HERE / "../../target/release/dgmg")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="leave hypre out")
    options, flags = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]

    scratch = tempfile.TemporaryDirectory()
    peer = Path(scratch.name, "hypre_peer")
    if not options.alone:
        build = ["mpicc", "-O2", "-I/usr/include/hypre", f"{HERE}/hypre_peer.c", "-lHYPRE"]
        subprocess.run([*build, "-o", str(peer)], check=True)

    columns = "System", "Rows", "hypre", "dgmg", "Method", "Speed-up", "Of the solve", "Products"
    print("|", " | ".join([*columns, "Peak, MB"]), "|\n" + "|---" * (len(columns) + 1) + "|")
    ratios, failures = [], 0
    for system in map(System, options.folders):
        setting = None if options.alone else best_setting(peer, system)
        runs = [
            (setting and run_hypre(peer, system, setting), run_dgmg(options.dgmg, system, flags))
            for _ in range(options.runs)
        ]
        theirs, ours = map(median, zip(*runs, strict=True))
        row = [system.folder.name, f"{len(system.rhs):,}", "" if options.alone else cell(theirs)]
        row += [cell(ours)] + [""] * 5
        if ours:
            products = seconds(ours) / system.product_seconds()
            row[4], row[7:] = ours["method"], [f"{products:.0f}", f"{ours['peak_bytes'] / 1e6:.0f}"]
        if ours and theirs:
            solve = theirs["solve_seconds"] / ours["solve_seconds"]
            ratios.append((seconds(theirs) / seconds(ours), solve))
            row[5:7] = (f"{ratio:.1f}" for ratio in ratios[-1])
        failures += not ours
        print("|", " | ".join(row), "|", flush=True)
    if ratios:
        means = (f"**{geometric_mean(own):.1f}**" for own in zip(*ratios, strict=True))
        print("| Geometric mean | | | | |", " | ".join(means), "| | |")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
