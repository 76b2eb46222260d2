"""DG operators in NGSolve's orthogonal basis."""

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
import scipy.sparse as sp
from netgen.occ import Box, OCCGeometry, Rectangle, Sphere
from ngsolve import CF, IfPos, ds, dx, grad
from ngsolve.meshes import MakeStructured3DMesh

# NGSolve and SciPy's sparse matrices have no types.
Mesh = Any
Field = Any
Sparse = Any
Operator = Callable[["Space"], Sparse]

WIND = CF((1, 2, 3)) / 14**0.5
VORTEX = 2 * CF((ng.y * (1 - ng.x**2), -ng.x * (1 - ng.y**2), 0))


def hexes(n: int) -> Mesh:
    return MakeStructured3DMesh(
        hexes=True, nx=n, ny=n, nz=n, mapping=lambda *p: tuple(2 * c - 1 for c in p)
    )


def warped_hexes(n: int) -> Mesh:
    def warp(x: float, y: float, z: float) -> tuple[float, float, float]:
        return x + np.sin(5 * y) / 10, y + np.sin(4 * z + x) / 10, (z + 0.2) ** 2

    return MakeStructured3DMesh(hexes=True, nx=n, ny=n, nz=n, mapping=warp)


def tets(n: int) -> Mesh:
    return ng.Mesh(OCCGeometry(Box((-1, -1, -1), (1, 1, 1))).GenerateMesh(maxh=2 / n))


def curved_ball(n: int) -> Mesh:
    mesh = ng.Mesh(OCCGeometry(Sphere((0, 0, 0), 1)).GenerateMesh(maxh=2 / n))
    mesh.Curve(2)
    return mesh


def triangles(n: int) -> Mesh:
    return ng.Mesh(OCCGeometry(Rectangle(1, 1).Face(), dim=2).GenerateMesh(maxh=1 / n))


class Space:
    """A scalar DG space."""

    def __init__(self, mesh: Mesh, order: int):
        self.mesh, self.order = mesh, order
        self.fes = ng.L2(mesh, order=order, dgjumps=True)
        self.u, self.v = self.fes.TnT()
        self.normal = ng.specialcf.normal(mesh.dim)
        self.inverse_h = 1 / ng.specialcf.mesh_size

    def assemble(self, form: Any) -> Sparse:
        matrix = ng.BilinearForm(form).Assemble().mat
        values, columns, starts = (np.array(a) for a in matrix.CSR())
        return sp.csr_matrix((values, columns, starts), shape=(self.fes.ndof,) * 2)

    def load(self) -> Any:
        return np.array(ng.LinearForm(ng.exp(ng.x + ng.y / 2) * self.v * dx).Assemble().vec)

    def interior_penalty(self, coefficient: Field = None) -> Sparse:
        """Symmetric interior penalty with harmonic weights; Dirichlet on the whole boundary."""
        u, v, n = self.u, self.v, self.normal
        k = CF(1) if coefficient is None else coefficient
        penalty = 3 * (self.order + 1) ** 2 * self.inverse_h
        jump_u, jump_v = u - u.Other(), v - v.Other()
        mean_u, mean_v = (n * (grad(w) + grad(w.Other())) / 2 for w in (u, v))
        harmonic = 2 * k * k.Other() / (k + k.Other())
        inner = penalty * jump_u * jump_v - mean_u * jump_v - mean_v * jump_u
        outer = penalty * u * v - n * grad(u) * v - n * grad(v) * u
        return self.assemble(
            k * grad(u) * grad(v) * dx
            + harmonic * inner * dx(skeleton=True)
            + k * outer * ds(skeleton=True)
        )

    def checkerboard(self) -> Sparse:
        k = np.array([20, 0.002, 0.2, 2000, 1000, 0.001, 0.1, 10])
        corners = [[self.mesh[v].point for v in cell.vertices] for cell in self.mesh.Elements()]
        parity = np.floor((np.mean(corners, axis=1) + 1) * 4).astype(int) % 2
        field = ng.GridFunction(ng.L2(self.mesh, order=0))
        field.vec.FV().NumPy()[:] = k[parity @ [1, 2, 4]]
        return self.interior_penalty(field)

    def orthonormal(self) -> Sparse:
        """The interior penalty, with each basis function scaled to unit mass."""
        scaling = sp.diags(self.assemble(self.u * self.v * dx).diagonal() ** -0.5)
        return scaling @ self.interior_penalty() @ scaling

    def local_dg(self) -> Sparse:
        """Minimal-dissipation LDG: one-sided fluxes, a penalty on the boundary alone."""
        u, v, n, dim = self.u, self.v, self.normal, self.mesh.dim
        one_sided = IfPos(CF((1, 0.83, 0.61)[:dim]) * n, v, v.Other())
        inverse_mass = sp.diags(1 / self.assemble(u * v * dx).diagonal())
        total = self.assemble((self.order + 1) ** 2 * self.inverse_h * u * v * ds(skeleton=True))
        for axis in range(dim):
            gradient = self.assemble(
                grad(u)[axis] * v * dx
                - (u - u.Other()) * n[axis] * one_sided * dx(skeleton=True)
                - u * n[axis] * v * ds(skeleton=True)
            )
            gradient.eliminate_zeros()
            total = total + gradient.T @ inverse_mass @ gradient
        return total

    def upwind(self, wind: Field = WIND) -> Sparse:
        u, v = self.u, self.v
        flow = wind * self.normal
        return self.assemble(
            -u * wind * grad(v) * dx
            + flow * IfPos(flow, u, u.Other()) * (v - v.Other()) * dx(skeleton=True)
            + IfPos(flow, flow, 0) * u * v * ds(skeleton=True)
        )


def peclet(number: float, wind: Field = WIND) -> Operator:
    return lambda space: 2 / number * space.local_dg() + space.upwind(wind)


def system(mesh: Mesh, order: int, operator: Operator) -> tuple[Sparse, Any, int]:
    """The matrix, the right-hand side and the block size."""
    space = Space(mesh, order)
    with ng.TaskManager():
        matrix, rhs = operator(space), space.load()
    by_element = np.concatenate([space.fes.GetDofNrs(cell) for cell in mesh.Elements()])
    matrix = sp.csr_matrix(matrix)[by_element][:, by_element]
    return matrix, rhs[by_element], space.fes.ndof // mesh.ne
