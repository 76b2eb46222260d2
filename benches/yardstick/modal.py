"""DG operators in NGSolve's orthogonal basis."""

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
import scipy.sparse as sp
from assembly import Field, Sparse, System, assemble, by_element
from meshes import Mesh, cellwise, centres
from ngsolve import CF, IfPos, ds, dx, grad

Operator = Callable[["Space"], Sparse]

WIND = CF((1, 2, 3)) / 14**0.5
VORTEX = 2 * CF((ng.y * (1 - ng.x**2), -ng.x * (1 - ng.y**2), 0))


class Space:
    """A scalar DG space."""

    def __init__(self, mesh: Mesh, order: int):
        self.mesh, self.order = mesh, order
        self.fes = ng.L2(mesh, order=order, dgjumps=True)
        self.u, self.v = self.fes.TnT()
        self.normal = ng.specialcf.normal(mesh.dim)
        self.inverse_h = 1 / ng.specialcf.mesh_size

    def assemble(self, form: Any) -> Sparse:
        return assemble(self.fes, form)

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
        parity = np.floor((centres(self.mesh) + 1) * 4).astype(int) % 2
        return self.interior_penalty(cellwise(self.mesh, k[parity @ [1, 2, 4]]))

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


def system(mesh: Mesh, order: int, operator: Operator) -> System:
    space = Space(mesh, order)
    unknowns = np.concatenate([space.fes.GetDofNrs(cell) for cell in mesh.Elements()])
    return by_element(space.fes, operator(space))._replace(rhs=space.load()[unknowns])
