"""The real form of a complex system: an entry `a + ib` is the block `[[a, -b], [b, a]]`.

The two parts of an unknown are adjacent, so the memory of a complex vector is its real form.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from . import _arrays, _foreign
from ._native import InputError
from ._operator import Operator


def is_complex(A: Any) -> bool:
    if not isinstance(A, Operator) and _foreign.is_on_device(data := getattr(A, "data", None)):
        return "c" in _foreign.on_device(data, "data").__cuda_array_interface__["typestr"]
    return getattr(getattr(A, "dtype", None), "kind", "") == "c"


def matrix(A: Any) -> Any:
    """The real form of a matrix or a `LinearOperator`, which may be real."""
    if isinstance(A, sp.linalg.LinearOperator):
        _arrays.check_same(A.shape, "the operator", (A.shape[0],) * 2)
        return Operator(2 * A.shape[0], lambda x: vectors(A.matvec(x.view(complex)), "the product"))
    if _foreign.is_on_device(getattr(A, "data", None)):
        data, *rest = (_arrays.download(getattr(A, name), name) for name in _arrays.PARTS[::-1])
        size = A.blocksize if A.format == "bsr" else (1, 1)
        A = sp.bsr_matrix((data.reshape(-1, *size), *rest), shape=A.shape)
    if not sp.issparse(A):
        return A
    A = A.tocsr()
    a, b = A.data.real, A.data.imag
    blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
    shape = 2 * A.shape[0], 2 * A.shape[1]
    return sp.bsr_matrix((blocks, A.indices, A.indptr), shape=shape).tocsr()


def vectors(array: Any, name: str, in_place: bool = False) -> Any:
    """The real form of a vector or of columns. It shares their memory if it can, or must be `in_place`."""
    if isinstance(array, _foreign.OnDevice):
        facts = _arrays.describe(array, name)[0]
        if np.dtype(facts["typestr"]) != np.complex128 or not facts["shape"]:
            raise InputError(f"{name} must be a vector of complex128 on a device")
        rows, *more = facts["shape"]
        changes = {"shape": (2 * rows, *more), "strides": (8, 16 * rows)[: 1 + len(more)]}
        return _foreign.OnDevice(facts | changes | {"typestr": "<f8"}, array)
    given = np.asarray(array)
    if given.dtype.kind not in "biufc" or given.ndim == 0:
        raise InputError(f"{name} must be an array of numbers")
    values = np.require(given, np.complex128, ["F", "A"])
    if in_place and values is not array:
        raise InputError(f"{name} must be an array of complex128, contiguous column by column")
    return values.T.view(np.float64).T


def restored(real_form: NDArray[np.float64]) -> NDArray[np.complex128]:
    return real_form.T.view(np.complex128).T


def space(array: Any, name: str) -> Any:
    """Real vectors that span what the columns do: each of them, and `i` times it."""
    if array is None:
        return None
    values = restored(vectors(_foreign.on_host(array), name))
    return vectors(np.column_stack([values, 1j * values]), name)
