"""From the arrays and matrices that people have to the flat ones of the compiled part."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from . import _foreign, _native
from ._foreign import is_on_device
from ._native import InputError

PARTS = ["indptr", "indices", "data"]
"""The arrays of a sparse matrix."""
INDEX_LIMIT = 2**31
"""Sizes and numbers of elements must fit in a signed 32-bit integer."""


class DeviceArray(Protocol):
    """An array on a GPU, such as CuPy, PyTorch and Numba have."""

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]: ...


def real(array: ArrayLike, name: str) -> NDArray[np.float64]:
    """The array in float64, stored column by column. It is not copied if it is so already."""
    values = np.asarray(_foreign.on_host(array))
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {values.dtype}, but must be real")
    return np.require(values, np.float64, ["F", "A"] if values.ndim else [])


def whole(array: ArrayLike, name: str) -> NDArray[np.int64]:
    values = real(array, name)
    if not ((values >= 0) & (values < INDEX_LIMIT) & (values == np.round(values))).all():
        raise InputError(f"{name} must hold whole numbers from 0 on")
    return values.astype(np.int64)


def columns(array: ArrayLike | None, name: str, rows: int) -> list[NDArray[np.float64]]:
    if array is None:
        return []
    values = real(array, name)
    check_shape(values.shape, name, rows)
    return list(values.T) if values.ndim == 2 else [values]


def describe(
    array: DeviceArray, name: str, order: str = "F"
) -> tuple[dict[str, Any], tuple[int, int, int]]:
    """The array's interface, and a tuple of its address, its length and its stream."""
    facts = _foreign.on_device(array, name).__cuda_array_interface__
    shape, size = tuple(facts["shape"]), np.dtype(facts["typestr"]).itemsize
    by_rows = [size * prod(shape[axis + 1 :]) for axis in range(len(shape))]
    by_columns = [size * prod(shape[:axis]) for axis in range(len(shape))]
    layout, words = (by_columns, "column by column") if order == "F" else (by_rows, "row by row")
    steps = zip(shape, facts.get("strides") or by_rows, layout, strict=True)
    if any(length > 1 and step != wanted for length, step, wanted in steps):
        raise InputError(f"{name} must be contiguous, {words} (order='{order}')")
    if facts.get("mask") is not None:
        raise InputError(f"{name} has a mask")
    return facts, (facts["data"][0], prod(shape), facts["stream"])


def device_vectors(
    first: DeviceArray, name: str, out: Any, rows: int
) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
    if not is_on_device(out):
        raise InputError(f"{name} is on a device, so out must be given, and be there too")
    (facts, source), (out_facts, target) = describe(first, name), describe(out, "out")
    check_shape(facts["shape"], name, rows)
    check_same(out_facts["shape"], "out", facts["shape"])
    if any(np.dtype(side["typestr"]) != np.float64 for side in (facts, out_facts)):
        raise InputError(f"{name} and out must hold float64 on a device")
    if out_facts["data"][1]:
        raise InputError("out is read-only")
    return source, target


def host_vectors(
    first: ArrayLike, name: str, out: Any, rows: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The input, and an output of its shape."""
    source = real(first, name)
    check_shape(source.shape, name, rows)
    if out is None:
        return source, np.empty_like(source)
    if not isinstance(out, np.ndarray) or real(out, "out") is not out:
        raise InputError("out must be a NumPy array of float64, contiguous column by column")
    check_same(out.shape, "out", source.shape)
    return source, out


def check_shape(shape: tuple[int, ...], name: str, rows: int) -> None:
    if len(shape) not in (1, 2) or shape[0] != rows:
        raise InputError(f"{name} has the shape {tuple(shape)}, but the matrix has {rows} rows")


def check_same(shape: tuple[int, ...], name: str, wanted: tuple[int, ...]) -> None:
    if tuple(shape) != tuple(wanted):
        raise InputError(f"{name} has the shape {tuple(shape)}, but must have {tuple(wanted)}")


def download(array: DeviceArray, name: str) -> NDArray[Any]:
    facts, (address, length, stream) = describe(array, name, "C")
    kind = np.dtype(facts["typestr"])
    return np.frombuffer(_native.download((address, length * kind.itemsize, stream)), kind)


def matrix(
    A: Any, ranks: _native.Ranks | None
) -> tuple[int, Callable[[str | None], _native.Matrix]]:
    """The block size (1 unless the form is block CSR), and what copies `A` on so many threads.

    The checks here are each rank's own, while the copy is collective.
    """
    on_device = not isinstance(A, np.ndarray) and is_on_device(getattr(A, "data", None))
    if not on_device and not sp.issparse(A):
        raise InputError(f"the matrix is a {type(A).__name__}, but must be sparse")
    if len(A.shape) != 2 or (ranks is None and A.shape[0] != A.shape[1]):
        raise InputError(f"the matrix has the shape {A.shape}, but must be square")
    size, width = A.blocksize if A.format == "bsr" else (1, 1)
    if A.format != "csr" and (size != width or size == 1):
        A, size = A.tocsr(), 1
    arrays, names = [A.indptr, A.indices, A.data], PARTS
    if on_device:
        arrays = list(map(_foreign.on_device, arrays, names))
        facts, places = zip(*map(describe, arrays, names, "CCC"), strict=True)
        kinds = [np.dtype(each["typestr"]) for each in facts]
        if kinds in (["i4", "i4", "f8"], ["i8", "i8", "f8"]):

            def copy(_: str | None, alive: object = arrays) -> _native.Matrix:
                return _native.Matrix.on_device(size, places, kinds[0] == "i8", ranks)

            return size, copy
        arrays = list(map(download, arrays, names))
    kind = np.int32 if arrays[0].dtype == arrays[1].dtype == np.int32 else np.int64
    starts, columns = (np.require(array, kind, ["C", "A"]) for array in arrays[:2])
    values = real(arrays[2].reshape(-1), "the matrix")
    return size, partial(_native.Matrix, size, (starts, columns), values, ranks)
