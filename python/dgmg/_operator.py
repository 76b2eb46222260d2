"""Matrices that are only applied."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _foreign, _native
from ._native import InputError


@dataclass(frozen=True)
class Operator:
    """A square matrix that is known by its product. SciPy's `LinearOperator` serves as one too.

    A solver needs `block_size` with it, and as `graph` every pair of elements that it couples.

    Attributes:
        rows: The number of unknowns.
        product: On the host, `product(x)` returns `A @ x`. On a device, `product(x, y)` sets `y` to that.
            Both then have a `__cuda_array_interface__`, which names the stream that the work must go
            on, and must not be kept.
        on_device: Whether the product, and with it the solver, runs on the GPU.
        diagonal_blocks: The diagonal blocks, one after the other and each row by row. Setup then
            needs fewer products.
    """

    rows: int
    product: Callable[..., Any]
    on_device: bool = False
    diagonal_blocks: ArrayLike | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.rows


def _lent(address: int, rows: int, stream: int) -> _foreign.OnDevice:
    """A vector of the solver's on its device."""
    facts = {"version": 3, "shape": (rows,), "typestr": "<f8", "data": (address, False)}
    return _foreign.OnDevice(facts | {"stream": stream or _foreign.LEGACY_STREAM})


def native(A: Any) -> _native.Matrix:
    """The compiled part's form of an `Operator` or a `LinearOperator`."""
    if A.shape[0] != A.shape[1]:
        raise InputError(f"the operator has the shape {A.shape}, but must be square")
    operator = A if isinstance(A, Operator) else Operator(A.shape[0], A.matvec)
    rows = int(_arrays.whole(operator.rows, "rows").item())

    def on_host(x: int, y: int, _: int) -> None:
        source, target = (np.asarray((ctypes.c_double * rows).from_address(at)) for at in (x, y))
        # The caller gets a copy, which it may keep.
        product = _arrays.real(operator.product(source.copy()), "the product")
        _arrays.check_same(product.shape, "the product", (rows,))
        target[:] = product

    def on_device(x: int, y: int, stream: int) -> None:
        operator.product(_lent(x, rows, stream), _lent(y, rows, stream))

    blocks = operator.diagonal_blocks
    diagonal = None if blocks is None else _arrays.real(np.ravel(blocks), "diagonal_blocks")
    product = on_device if operator.on_device else on_host
    return _native.Matrix.applied(rows, product, bool(operator.on_device), diagonal)
