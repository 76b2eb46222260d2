"""Time the reading of a large Matrix Market file beside scipy.io.mmread, on all cores.

dgmg's time is that of a whole process, which stops at a block size that cannot be. It includes the
conversion to CSR, which SciPy's first time does not.
"""

import argparse
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import scipy.io
import scipy.sparse as sp

ROOT = Path(__file__).parents[1]


def read(program: Path, path: str) -> None:
    done = subprocess.run([program, "solve", path, "--block-size", "0"], capture_output=True)
    assert b"block size is 0" in done.stderr, done.stderr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dgmg", type=Path, default=ROOT / "target/release/dgmg")
    program, random = parser.parse_args().dgmg, np.random.default_rng(0)
    matrix = sp.block_diag([sp.load_npz(ROOT / "examples/data/poisson.npz")] * 64, "csr")
    matrix.data *= random.uniform(1, 2, matrix.nnz)
    matrix = (matrix + matrix.T).tocoo()
    order = random.permutation(matrix.nnz)
    shuffled = sp.coo_array((matrix.data[order], (matrix.row[order], matrix.col[order])))
    print("| Entries | MB | dgmg | mmread | and tocsr |\n" + "|---" * 5 + "|")
    for name, entries, symmetry in [
        ("By rows", matrix, "general"),
        ("One triangle", matrix, "symmetric"),
        ("In no order", shuffled, "general"),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/A.mtx"
            scipy.io.mmwrite(path, entries, symmetry=symmetry)
            calls: list[Callable[[], object]] = [
                partial(read, program, path),
                partial(scipy.io.mmread, path),
                partial(lambda file: scipy.io.mmread(file).tocsr(), path),
            ]
            # The second call in a row finds the memory as the first has left it.
            runs = [
                [timeit.repeat(call, number=1, repeat=2)[1] for call in calls] for _ in range(5)
            ]
            cells = (f"{median(times):.2f} s" for times in zip(*runs, strict=True))
            print(f"| {name} | {Path(path).stat().st_size / 1e6:.0f} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
