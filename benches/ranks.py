"""Iterations, speed, memory and messages on several MPI ranks of this machine, and a model from those.

It needs Open MPI, the command and the Python package with the feature mpi, mpi4py, and a folder from
yardstick/systems.py.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from math import ceil, log
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

ROOT = Path(__file__).parents[1]
SYSTEMS = ["nodal-hex-p1", "ldg-tet-p1", "jumps-hex-p1", "pe1000-tet-p1"]
SETUPS = ["nodal-hex-p1", "nodal-hex-p2", "ip-tet-p2", "ldg-tet-p1"]
METHODS = ["asa", "auto"]
SHARED = ["--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "1"]


def mpirun(ranks: int, *words: object, settings: list[str] = SHARED) -> Any:
    line = ["mpirun", *settings, "-n", str(ranks), *map(str, words)]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.stdout.startswith("{"), done.stderr
    return json.loads(done.stdout)


def block_size(system: Path) -> int:
    return int(json.loads((system / "meta.json").read_text())["block_size"])


def solve(system: Path, method: str) -> list[object]:
    files = [system / "A.npz", "--rhs", system / "b.npy", "--block-size", block_size(system)]
    return ["solve", *files, "--method", method, "--backend", "cpu", "--json"]


def table(*heads: str) -> None:
    print("\n| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def iterations(program: Path, folder: Path) -> None:
    table("System", "Method", "1 rank", "2", "4", "8")
    for name, method in product(SYSTEMS, METHODS):
        runs = [mpirun(ranks, program, *solve(folder / name, method)) for ranks in (1, 2, 4, 8)]
        row(name, method, *(run["iterations"] if run["converged"] else "failed" for run in runs))


def speed(program: Path, folder: Path) -> None:
    """Two threads of one rank show what the second core of this machine is worth."""
    table("System", "Method", "1 rank", "2 ranks", "Setup", "Solve", "Solve on 2 threads")
    bound = ["--use-hwthread-cpus", "--bind-to", "hwthread"]
    ways = [(1, 1, bound), (2, 1, bound), (1, 2, SHARED)]
    for name, method in product(SYSTEMS[:2], METHODS):
        words = [program, *solve(folder / name, method), "--threads"]
        rounds = [
            [mpirun(ranks, *words, threads, settings=settings) for ranks, threads, settings in ways]
            for _ in range(5)
        ]
        one, two, threaded = (
            [median(run[f"{part}_seconds"] for run in runs) for part in ("setup", "solve")]
            for runs in zip(*rounds, strict=True)
        )
        times = (f"{seconds[0]:.2f} + {seconds[1]:.2f}" for seconds in (one, two))
        ratios = one[0] / two[0], one[1] / two[1], one[1] / threaded[1]
        row(name, method, *times, *(f"{ratio:.2f}" for ratio in ratios))


@contextmanager
def slabs(system: Path, counts: list[int]) -> Iterator[str]:
    """A folder with the rows of each rank: a slab of the elements in breadth-first order."""
    matrix, size = sp.load_npz(system / "A.npz").tocsr(), block_size(system)
    blocks = matrix.tobsr((size, size))
    graph = sp.csr_matrix((np.ones(len(blocks.indices)), blocks.indices, blocks.indptr))
    elements = reverse_cuthill_mckee(graph)
    order = (size * elements[:, None] + np.arange(size)).ravel()
    matrix = matrix[order][:, order].sorted_indices()
    with tempfile.TemporaryDirectory() as shares:
        for ranks in counts:
            for rank in range(ranks):
                first, end = (size * (len(elements) * k // ranks) for k in (rank, rank + 1))
                sp.save_npz(f"{shares}/{rank}-of-{ranks}.npz", matrix[first:end], compressed=False)
        yield shares


def setup(_: Path, folder: Path) -> None:
    """The default's setup through the library, where each rank brings its own rows."""
    table("System", "1 rank, s", "2 ranks, s", "Speed-up")
    for name in SETUPS:
        with slabs(folder / name, [1, 2]) as shares:
            words = [sys.executable, __file__, "--share", shares, block_size(folder / name), "auto"]
            rounds = [[mpirun(ranks, *words)["seconds"] for ranks in (1, 2)] for _ in range(5)]
        one, two = map(min, zip(*rounds, strict=True))
        row(name, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}")


def memory(_: Path, folder: Path) -> None:
    """Each rank reads only its own rows."""
    table("System", "Method", "1 rank, MB", "Largest of 4", "Share", "Without the interpreter")
    for name in SYSTEMS[:2]:
        size = block_size(folder / name)
        with slabs(folder / name, [1, 4]) as shares:
            for method in METHODS:
                words = [sys.executable, __file__, "--share", shares, size, method]
                one, four = (mpirun(ranks, *words) for ranks in (1, 4))
                peaks = (f"{run['peak'] / 1e6:.0f}" for run in (one, four))
                ratios = (f"{four[key] / one[key]:.0%}" for key in ("peak", "added"))
                row(name, method, *peaks, *ratios)


def peak_bytes() -> int:
    words = Path("/proc/self/status").read_text().split()
    return 1024 * int(words[words.index("VmHWM:") + 1])


def solve_share(shares: str, size: int, method: str) -> None:
    import dgmg
    from mpi4py import MPI

    comm, before = MPI.COMM_WORLD, peak_bytes()
    rows = sp.load_npz(f"{shares}/{comm.rank}-of-{comm.size}.npz")
    comm.Barrier()
    start = time.perf_counter()
    solver = dgmg.Solver(rows, size, comm=comm, method=method, backend="cpu", threads=1)
    seconds = max(comm.allgather(time.perf_counter() - start))
    assert solver.solve(np.ones(rows.shape[0]))[1]
    peak = max(comm.allgather(peak_bytes()))
    if comm.rank == 0:
        print(json.dumps({"peak": peak, "added": peak - before, "seconds": seconds}))


def sent(ranks: int, words: list[object]) -> tuple[Any, Any]:
    """The report, and the messages and bytes from each rank to each, by Open MPI's monitor."""
    with tempfile.TemporaryDirectory() as folder:
        monitor = {"enable": "2", "enable_output": "3", "filename": f"{folder}/rank"}
        flags = [
            word for key in monitor for word in ("--mca", f"pml_monitoring_{key}", monitor[key])
        ]
        report = mpirun(ranks, *words, settings=SHARED + flags)
        counts = np.zeros((2, ranks, ranks))
        for file in Path(folder).iterdir():
            # E stands for the program's own messages, and not those within a reduction.
            for fields in (
                line.split() for line in file.read_text().splitlines() if line[:2] == "E\t"
            ):
                counts[:, int(fields[1]), int(fields[2])] = int(fields[5]), int(fields[3])
    assert counts.any(), "Open MPI has counted no message; its pml must include monitoring"
    return report, counts


def per_iteration(program: Path, ranks: int) -> tuple[Any, Any, Any]:
    """The levels, messages and bytes, from the difference of two solves on 16³ cubes a rank."""
    words = [program, "model", "poisson", "--cells", round(16 * ranks ** (1 / 3))]
    words += ["--backend", "cpu", "--json", "--max-iter"]
    (_, few), (report, more) = (sent(ranks, [*words, steps]) for steps in (1, 3))
    messages, size = (more - few) / 2
    return report["levels"], messages, size


def traffic(program: Path, _: Path) -> None:
    heads = "Partners", "Messages", "kB", "All ranks: messages", "kB"
    table("Ranks", "Rows", "Ranks of each level", *heads)
    for ranks in 2, 4, 8, 16:
        levels, messages, size = per_iteration(program, ranks)
        holders = ", ".join(str(level["ranks"]) for level in levels)
        busiest = [(messages > 0).sum(1).max(), messages.sum(1).max(), size.sum(1).max() / 1e3]
        counts = (f"{count:,.0f}" for count in (*busiest, messages.sum(), size.sum() / 1e3))
        row(ranks, f"{levels[0]['rows']:,}", holders, *counts)


def model(program: Path, _: Path) -> None:
    """A prediction, in microseconds an iteration. docs/mpi.md explains each assumption."""
    levels, messages, size = per_iteration(program, 2)
    exchanges_a_level = messages.max() / sum(level["ranks"] > 1 for level in levels)
    bytes_a_face = size.sum(1).mean() / levels[0]["blocks"] ** (2 / 3)
    print(f"\n{exchanges_a_level:.0f} exchanges a level, {bytes_a_face:.0f} bytes a face")
    heads = "Arithmetic", "Launches", "Latency", "Halo bytes", "Reductions"
    table("Rows a GPU", "GPUs", "Levels", *heads, "Efficiency")
    for side in 64, 128:
        arithmetic = 8 * side**3 * 1130 / 1.3e6
        for gpus in 8, 64, 1024:
            distributed = 1 + ceil(log(gpus * side**3 / 250, 25))
            parts = [
                arithmetic,
                5 * 20 * (distributed + 1),
                exchanges_a_level * distributed * (25 + min(gpus - 1, 26)),
                bytes_a_face * (3 if gpus == 8 else 6) * side**2 / 1e4,
                2 * 5 * log(gpus, 2),
            ]
            cells = (f"{part:,.0f}" for part in parts)
            row(
                f"{8 * side**3:,}",
                f"{gpus:,}",
                distributed + 1,
                *cells,
                f"{parts[0] / sum(parts):.0%}",
            )


def main() -> None:
    if sys.argv[1:2] == ["--share"]:
        return solve_share(sys.argv[2], int(sys.argv[3]), sys.argv[4])
    parts = {part.__name__: part for part in (iterations, speed, setup, memory, traffic, model)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", type=Path)
    parser.add_argument("--dgmg", type=Path, default=ROOT / "target/release/dgmg")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.dgmg, arguments.systems)


if __name__ == "__main__":
    main()
