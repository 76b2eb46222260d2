"""Time dgmg beside GAMG and hypre in a FEniCSx program, which chooses its solver by options alone.

It needs Debian's python3-dolfinx, and Debian's Python to run it:

    PETSC_OPTIONS="-dll_append PREFIX/lib/libdgmg_petsc.so" mpirun -n 3 /usr/bin/python3 benches/fenicsx.py

An entry has the iterations of CG to a true relative residual of 1e-8, and the seconds of setup and solve.
"""

import time
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

DEGREE = 2
WORLD = MPI.COMM_WORLD
COMMON = "-ksp_type cg -ksp_norm_type unpreconditioned -ksp_rtol 1e-8 -ksp_max_it 500"
SOLVERS = {
    "dgmg": ["-pc_type dgmg"],
    "dgmg, whole": ["-pc_type dgmg -pc_dgmg_solve -ksp_type preonly -ksp_norm_type none"],
    "gamg": ["-pc_type gamg", "-pc_type gamg -pc_gamg_threshold 0.02 -mg_levels_pc_type sor"],
    "hypre": [
        "-pc_type hypre -pc_hypre_boomeramg_strong_threshold 0.5",
        "-pc_type hypre -pc_hypre_boomeramg_coarsen_type HMIS -pc_hypre_boomeramg_interp_type ext+i"
        " -pc_hypre_boomeramg_P_max 4 -pc_hypre_boomeramg_agg_nl 1",
    ],
}


def system(cells: int, is_elastic: bool) -> tuple[Any, Any]:
    """The symmetric interior-penalty method on a cube of tetrahedra that is held on all sides."""
    cube = mesh.create_unit_cube(WORLD, cells, cells, cells, ghost_mode=mesh.GhostMode.shared_facet)
    space = (fem.VectorFunctionSpace if is_elastic else fem.FunctionSpace)(cube, ("DG", DEGREE))
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(cube)
    penalty = (30 if is_elastic else 10) * DEGREE**2 / ufl.CellDiameter(cube)

    def flux(w: Any) -> Any:
        if not is_elastic:
            return ufl.grad(w)
        return 2 * ufl.sym(ufl.grad(w)) + 1.5 * ufl.div(w) * ufl.Identity(3)

    def on_face(jumps: list[Any], fluxes: list[Any], weight: Any) -> Any:
        crossed = ufl.inner(fluxes[0], jumps[1]) + ufl.inner(jumps[0], fluxes[1])
        return weight * ufl.inner(*jumps) - crossed

    inner_jumps = [ufl.jump(w) for w in (u, v)]
    inner_fluxes = [ufl.dot(ufl.avg(flux(w)), n("+")) for w in (u, v)]
    form = ufl.inner(flux(u), ufl.grad(v)) * ufl.dx
    form += on_face(inner_jumps, inner_fluxes, ufl.avg(penalty)) * ufl.dS
    form += on_face([u, v], [ufl.dot(flux(w), n) for w in (u, v)], 2 * penalty) * ufl.ds
    a = petsc.assemble_matrix(fem.form(form))
    a.assemble()
    b = petsc.assemble_vector(fem.form((v[2] if is_elastic else v) * ufl.dx))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    if is_elastic:
        a.setNearNullSpace(rigid_motions(a, space))
    return a, b


def rigid_motions(a: Any, space: Any) -> Any:
    points = space.tabulate_dof_coordinates()[: a.local_size[0] // 3]
    vector = PETSc.Vec().createWithArray(np.ascontiguousarray(points), bsize=3, comm=WORLD)
    return PETSc.NullSpace().createRigidBody(vector)


def solve(a: Any, b: Any, words: str) -> tuple[float, str]:
    options, ksp = PETSc.Options(), PETSc.KSP().create(WORLD)
    before = set(options.getAll())
    options.insertString(f"{COMMON} {words}")
    ksp.setOperators(a)
    ksp.setFromOptions()
    x, start = a.createVecRight(), time.perf_counter()
    ksp.setUp()
    middle = time.perf_counter()
    ksp.solve(b, x)
    end = time.perf_counter()
    for key in set(options.getAll()) - before:
        options.delValue(key)
    if not (b - a * x).norm() <= 1.1e-8 * b.norm():
        return np.inf, f"not solved in {end - start:.0f} s"
    return WORLD.bcast(end - start), f"{ksp.its}, {middle - start:.2f} + {end - middle:.2f}"


if __name__ == "__main__":
    say = PETSc.Sys.Print
    say("| Problem | Rows | Ranks |", " | ".join(SOLVERS), "|\n" + "|---" * 7 + "|")
    for name, side in ("Poisson", 12), ("Elasticity", 6):
        matrix, load = system(side, name == "Elasticity")
        best = [min(solve(matrix, load, each) for each in all_)[1] for all_ in SOLVERS.values()]
        say(f"| {name} | {matrix.size[0]:,} | {WORLD.size} |", " | ".join(best), "|")
