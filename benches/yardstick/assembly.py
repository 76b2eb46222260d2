"""From NGSolve's forms to matrices in element blocks."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import ngsolve as ng
import numpy as np
import scipy.sparse as sp

# NGSolve and SciPy's sparse matrices have no types.
Field = Any
Sparse = Any

INNER, OUTER, SIDES = ng.dx(skeleton=True), ng.ds(skeleton=True), ng.dx(element_boundary=True)


class System(NamedTuple):
    """A matrix and the sizes of its blocks. Without a right-hand side it gets a random one."""

    matrix: Sparse
    sizes: Sequence[int]
    rhs: Any = None

    def consistent(self) -> "System":
        """With a right-hand side in the range of the matrix, which a singular one needs."""
        return self._replace(rhs=self.matrix @ noise(sum(self.sizes)))


def noise(length: int) -> Any:
    return np.random.default_rng(1).standard_normal(length)


def assemble(space: Any, form: Any, condense: bool = False) -> Sparse:
    ng.SetHeapSize(10**8)
    with ng.TaskManager():
        matrix = ng.BilinearForm(form, condense=condense).Assemble().mat
    values, columns, starts = map(np.array, matrix.CSR())
    return sp.csr_matrix((values, columns, starts), shape=(space.ndof,) * 2)


def in_blocks(matrix: Sparse, blocks: Iterable[Sequence[int]]) -> System:
    """The rows and columns of these unknowns, one block after the other."""
    kept = [block for block in blocks if len(block)]
    order = np.concatenate(kept)
    return System(sp.csr_matrix(matrix)[order][:, order], list(map(len, kept)))


def by_element(space: Any, matrix: Sparse) -> System:
    return in_blocks(matrix, map(space.GetDofNrs, space.mesh.Elements()))


def system_of(space: Any, form: Any) -> System:
    return by_element(space, assemble(space, form))


def jump(function: Field) -> Field:
    return function - function.Other()


def penalty(order: int, factor: float = 3) -> Field:
    return factor * (order + 1) ** 2 / ng.specialcf.mesh_size
