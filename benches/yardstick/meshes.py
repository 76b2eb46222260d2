"""The meshes of the systems that NGSolve assembles."""

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
from netgen.occ import Box, OCCGeometry, Rectangle, Sphere
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

# NGSolve has no types.
Mesh = Any
Mapping = Callable[..., tuple[float, ...]]


def grid(counts: tuple[int, ...], mapping: Mapping, boxes: bool = True) -> Mesh:
    """The image of the unit square or cube, cut into boxes or simplices."""
    along = dict(zip(("nx", "ny", "nz"), counts, strict=False))
    if len(counts) == 2:
        return MakeStructured2DMesh(quads=boxes, mapping=mapping, **along)
    return MakeStructured3DMesh(hexes=boxes, mapping=mapping, **along)


def stretched(*lengths: float) -> Mapping:
    return lambda *point: tuple(np.multiply(point, lengths))


def graded(t: float, strength: float) -> float:
    """Crowds the points of the unit interval at both its ends."""
    return float((1 + np.tanh(strength * (2 * t - 1)) / np.tanh(strength)) / 2)


def hexes(n: int) -> Mesh:
    return grid((n, n, n), lambda *p: tuple(2 * c - 1 for c in p))


def warped_hexes(n: int) -> Mesh:
    def warp(x: float, y: float, z: float) -> tuple[float, float, float]:
        return x + np.sin(5 * y) / 10, y + np.sin(4 * z + x) / 10, (z + 0.2) ** 2

    return grid((n, n, n), warp)


def tets(n: int) -> Mesh:
    return ng.Mesh(OCCGeometry(Box((-1, -1, -1), (1, 1, 1))).GenerateMesh(maxh=2 / n))


def curved_ball(n: int) -> Mesh:
    mesh = ng.Mesh(OCCGeometry(Sphere((0, 0, 0), 1)).GenerateMesh(maxh=2 / n))
    mesh.Curve(2)
    return mesh


def triangles(n: int) -> Mesh:
    return ng.Mesh(OCCGeometry(Rectangle(1, 1).Face(), dim=2).GenerateMesh(maxh=1 / n))


def torus(n: int) -> Mesh:
    return ng.Mesh(MakeStructured2DMesh(nx=n, ny=n, periodic_x=True, periodic_y=True).ngmesh)


def half_annulus(n: int, boxes: bool, offset: float, far: float = 20, slices: int = 0) -> Mesh:
    """Rings around the unit circle, each thick in proportion to its distance plus `offset`.

    With `slices`, it is extruded to a height of 4.
    """
    radii = 1 - offset + np.geomspace(offset, far, n + 1)

    def place(t: float, turn: float, *z: float) -> tuple[float, ...]:
        radius, angle = radii[round(t * n)], np.pi * turn
        return radius * np.cos(angle), radius * np.sin(angle), *(4 * height for height in z)

    return grid((n, n, slices) if slices else (n, n), place, boxes)


def centres(mesh: Mesh) -> Any:
    corners = [[mesh[vertex].point for vertex in cell.vertices] for cell in mesh.Elements()]
    return np.mean(corners, axis=1)


def cellwise(mesh: Mesh, values: Any) -> Any:
    """The function with one of these values in each element."""
    field = ng.GridFunction(ng.L2(mesh, order=0))
    field.vec.FV().NumPy()[:] = values
    return field
