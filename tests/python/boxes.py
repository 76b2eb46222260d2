"""DG systems on boxes in the Legendre basis, as Kronecker products of those of a line."""

from functools import reduce

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre


class Line:
    """The operators of the interior penalty method between these points."""

    def __init__(self, points, degree, penalty=3, dirichlet=True):
        widths, k = np.diff(points), np.arange(degree + 1)
        self.cells, self.size = len(widths), degree + 1
        mass = np.diag(1 / (2 * k + 1))
        slope = np.vstack([2 * legendre.legder(np.eye(self.size)), 0 * k])
        self.mass = sp.kron(sp.diags(widths), mass)
        self.derivative = sp.kron(sp.diags(1 / widths), slope)
        # The values on either side of each point.
        self.left = sp.kron(sp.eye(self.cells + 1, self.cells, -1), [k * 0 + 1.0])
        self.right = sp.kron(sp.eye(self.cells + 1, self.cells), [(-1.0) ** k])
        inner = np.ones(self.cells - 1)
        jump = sp.diags(np.r_[dirichlet, inner, dirichlet]) @ (self.left - self.right)
        mean = sp.diags(np.r_[1, inner / 2, 1]) @ (self.left + self.right)
        least = np.minimum(np.r_[widths, np.inf], np.r_[np.inf, widths])
        self.volume, self.faces = self.mass @ self.derivative, -mean.T @ jump
        flux = self.derivative.T @ self.faces
        self.stiffness = self.derivative.T @ self.volume + flux + flux.T
        self.stiffness += jump.T @ sp.diags(penalty * self.size**2 / least) @ jump
        self.gradient, self.jumps = self.volume + self.faces, jump.T @ jump


def uniform(cells, length=1):
    return np.linspace(0, length, cells + 1)


def graded(cells, strength):
    return np.tanh(strength * np.linspace(-1, 1, cells + 1))


def twice(*arguments, **options):
    return [Line(*arguments, **options)] * 2


def kron(factors):
    return reduce(sp.kron, factors)


def by_element(matrix, lines, fields=1):
    """The matrix with the unknowns of each element together, and their number."""
    shape = [fields] + [count for line in lines for count in (line.cells, line.size)]
    axes = [*range(1, len(shape), 2), *range(0, len(shape), 2)]
    order = np.arange(matrix.shape[0]).reshape(shape).transpose(axes).ravel()
    matrix = sp.csr_matrix(matrix)[order][:, order]
    matrix.eliminate_zeros()
    return matrix, int(np.prod(shape[::2]))


def second_derivative(lines, axis):
    return kron(line.stiffness if k == axis else line.mass for k, line in enumerate(lines))


def diffusion(*lines):
    return by_element(sum(second_derivative(lines, axis) for axis in range(len(lines))), lines)


def second_derivatives(x, y):
    xy = sp.kron(x.gradient, y.volume.T) + sp.kron(x.volume, y.faces.T)
    return second_derivative((x, y), 0), second_derivative((x, y), 1), xy


def mass(*lines):
    return by_element(kron(line.mass for line in lines), lines)[0]


def elasticity(x, y, poisson_ratio):
    lame = 2 * poisson_ratio / (1 - 2 * poisson_ratio)
    xx, yy, xy = second_derivatives(x, y)
    mixed = lame * xy + xy.T
    rows = [[(2 + lame) * xx + yy, mixed.T], [mixed, xx + (2 + lame) * yy]]
    return by_element(sp.bmat(rows), (x, y), fields=2)


def curl_curl(x, y):
    (xx, yy, xy), unit = second_derivatives(x, y), sp.kron(x.mass, y.mass)
    return by_element(sp.bmat([[yy + unit, -xy], [-xy.T, xx + unit]]), (x, y), fields=2)


def first_order(x, y, sign=1):
    """Diffusion with the gradient as an unknown, and central fluxes."""
    dx, dy = sp.kron(x.gradient, y.mass), sp.kron(x.mass, y.gradient)
    unit, jumps = sp.kron(x.mass, y.mass), sp.kron(x.jumps, y.mass) + sp.kron(x.mass, y.jumps)
    rows = [[-sign * unit, None, sign * dx], [None, -sign * unit, sign * dy]]
    rows += [[dx.T, dy.T, jumps / x.mass.diagonal()[0]]]
    return by_element(sp.bmat(rows), (x, y), fields=3)


def radau(x, y, step):
    """A step of the heat equation, with its two stages coupled."""
    matrix, size = diffusion(x, y)
    stages = step / 12 * sp.kron(matrix, [[5, -1], [9, 3]])
    return sp.kron(mass(x, y), np.eye(2)) + stages, 2 * size


def oscillating(x, y, frequency):
    """The real and imaginary parts of a periodic solution of the heat equation."""
    matrix, size = diffusion(x, y)
    return sp.kron(matrix, np.eye(2)) + frequency * sp.kron(mass(x, y), [[0, -1], [1, 0]]), 2 * size


def helmholtz(x, y, waves):
    matrix, size = diffusion(x, y)
    return matrix - 1.013 * (2 * np.pi * waves) ** 2 * mass(x, y), size


def mean_zero(x, y):
    """A multiplier, in a last block of its own, fixes the mean."""
    matrix, size = diffusion(x, y)
    count = x.cells * y.cells
    integral = sp.csr_matrix(mass(x, y) @ np.tile(np.eye(size)[0], count))
    return sp.bmat([[matrix, integral.T], [integral, None]]), [size] * count + [1]


def periodic_step(line, step):
    """Upwind advection on a torus."""
    unit = sp.eye(line.cells)
    wrap = sp.vstack([unit, unit.tocsr()[:1]]).T
    left, right = wrap @ line.left, wrap @ line.right
    slope = line.volume + right.T @ (right - left)
    flow = 0.8 * sp.kron(slope, line.mass) + 0.6 * sp.kron(line.mass, slope)
    return by_element(sp.kron(line.mass, line.mass) / step + flow, (line, line))


def strong_form(x, y, is_diagonal):
    """-M⁻¹A, with the true mass matrix or with a full block for each element."""
    matrix, size = diffusion(x, y)
    inverse = sp.diags(1 / mass(x, y).diagonal())
    if not is_diagonal:
        bends = np.random.default_rng(0).standard_normal((x.cells * y.cells, size, size))
        bent = sp.block_diag(np.eye(size) + bends / size / 4)
        inverse = bent @ inverse @ bent.T
    return -inverse @ matrix, size


def traces(cells, degree):
    """Hybridised DG on squares, with the elements and the outer faces eliminated."""
    line, size = Line(uniform(1), degree), degree + 1
    ends = [line.right.toarray()[:1], line.left.toarray()[1:]]
    normal = [sign * end @ line.derivative for sign, end in zip((-1, 1), ends, strict=True)]
    weight, mass = 3 * size**2, line.mass.toarray()
    loads = [flux - weight * end for flux, end in zip(normal, ends, strict=True)]
    coupling = np.vstack([np.kron(a, mass) for a in loads] + [np.kron(mass, a) for a in loads])
    inside = diffusion(line, line)[0].toarray()
    local = weight * np.kron(np.eye(4), mass) - coupling @ np.linalg.solve(inside, coupling.T)
    low, high = sp.eye(cells, cells - 1, -1), sp.eye(cells, cells - 1)
    same = sp.eye(cells)
    picks = [sp.kron([[1, 0]], sp.kron(end, same)) for end in (low, high)]
    picks += [sp.kron([[0, 1]], sp.kron(same, end)) for end in (low, high)]
    gather = sp.kron(sp.vstack(picks), np.eye(size))
    parts = local.reshape(4, size, 4, size).swapaxes(1, 2)
    every = sp.bmat([[sp.kron(sp.eye(cells**2), part) for part in row] for row in parts])
    return gather.T @ every @ gather, size
