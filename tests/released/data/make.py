"""This wrote the files beside it, with the command of release 0.1.0 as its argument.

It is kept as a record. A later release must read these files, and must not write them again.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

SIDE = 6
HERE = Path(__file__).resolve().parent


def on_squares(line):
    """Applies an operator of linear elements along both axes, and sorts the unknowns by element."""
    mass = np.kron(np.eye(SIDE), [[2, 1], [1, 2]])
    order = np.arange(4 * SIDE**2).reshape(SIDE, 2, SIDE, 2).transpose(0, 2, 1, 3).ravel()
    return (np.kron(line, mass) + np.kron(mass, line))[order][:, order]


# Interior penalties and upwind fluxes are scaled so that all entries are whole numbers.
unit = np.eye(2 * SIDE + 4)[:, 2:-2]
diffusion = np.kron(np.eye(SIDE), [[2, -2], [-2, 2]]).astype(float)
for face in range(SIDE + 1):
    far_left, left, right, far_right = unit[2 * face : 2 * face + 4]
    weight = 2 if face in (0, SIDE) else 1
    jump, slope = left - right, left - far_left + far_right - right
    diffusion += weight * (8 * np.outer(jump, jump) - np.outer(jump, slope) - np.outer(slope, jump))
upwind = np.kron(np.eye(SIDE), [[1, 1], [-1, 1]]) + np.kron(np.eye(SIDE, k=-1), [[0, -2], [0, 0]])
poisson, transport = on_squares(diffusion), on_squares(upwind)

rows, columns = poisson.nonzero()
np.savetxt(HERE / "poisson.txt", np.c_[rows + 1, columns + 1, poisson[rows, columns]], "%d")
line = np.repeat(np.eye(SIDE + 1), 2, axis=0)[1:-1].reshape(SIDE, 2, SIDE + 1)
matrices = {
    "transport": transport,
    "convection": poisson + 4 * transport,
    "two-fields": np.kron(poisson, [[2, 1], [1, 2]]),
    "embedding": np.einsum("aip,bjq->abijpq", line, line).reshape(len(poisson), -1),
}
for name, matrix in matrices.items():
    sp.save_npz(HERE / f"{name}.npz", sp.csr_matrix(matrix))

SETUPS = {
    "vertex": "poisson.txt --block-size 4 --method vertex",
    "vertex-two-fields": "two-fields.npz --block-size 8 --method vertex --candidates 6",
    "vertex-along-the-flow": "convection.npz --block-size 4 --method vertex",
    "asa": "poisson.txt --block-size 4 --method asa --candidates 4",
    "sa": "poisson.txt --block-size 4 --method sa",
    "conforming": "poisson.txt --block-size 4 --method conforming",
    "hyga": "poisson.txt --block-size 4 --method hyga --prolongation embedding.npz",
    "nair": "transport.npz --block-size 4 --method nair",
    "aggregation": "poisson.txt --block-size 4 --method aggregation",
    "classical": "poisson.txt --block-size 4 --method classical",
    "gauss-seidel": "transport.npz --block-size 4 --method gauss-seidel",
    "block-jacobi": "poisson.txt --block-size 4 --method block-jacobi",
}
for name, words in SETUPS.items():
    words += f" --backend cpu --coarsest-rows 20 --save-setup {name}.dgmg"
    subprocess.run([sys.argv[1], "solve", *words.split()], cwd=HERE, check=True)
