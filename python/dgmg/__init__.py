"""A multigrid solver for discontinuous Galerkin systems, on NVIDIA GPUs and on CPUs.

>>> solver = dgmg.Solver(A, block_size=8)
>>> x, report = solver.solve(b)
"""

from ._arrays import DeviceArray
from ._native import VERSION as __version__
from ._native import InputError, ResourceError
from ._operator import Operator
from ._solver import Progress, Report, Solver

__all__ = [
    "DeviceArray",
    "InputError",
    "Operator",
    "Progress",
    "Report",
    "ResourceError",
    "Solver",
    "__version__",
]
