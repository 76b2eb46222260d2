"""Interior-penalty forms of diffusion, elasticity and their relatives, assembled by NGSolve."""

from collections.abc import Callable, Sequence
from typing import Any

import ngsolve as ng
from assembly import (
    INNER,
    OUTER,
    SIDES,
    Field,
    System,
    assemble,
    in_blocks,
    jump,
    penalty,
    system_of,
)
from meshes import Mesh
from ngsolve import CF, InnerProduct, ds, dx, grad

Map = Callable[[Any], Field]


def scalars(mesh: Mesh, order: int) -> Any:
    return ng.L2(mesh, order=order, dgjumps=True)


def vectors(mesh: Mesh, order: int) -> Any:
    return ng.VectorL2(mesh, order=order, dgjumps=True)


def face_terms(
    space: Any, trace: Map, flux: Map, weight: Callable[[Field, Field], Field], walls: str = ".*"
) -> Any:
    """Those of a symmetric interior penalty, for the `trace` and the `flux` of a function.

    `weight` gives the penalty term of two traces.
    """
    u, v = space.TnT()

    def other(function: Any) -> Any:
        return [part.Other() for part in function] if type(function) is list else function.Other()

    def terms(of_trace: Map, of_flux: Map) -> Field:
        return (
            weight(of_trace(u), of_trace(v)) - of_flux(u) * of_trace(v) - of_flux(v) * of_trace(u)
        )

    inner = terms(lambda w: trace(w) - trace(other(w)), lambda w: (flux(w) + flux(other(w))) / 2)
    return inner * INNER + terms(trace, flux) * ds(walls, skeleton=True)


def diffusion(
    mesh: Mesh,
    order: int,
    tensor: Field = None,
    factor: float = 3,
    walls: str = ".*",
    orders: Sequence[int] = (),
) -> System:
    """The fluxes are weighted for a `tensor` that jumps. Dirichlet conditions hold on `walls`.

    Elements may have their own `orders`, of which `order` is then the highest.
    """
    space = scalars(mesh, min(orders, default=order))
    for cell, degree in enumerate(orders):
        space.SetOrder(ng.NodeId(ng.ELEMENT, cell), int(degree))
    if len(orders):
        space.UpdateDofTables()
    (u, v), n = space.TnT(), ng.specialcf.normal(mesh.dim)
    k = ng.Id(mesh.dim) if tensor is None else tensor
    here, there, weight = n * (k * n), n * (k.Other() * n), penalty(order, factor)

    def flux(w: Field) -> Field:
        return n * (k * grad(w))

    def mean(w: Field) -> Field:
        return (there * flux(w) + here * n * (k.Other() * grad(w.Other()))) / (here + there)

    harmonic = 2 * here * there / (here + there)
    inner = weight * harmonic * jump(u) * jump(v) - mean(u) * jump(v) - mean(v) * jump(u)
    form = (k * grad(u)) * grad(v) * dx + inner * INNER
    if walls:
        form += (weight * here * u * v - flux(u) * v - flux(v) * u) * ds(walls, skeleton=True)
    return system_of(space, form)


def mass(mesh: Mesh, order: int, on_boundary: bool = False) -> Any:
    space = scalars(mesh, order)
    u, v = space.TnT()
    return system_of(space, u * v * (OUTER if on_boundary else dx)).matrix


def elasticity(mesh: Mesh, order: int, poisson_ratio: float, clamped: str = ".*") -> System:
    """The shear modulus is one."""
    space, n = vectors(mesh, order), ng.specialcf.normal(mesh.dim)
    (u, v), lame = space.TnT(), 2 * poisson_ratio / (1 - 2 * poisson_ratio)

    def stress(w: Field) -> Field:
        return 2 * ng.Sym(grad(w)) + lame * ng.Trace(grad(w)) * ng.Id(mesh.dim)

    def weight(a: Field, b: Field) -> Field:
        return penalty(order) * (2 * a * b + lame * (a * n) * (b * n))

    faces = face_terms(space, lambda w: w, lambda w: stress(w) * n, weight, clamped)
    return system_of(space, InnerProduct(stress(u), grad(v)) * dx + faces)


def curl_curl(mesh: Mesh, order: int) -> System:
    """With a unit mass term, in two dimensions. Only the tangential jumps are penalised."""
    space, n = vectors(mesh, order), ng.specialcf.normal(2)
    (u, v), tangent = space.TnT(), CF((-n[1], n[0]))

    def curl(w: Field) -> Field:
        return grad(w)[1, 0] - grad(w)[0, 1]

    faces = face_terms(space, lambda w: w * tangent, curl, lambda a, b: penalty(order) * a * b)
    return system_of(space, (curl(u) * curl(v) + u * v) * dx + faces)


def stokes(mesh: Mesh, order: int) -> System:
    """Each element has its velocity and then its pressure, which is one degree lower."""
    space, n = vectors(mesh, order) * scalars(mesh, order - 1), ng.specialcf.normal(mesh.dim)
    (u, p), (v, q) = space.TnT()
    faces = face_terms(
        space,
        lambda w: w[0],
        lambda w: grad(w[0]) * n - w[1] * n,
        lambda a, b: penalty(order) * a * b,
    )
    volume = InnerProduct(grad(u), grad(v)) - p * ng.Trace(grad(v)) - q * ng.Trace(grad(u))
    return system_of(space, volume * dx + faces).consistent()


def first_order(mesh: Mesh, order: int) -> System:
    """Diffusion with the gradient as an unknown, and central fluxes."""
    space, n = vectors(mesh, order) * scalars(mesh, order), ng.specialcf.normal(mesh.dim)
    (s, u), (t, v) = space.TnT()
    faces = face_terms(
        space, lambda w: w[1], lambda w: w[0] * n, lambda a, b: penalty(0, 1) * a * b
    )
    return system_of(space, (grad(u) * t + grad(v) * s - s * t) * dx + faces)


def hybridised(mesh: Mesh, order: int, condense: bool = True) -> System:
    """A block for each inner face. Unless they are eliminated, the elements' blocks come first."""
    space = ng.L2(mesh, order=order) * ng.FacetFESpace(mesh, order=order, dirichlet=".*")
    ((u, trace), (v, test)), n = space.TnT(), ng.specialcf.normal(mesh.dim)
    gap_u, gap_v = u - trace, v - test
    sides = penalty(order) * gap_u * gap_v - n * grad(u) * gap_v - n * grad(v) * gap_u
    matrix = assemble(space, grad(u) * grad(v) * dx + sides * SIDES, condense)
    cells = [] if condense else [ng.NodeId(ng.ELEMENT, cell) for cell in range(mesh.ne)]
    is_free = space.FreeDofs(condense)
    blocks = map(space.GetDofNrs, [*cells, *mesh.facets])
    return in_blocks(matrix, ([i for i in block if is_free[i]] for block in blocks))
