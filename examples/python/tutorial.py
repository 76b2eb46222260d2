"""The program of docs/tutorial.md: from an interior-penalty matrix to a time loop.

It writes A.npz and b.npy into the current folder.
"""

from dataclasses import dataclass

import dgmg
import numpy as np
import scipy.sparse as sp
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray

Vector = NDArray[np.float64]

DEGREE = 2
BLOCK_SIZE = (DEGREE + 1) ** 2


@dataclass
class Problem:
    """Matrices on the unit square, and the function s = sin(πx) sin(πy)."""

    stiffness: sp.csr_matrix
    mass: sp.csr_matrix
    evaluate: sp.csr_matrix
    """Maps coefficients to values at the quadrature points."""
    weights: Vector
    sine: Vector
    """The values of s at the quadrature points."""

    def load(self, amplitude: float) -> Vector:
        """The integrals of amplitude * s against the basis functions."""
        return np.asarray(self.evaluate.T @ (self.weights * amplitude * self.sine))

    def error(self, u: Vector, amplitude: float) -> float:
        """The L2 norm of u - amplitude * s."""
        return float(np.sqrt(self.weights @ (self.evaluate @ u - amplitude * self.sine) ** 2))


def interval(cells: int) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """The stiffness and mass matrices of SIPG on [0, 1], in Legendre polynomials."""
    h, k, each = 1 / cells, np.arange(DEGREE + 1), sp.identity(cells)
    lower = np.minimum.outer(k, k)
    volume = sp.kron(each, 2 / h * lower * (lower + 1) * (np.add.outer(k, k) % 2 == 0))

    # Face f is the left end of cell f, and the right end of cell f - 1.
    left, right = sp.eye(cells + 1, cells), sp.eye(cells + 1, cells, -1)
    sign, slope = (-1.0) ** k, k * (k + 1) / h
    jump = sp.kron(right, np.ones((1, k.size))) - sp.kron(left, [sign])
    slopes = sp.kron(right, [slope]) - sp.kron(left, [sign * slope])
    # A boundary face has only one side to average over.
    consistency = jump.T @ sp.diags(np.r_[1, np.full(cells - 1, 0.5), 1]) @ slopes
    penalty = 2 * DEGREE * (DEGREE + 1) / h

    stiffness = volume - consistency - consistency.T + penalty * jump.T @ jump
    return stiffness.tocsr(), sp.diags(np.tile(h / (2 * k + 1), cells), format="csr")


def assemble(cells: int) -> Problem:
    """SIPG for -Δu on cells x cells squares, with u = 0 on the boundary."""
    K, M = interval(cells)
    nodes, weights = leggauss(DEGREE + 2)
    values = sp.kron(sp.identity(cells), legvander(nodes, DEGREE))
    x = np.add.outer(np.arange(cells), (nodes + 1) / 2).ravel() / cells
    w = np.tile(weights / (2 * cells), cells)

    # Kronecker products scatter the unknowns of an element. This order makes them adjacent.
    numbers = np.arange(K.shape[0] ** 2).reshape(cells, DEGREE + 1, cells, DEGREE + 1)
    order = numbers.transpose(0, 2, 1, 3).ravel()
    return Problem(
        stiffness=(sp.kron(K, M, "csr") + sp.kron(M, K, "csr"))[order][:, order],
        mass=sp.kron(M, M, "csr")[order][:, order],
        evaluate=sp.kron(values, values, "csr")[:, order],
        weights=np.outer(w, w).ravel(),
        sine=np.outer(np.sin(np.pi * x), np.sin(np.pi * x)).ravel(),
    )


def poisson(problem: Problem) -> None:
    """Exports and solves -Δu = 2π² s, whose solution is s."""
    A, b = problem.stiffness, problem.load(2 * np.pi**2)
    sp.save_npz("A.npz", A)
    np.save("b.npy", b)

    solver = dgmg.Solver(A, block_size=BLOCK_SIZE)
    u, report = solver.solve(b)
    if not report.converged:
        raise RuntimeError(report.status)
    print(solver)
    print(f"{report.iterations} iterations, L2 error {problem.error(u, 1):.2e}")


def heat(problem: Problem) -> None:
    """Integrates du/dt = Δu from u = s by Crank-Nicolson. The solution is exp(-2π² t) s."""
    A, M = problem.stiffness, problem.mass
    u, t, dt = problem.load(1) / M.diagonal(), 0.0, 0.001

    solver = dgmg.Solver(M + dt / 2 * A, block_size=BLOCK_SIZE, solves=30)
    for step in range(1, 31):
        if step in (11, 21):
            dt *= 2
            solver.update(M + dt / 2 * A, keep="coarse-spaces")
        u, report = solver.solve(M @ u - dt / 2 * (A @ u), x0=u)
        if not report.converged:
            raise RuntimeError(report.status)
        t += dt
        if step % 10 == 0:
            error = problem.error(u, np.exp(-2 * np.pi**2 * t))
            print(f"t = {t:.2f}: {report.iterations} iterations, L2 error {error:.2e}")


if __name__ == "__main__":
    problem = assemble(cells=32)
    poisson(problem)
    heat(problem)
