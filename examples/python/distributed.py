"""Each rank gives some rows of a DG system, and all solve together.

mpirun -n 4 python examples/python/distributed.py
"""

from pathlib import Path

import dgmg
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

comm = MPI.COMM_WORLD

# A DG code would assemble only its own rows. Their columns count over all ranks.
whole = sp.load_npz(Path(__file__).parents[1] / "data/poisson.npz").tocsr()
elements = whole.shape[0] // 8
first, end = (8 * (rank * elements // comm.size) for rank in (comm.rank, comm.rank + 1))

solver = dgmg.Solver(whole[first:end], block_size=8, comm=comm)
x, report = solver.solve(np.ones(end - first))
if comm.rank == 0:
    print(solver, report, sep="\n")
assert report.converged
