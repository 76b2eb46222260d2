"""Systems as application codes bring them: `HARD` and `FLOW` to be timed, and small `CASES`."""

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import nodal
import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from assembly import SIDES, System, by_element, system_of
from compressible import jacobian
from elliptic import (
    curl_curl,
    diffusion,
    elasticity,
    first_order,
    hybridised,
    mass,
    scalars,
    stokes,
)
from meshes import cellwise, centres, graded, grid, half_annulus, stretched, tets, torus, triangles
from modal import Space
from ngsolve import CF, Id, OuterProduct, dx, grad, x, y

# The cells along each axis, and the system for that many.
Recipe = tuple[int, Callable[[int], System]]


def skewed_hexes(n: int, order: int) -> System:
    def move(*point: float) -> Any:
        bump = 0.07 * np.prod(np.sin(np.pi * np.multiply(point, (1, 2, 1))))
        return point + bump * np.array([1, 1, -1])

    return nodal.diffusion(nodal.moved_box((n, n, n), move), order)._replace(rhs=None)


def channel(n: int, order: int) -> System:
    """The pressure of a channel flow: all sides are Neumann, and wall cells are about 150 : 1."""
    mesh = nodal.moved_box(
        (n, round(1.5 * n), n), lambda a, b, c: (2 * np.pi * a, 2 * graded(b, 3), np.pi * c)
    )
    return nodal.diffusion(mesh, order, dirichlet=False).consistent()


def falling_degrees(n: int) -> System:
    """From degree 5 at the centre down to 1 in the corners."""
    mesh = tets(n)
    orders = np.clip(6 - 3 * np.linalg.norm(centres(mesh), axis=1), 1, 5).astype(int)
    return diffusion(mesh, 5, factor=1.5, orders=orders.tolist())


def magnetised(mesh: Any, order: int, ratio: float) -> System:
    """Conduction is `ratio` times better along curved lines that do not follow the mesh."""
    b = CF((1 + ng.sin(3 * y) / 2, 0.6 + 0.4 * ng.cos(4 * x)))
    return diffusion(mesh, order, Id(2) / ratio + OuterProduct(b, b) / (b * b), factor=6)


def reservoir(n: int, order: int) -> System:
    """A flat box, open at two sides, whose layers have a lognormal permeability."""
    lengths = 10, 5, 1
    mesh = grid((n, n, n), stretched(*lengths))
    rough = np.random.default_rng(0).standard_normal((n, n, n))
    smooth = scipy.ndimage.gaussian_filter(rough, (2, 2, 0.4))
    places = tuple((centres(mesh) / lengths * n).astype(int).T)
    k = cellwise(mesh, np.exp(2.3 * smooth / smooth.std())[places])
    return diffusion(
        mesh, order, CF((k, 0, 0, 0, k, 0, 0, 0, k / 10), dims=(3, 3)), 3, "front|back"
    )


def beam(n: int, order: int, boxes: bool = False) -> System:
    return elasticity(grid((10 * n, n, n), stretched(10, 1, 1), boxes), order, 0.3, "back")


def cavity(n: int, order: int, diffusivity: float) -> System:
    space = Space(triangles(n), order)
    wind = 4 * CF(((2 * y - 1) * x * (1 - x), (1 - 2 * x) * y * (1 - y)))
    return by_element(space.fes, space.upwind(wind) + diffusivity * space.interior_penalty())


def radau(mesh: Any, order: int, step: float) -> System:
    """A step of the heat equation by Radau IIA, with its two stages coupled."""
    stiffness, sizes, _ = diffusion(mesh, order)
    stages = step * sp.kron(stiffness, np.array([[5, -1], [9, 3]]) / 12)
    return System(sp.kron(mass(mesh, order), np.eye(2)) + stages, [2 * size for size in sizes])


HARD: dict[str, Recipe] = {
    "degree-hex-p4": (9, lambda n: skewed_hexes(n, 4)),
    "degree-hex-p6": (5, lambda n: skewed_hexes(n, 6)),
    "degree-tet-p5": (7, lambda n: diffusion(tets(n), 5)),
    "degree-tri-p8": (32, lambda n: diffusion(triangles(n), 8)),
    "penalty-tet-p2": (13, lambda n: diffusion(tets(n), 2, factor=100)),
    "hp-tet": (11, falling_degrees),
    "channel-hex-p3": (11, lambda n: channel(n, 3)),
    "layer-tri-p3": (80, lambda n: diffusion(half_annulus(n, False, 1e-4), 3, walls="left|right")),
    "field-tri-p2": (100, lambda n: magnetised(triangles(n), 2, 1e4)),
    "reservoir-hex-p1": (28, lambda n: reservoir(n, 1)),
    "beam-tet-p2": (4, lambda n: beam(n, 2)),
    "rubber-tri-p2": (64, lambda n: elasticity(triangles(n), 2, 0.499)),
    "trace-tet-p2": (14, lambda n: hybridised(tets(n), 2)),
}

FLOW: dict[str, Recipe] = {
    "cavity-tri-p3": (75, lambda n: cavity(n, 3, 1e-4)),
    "euler-tri-p3": (40, lambda n: jacobian(half_annulus(n, False, 0.5), 3, 0.3, 100)),
    "euler-tet-p1": (
        12,
        lambda n: jacobian(half_annulus(n, False, 0.5, 10, 2 * n // 3), 1, 0.3, 100),
    ),
    "viscous-quad-p3": (45, lambda n: jacobian(half_annulus(n, True, 1e-2), 3, 0.2, 1, 1000)),
    "stokes-tri-p2": (60, lambda n: stokes(triangles(n), 2)),
    "stokes-tet-p2": (8, lambda n: stokes(tets(n), 2)),
    "flux-tri-p2": (55, lambda n: first_order(triangles(n), 2)),
    "radau-tet-p2": (11, lambda n: radau(tets(n), 2, 0.1)),
}


def constant(sizes: Any) -> Any:
    """The function one, in a modal basis."""
    return np.concatenate([np.eye(1, size)[0] for size in sizes])


def stiff_walls(n: int) -> System:
    """A penalty of 1e12 imposes the value one on the boundary, so those rows dominate b."""
    mesh = triangles(n)
    (matrix, sizes, _), walls = diffusion(mesh, 2, walls=""), 1e12 * mass(mesh, 2, on_boundary=True)
    return System(matrix + walls, sizes, (walls + 20 * mass(mesh, 2)) @ constant(sizes))


def strong_form(n: int) -> System:
    """-M⁻¹A, which is what a code for explicit steps has."""
    mesh = grid((n, n), lambda *point: tuple(graded(t, 1.5) for t in point))
    matrix, sizes, _ = diffusion(mesh, 4)
    return System(sp.diags(-1 / mass(mesh, 4).diagonal()) @ matrix, sizes)


def periodic_step(n: int) -> System:
    """An implicit step of advection on a torus, over several elements."""
    space, wind = scalars(torus(n), 4), CF((0.8, 0.6))
    (u, v), flow = space.TnT(), wind * ng.specialcf.normal(2)
    upwind = flow * ng.IfPos(flow, u, u.Other()) * v
    return system_of(space, (10 * u * v - u * wind * grad(v)) * dx + upwind * SIDES)


def mean_zero(n: int) -> System:
    """All sides are Neumann, and a multiplier in a last block of its own fixes the mean."""
    mesh = triangles(n)
    matrix, sizes, _ = diffusion(mesh, 2, walls="")
    integral = sp.csr_matrix(mass(mesh, 2) @ constant(sizes))
    return System(sp.bmat([[matrix, integral.T], [integral, None]]), [*sizes, 1])


def pinned(n: int) -> System:
    """All sides are Neumann, and the first row is that of the identity."""
    mesh = grid((n, n, n), lambda a, b, c: (a, b, graded(c, 2)))
    matrix, sizes, _ = diffusion(mesh, 2, walls="")
    return System(sp.vstack([sp.eye(1, sum(sizes)), matrix[1:]]), sizes)


def coil(n: int) -> System:
    """An arc that conducts 1,000 times better along than across, in a medium of 1e-8."""
    mesh = triangles(n)
    a, b = (centres(mesh) - 0.5).T
    radius = np.hypot(a, b)
    inside = (abs(radius - 0.45) < 0.12) & (b > -0.2)
    along = CF(tuple(cellwise(mesh, inside * part / radius) for part in (-b, a)))
    across = cellwise(mesh, np.where(inside, 1e-3, 1e-8))
    return diffusion(mesh, 1, OuterProduct(along, along) + across * Id(2), factor=6)


def thin_shell(n: int) -> System:
    """Cells of 500 : 1, as in an atmosphere, with Neumann conditions above and below."""
    mesh = grid((2 * n, 2 * n, n), stretched(1, 1, 1e-3))
    return diffusion(mesh, 1, walls="front|back|left|right")


def helmholtz(n: int) -> System:
    """About three waves across the square."""
    mesh = triangles(n)
    matrix, sizes, _ = diffusion(mesh, 3)
    return System(matrix - 1.013 * (6 * np.pi) ** 2 * mass(mesh, 3), sizes)


CASES: dict[str, Recipe] = {
    "stiff-walls": (40, stiff_walls),
    "strong-form": (32, strong_form),
    "periodic-step": (32, periodic_step),
    "weak-penalty": (40, lambda n: diffusion(grid((n, n), stretched(12, 1), False), 2, factor=0.3)),
    "mean-zero": (40, mean_zero),
    "pinned": (9, pinned),
    "coil": (60, coil),
    "thin-shell": (9, thin_shell),
    "uncondensed": (40, lambda n: hybridised(triangles(n), 2, condense=False)),
    "helmholtz": (32, helmholtz),
    "eddy-current": (32, lambda n: curl_curl(triangles(n), 2)),
    "rock": (4, lambda n: elasticity(tets(n), 4, 0.25)),
    "strip": (4000, lambda n: diffusion(grid((n, 1), stretched(1, 1 / n)), 1, walls="left|right")),
}
