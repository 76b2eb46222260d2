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


def uniform(cells, length=1):
    return np.linspace(0, length, cells + 1)


def graded(cells, strength):
    return np.tanh(strength * np.linspace(-1, 1, cells + 1))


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


def elasticity(x, y, poisson_ratio):
    lame = 2 * poisson_ratio / (1 - 2 * poisson_ratio)
    xx, yy = (second_derivative((x, y), axis) for axis in (0, 1))
    xy = sp.kron(x.volume + x.faces, y.volume.T) + sp.kron(x.volume, y.faces.T)
    mixed = lame * xy + xy.T
    rows = [[(2 + lame) * xx + yy, mixed.T], [mixed, xx + (2 + lame) * yy]]
    return by_element(sp.bmat(rows), (x, y), fields=2)


def strong_form(x, y, is_diagonal):
    """-M⁻¹A, with the true mass matrix or with a full block for each element."""
    matrix, size = diffusion(x, y)
    inverse = sp.diags(1 / by_element(sp.kron(x.mass, y.mass), (x, y))[0].diagonal())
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
