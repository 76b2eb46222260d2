"""Time dgmg beside the fastest of its peers, on folders that systems.py wrote.

All solvers use every core and start from zero. Reading files is not timed, and every residual is
computed again here. Flags after `--` go to dgmg.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import peers
from folders import ACCEPTED, TOLERANCE, Result, Stored, seconds

TIME_LIMIT = 120


def run_dgmg(program: Path, system: Stored, flags: Sequence[str]) -> Result | None:
    """Its report, with the peak of its resident memory."""
    with tempfile.TemporaryDirectory() as scratch:
        # A child of this process would start with the peak of its parent.
        command = ["timeout", TIME_LIMIT, "time", "--format=%M", f"--output={scratch}/peak"]
        command += [
            program.resolve(),
            "solve",
            system.folder / "A.npz",
            "--rhs",
            system.folder / "b.npy",
        ]
        command += ["--blocks", system.folder / "blocks.npy", "--tol", TOLERANCE, "--json", *flags]
        command += ["--output", f"{scratch}/x.npy"]
        run = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if run.returncode or not system.residual(np.load(f"{scratch}/x.npy")) <= ACCEPTED:
            print(f"{system.folder}: exit {run.returncode} {run.stderr[-300:]}", file=sys.stderr)
            return None
        peak = 1024 * int(Path(scratch, "peak").read_text())
        return {**json.loads(run.stdout), "peak_bytes": peak}


def product_seconds(system: Stored) -> float:
    """SciPy's product in f64, on one core."""
    return min(timeit.repeat(lambda: system.matrix @ system.rhs, number=1, repeat=9))


def median(results: Sequence[Result | None]) -> Result | None:
    solved = sorted(filter(None, results), key=seconds)
    return solved[len(solved) // 2] if len(solved) == len(results) else None


def cell(result: Result | None) -> str:
    form = "{iterations}, {setup_seconds:.2f} + {solve_seconds:.2f}"
    return form.format(**result) if result else "not solved"


def method(result: Result) -> str:
    """With the smoother of the finest level, unless that is the usual one."""
    # The cycle of a saddle point starts on the second level.
    smoother = next((level["smoother"] for level in result["levels"] if level["smoother"]), None)
    return str(result["method"]) + ("" if smoother in ("gauss-seidel", None) else f", {smoother}")


def main() -> int:
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--dgmg", type=Path, default=peers.HERE / "../../target/release/dgmg")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--peers", choices=["all", "hypre", "none"], default="all")
    options, flags = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]

    columns = ["System", "Rows", "Peer", "Its result", "dgmg", "Method", "Speed-up"]
    columns += ["Of the solve", "Products", "Peak, MB"]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    ratios, failures = [], 0
    for system in map(Stored, options.folders):
        has_peer = options.peers != "none"
        peer = peers.fastest(system, options.peers == "hypre") if has_peer else None
        runs = [
            (peers.run(system, peer) if peer else None, run_dgmg(options.dgmg, system, flags))
            for _ in range(options.runs)
        ]
        theirs, ours = map(median, zip(*runs, strict=True))
        row = [system.folder.name, f"{len(system.rhs):,}", peer or ""]
        row += [cell(theirs) if has_peer else "", cell(ours)] + [""] * 5
        if ours:
            products = seconds(ours) / product_seconds(system)
            row[5], row[8:] = method(ours), [f"{products:.0f}", f"{ours['peak_bytes'] / 1e6:,.0f}"]
        if ours and theirs:
            solve = theirs["solve_seconds"] / ours["solve_seconds"]
            ratios.append((seconds(theirs) / seconds(ours), solve))
            row[6:8] = (f"{ratio:.1f}" for ratio in ratios[-1])
        failures += not ours
        print("|", " | ".join(row), "|", flush=True)
    if ratios:
        means = (f"**{geometric_mean(column):.1f}**" for column in zip(*ratios, strict=True))
        print("| Geometric mean | | | | | |", " | ".join(means), "| | |")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
