"""The serial share of the CPU backend's setup, and its peak memory on many threads.

It needs the Python package. Each argument is a folder from yardstick/systems.py or from
`dgmg model --export`.

The serial share comes from a setup on two threads that sleep when they have no work. If it takes the
time `wall` and the processor time `busy`, then one thread was idle for `2 wall - busy`. That counts
uneven loads and the waking of threads as serial too, so it is an upper bound. The setup is the
whole constructor, with its copy of the caller's arrays.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import dgmg
import numpy as np
import scipy.sparse as sp

ROUNDS = 5


def measure(folder: Path, threads: int) -> dict[str, float]:
    """The figures of the fastest of a few setups, and the peak memory after the first."""
    matrix, sizes = sp.csr_array(sp.load_npz(folder / "A.npz")), np.load(folder / "blocks.npy")
    rounds, peaks = [], []
    for _ in range(ROUNDS):
        start, busy = time.perf_counter(), time.process_time()
        solver = dgmg.Solver(matrix, sizes, backend="cpu", threads=threads)
        rounds.append((time.perf_counter() - start, time.process_time() - busy))
        words = Path("/proc/self/status").read_text().split()
        peaks.append(1024 * int(words[words.index("VmHWM:") + 1]))
        del solver
    wall, busy = min(rounds)
    return {"rows": matrix.shape[0], "wall": wall, "busy": busy, "peak": peaks[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--threads", type=int, help="measure in this process, and print JSON")
    options = parser.parse_args()
    if options.threads:
        return print(json.dumps(measure(options.folders[0], options.threads)))
    print("| System | Rows | Setup on 2 threads, s | Serial share | Peak memory, 64 threads / 2 |")
    print("|---" * 5 + "|")
    for folder in options.folders:
        two, many = (
            json.loads(subprocess.check_output([sys.executable, __file__, folder, "--threads", n]))
            for n in ("2", "64")
        )
        share, memory = 2 * two["wall"] / two["busy"] - 1, many["peak"] / two["peak"]
        cells = (
            folder.name,
            f"{two['rows']:,}",
            f"{two['wall']:.2f}",
            f"{share:.0%}",
            f"{memory:.2f}",
        )
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
