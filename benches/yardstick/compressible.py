"""The Jacobian of an implicit step of compressible flow past a cylinder, with Roe's flux.

The state is the potential flow, slowed near the wall if there is viscosity. Viscosity is modelled
by a Laplacian on the momentum and the energy.
"""

import ngsolve as ng
import numpy as np
from assembly import INNER, Field, System, jump, penalty, system_of
from meshes import Mesh
from ngsolve import CF, OuterProduct, ds, dx, grad, x, y

GAMMA = 1.4
# No wave is damped less than one of this speed.
ENTROPY_FIX = 0.05


class State:
    """The flow about which the equations are linearised, with unit speed far away."""

    def __init__(self, dim: int, mach: float, reynolds: float):
        squared = x * x + y * y
        potential = CF((1 - (x * x - y * y) / squared**2, -2 * x * y / squared**2, 0)[:dim])
        layer = ng.exp(-(ng.sqrt(squared) - 0.99) * reynolds**0.5) if reynolds else 0
        self.velocity, self.identity = (1 - layer) * potential, ng.Id(dim + 2)
        self.kinetic = self.velocity * self.velocity / 2
        self.enthalpy = 1 / (mach**2 * (GAMMA - 1)) + 0.5

    def jacobian(self, direction: Field) -> Field:
        """That of the flux in this direction."""
        speed = direction * self.velocity
        carried = OuterProduct(CF((1, self.velocity, self.enthalpy)), CF((-speed, direction, 0)))
        pressure = OuterProduct(CF((0, direction, speed)), CF((self.kinetic, -self.velocity, 1)))
        return carried + speed * self.identity + (GAMMA - 1) * pressure

    def absolute(self, normal: Field) -> Field:
        """The absolute value of that Jacobian, as the parabola through its three eigenvalues."""
        speed, sound = normal * self.velocity, ng.sqrt((GAMMA - 1) * (self.enthalpy - self.kinetic))
        slow, middle, fast = (
            ng.sqrt((speed + k * sound) ** 2 + ENTROPY_FIX**2) for k in (-1, 0, 1)
        )
        shifted = self.jacobian(normal) - speed * self.identity
        slope, bend = (fast - slow) / (2 * sound), (fast + slow - 2 * middle) / (2 * sound**2)
        return middle * self.identity + slope * shifted + bend * shifted * shifted


def jacobian(mesh: Mesh, order: int, mach: float, step: float, reynolds: float = 0) -> System:
    """The mesh is a half annulus. Without a Reynolds number, the equations are Euler's."""
    dim, state = mesh.dim, State(mesh.dim, mach, reynolds)
    wall, far = ("left", "right") if dim == 2 else ("back", "front")
    mirrors = "|".join(set(mesh.GetBoundaries()) - {far})
    space = ng.L2(mesh, order=order, dgjumps=True) ** (dim + 2)
    (u, v), n = space.TnT(), ng.specialcf.normal(dim)
    central, upwind, momentum = state.jacobian(n), state.absolute(n), CF((0, n, 0))

    def roe(outside: Field) -> Field:
        return (central * (u + outside) + upwind * (u - outside)) / 2

    axes = enumerate(CF(tuple(axis)) for axis in np.eye(dim))
    transport = sum((state.jacobian(axis) * u) * grad(v)[:, k] for k, axis in axes)
    form = (u * v / step - transport).Compile() * dx + (roe(u.Other()) * jump(v)).Compile() * INNER
    form += (roe(0 * u) * v).Compile() * ds(far, skeleton=True)
    form += (roe(u - 2 * (u * momentum) * momentum) * v).Compile() * ds(mirrors, skeleton=True)
    if not reynolds:
        return system_of(space, form)

    def viscous(field: int, values: list[Field], slopes: list[Field]) -> Field:
        (a, b), (da, db) = ([whole[field] for whole in pair] for pair in (values, slopes))
        return ((penalty(order) * a * b - da * b - db * a) / reynolds).Compile()

    means = [(grad(w) + grad(w.Other())) * n / 2 for w in (u, v)]
    for field in range(1, dim + 2):
        form += grad(u)[field, :] * grad(v)[field, :] / reynolds * dx
        form += viscous(field, [jump(u), jump(v)], means) * INNER
        if field <= dim:
            form += viscous(field, [u, v], [grad(u) * n, grad(v) * n]) * ds(wall, skeleton=True)
    return system_of(space, form)
