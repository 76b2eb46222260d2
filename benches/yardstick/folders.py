"""A system on disk: a folder with A.npz, b.npy, blocks.npy and meta.json."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

TOLERANCE = 1e-8
ACCEPTED = 2 * TOLERANCE

Result = dict[str, Any]


def save(folder: Path, matrix: Any, sizes: Any, rhs: Any, scale: float) -> None:
    """Entries that are round-off of the assembly go, so that scalar solvers don't pay for them."""
    matrix = sp.coo_matrix(matrix)
    roots = np.sqrt(abs(matrix.diagonal()))
    keep = abs(matrix.data) > 1e-13 * roots[matrix.row] * roots[matrix.col]
    matrix = sp.csr_matrix((matrix.data[keep], (matrix.row[keep], matrix.col[keep])), matrix.shape)
    folder.mkdir(parents=True, exist_ok=True)
    sp.save_npz(folder / "A.npz", matrix, compressed=False)
    np.save(folder / "b.npy", rhs)
    np.save(folder / "blocks.npy", sizes)
    symmetric = bool(abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max())
    block_size = int(sizes[0]) if len(set(sizes)) == 1 else 1
    meta = {"block_size": block_size, "symmetric": symmetric, "scale": scale, "rows": len(rhs)}
    (folder / "meta.json").write_text(json.dumps(meta))


class Stored:
    def __init__(self, folder: Path):
        self.folder = folder
        self.matrix, self.rhs = sp.load_npz(folder / "A.npz"), np.load(folder / "b.npy")
        self.sizes = np.load(folder / "blocks.npy")
        self.meta = json.loads((folder / "meta.json").read_text())

    def residual(self, x: Any) -> float:
        return float(np.linalg.norm(self.rhs - self.matrix @ x) / np.linalg.norm(self.rhs))


def seconds(result: Result) -> float:
    return float(result["setup_seconds"] + result["solve_seconds"])
