"""Solves -Δu = f from NGSolve, with cubic interior-penalty elements. Needs `pip install ngsolve`."""

import dgmg
import ngsolve as ng
import numpy as np
import scipy.sparse as sp
from netgen.geom2d import unit_square
from scipy.sparse.linalg import cg

ORDER = 3
mesh = ng.Mesh(unit_square.GenerateMesh(maxh=0.05))
# With all_dofs_together, the unknowns of an element are adjacent.
space = ng.L2(mesh, order=ORDER, dgjumps=True, all_dofs_together=True)
u, v = space.TnT()
normal, penalty = ng.specialcf.normal(2), 4 * (ORDER + 1) ** 2 / ng.specialcf.mesh_size


def faces(jumps: list[ng.CoefficientFunction], slopes: list[ng.CoefficientFunction]) -> ng.CF:
    return penalty * jumps[0] * jumps[1] - (slopes[0] * jumps[1] + slopes[1] * jumps[0]) * normal


jumps = [w - w.Other() for w in (u, v)]
slopes = [(ng.grad(w) + ng.grad(w.Other())) / 2 for w in (u, v)]
form = ng.grad(u) * ng.grad(v) * ng.dx + faces(jumps, slopes) * ng.dx(skeleton=True)
form += faces([u, v], [ng.grad(u), ng.grad(v)]) * ng.ds(skeleton=True)
exact = ng.sin(np.pi * ng.x) * ng.sin(np.pi * ng.y)
stiffness = ng.BilinearForm(form).Assemble()
load = ng.LinearForm(2 * np.pi**2 * exact * v * ng.dx).Assemble()
A, b = sp.csr_matrix(stiffness.mat.CSR()), load.vec.FV().NumPy()

solver = dgmg.Solver(A, block_size=space.ndof // mesh.ne)
solution = ng.GridFunction(space)
_, report = solver.solve(b, out=solution.vec.FV().NumPy())
error = np.sqrt(ng.Integrate((solution - exact) ** 2, mesh, order=2 * ORDER + 2))
print(solver, report, f"L2 error {error:.1e}", sep="\n")
assert report.converged and error < 1e-6

# Or as the preconditioner of SciPy's CG.
x, failure = cg(A, b, M=solver.aspreconditioner(), maxiter=100)
assert not failure
