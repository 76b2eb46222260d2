"""From the arrays and matrices that people have to the flat ones of the compiled part."""

from math import prod
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._native import InputError

LEGACY_STREAM = 1


class DeviceArray(Protocol):
    """An array on a GPU, such as CuPy, PyTorch and Numba have."""

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]: ...


def is_on_device(array: object) -> bool:
    return hasattr(array, "__cuda_array_interface__")


def real(array: ArrayLike, name: str) -> NDArray[np.float64]:
    """In f64, column by column; the array itself if it is that."""
    own = np.asarray(array)
    if own.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {own.dtype}, but must be real")
    return np.require(own, np.float64, ["F", "A"] if own.ndim else [])


def whole(array: ArrayLike, name: str) -> NDArray[np.int64]:
    own = real(array, name)
    if not ((own >= 0) & (own < 2**31) & (own == np.round(own))).all():
        raise InputError(f"{name} must hold whole numbers from 0 on")
    return own.astype(np.int64)


def columns(array: ArrayLike | None, name: str, rows: int) -> list[NDArray[np.float64]]:
    if array is None:
        return []
    own = real(array, name)
    check_shape(own.shape, name, rows)
    return list(own.T) if own.ndim == 2 else [own]


def describe(array: DeviceArray, name: str) -> tuple[dict[str, Any], tuple[int, int, int]]:
    """Its interface; and its address, its length and its stream."""
    facts = array.__cuda_array_interface__
    shape, size = tuple(facts["shape"]), np.dtype(facts["typestr"]).itemsize
    by_rows = [size * prod(shape[axis + 1 :]) for axis in range(len(shape))]
    by_columns = [size * prod(shape[:axis]) for axis in range(len(shape))]
    steps = zip(shape, facts.get("strides") or by_rows, by_columns, strict=True)
    if any(length > 1 and step != wanted for length, step, wanted in steps):
        raise InputError(f"{name} must be contiguous, column by column (order='F')")
    if facts.get("mask") is not None:
        raise InputError(f"{name} has a mask")
    # With no stream named, the default one is where its producer will most likely go on.
    return facts, (facts["data"][0], prod(shape), facts.get("stream") or LEGACY_STREAM)


def device_vectors(
    first: DeviceArray, name: str, out: Any, rows: int
) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
    if not is_on_device(out):
        raise InputError(f"{name} is on a device, so out must be given, and be there too")
    (facts, source), (out_facts, target) = describe(first, name), describe(out, "out")
    check_shape(facts["shape"], name, rows)
    check_same(out_facts["shape"], "out", facts["shape"])
    if any(np.dtype(own["typestr"]) != np.float64 for own in (facts, out_facts)):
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
    facts, (address, length, stream) = describe(array, name)
    kind = np.dtype(facts["typestr"])
    return np.frombuffer(_native.download((address, length * kind.itemsize, stream)), kind)


def matrix(
    own: Any, is_whole: bool
) -> tuple[int, tuple[NDArray[Any], NDArray[Any]], NDArray[np.float64]]:
    """The size of its blocks if it is in block CSR form, or else 1; its indices; its values."""
    on_device = not isinstance(own, np.ndarray) and is_on_device(getattr(own, "data", None))
    if not on_device and not sp.issparse(own):
        raise InputError(f"the matrix is a {type(own).__name__}, but must be sparse")
    if len(own.shape) != 2 or (is_whole and own.shape[0] != own.shape[1]):
        raise InputError(f"the matrix has the shape {own.shape}, but must be square")
    size, width = own.blocksize if own.format == "bsr" and not on_device else (1, 1)
    if own.format != "csr" and (size != width or size == 1):
        own, size = own.tocsr(), 1
    arrays = own.indptr, own.indices, own.data
    if on_device:
        arrays = (
            download(arrays[0], "indptr"),
            download(arrays[1], "indices"),
            download(arrays[2], "data"),
        )
    kind = np.int32 if arrays[0].dtype == arrays[1].dtype == np.int32 else np.int64
    starts, columns = (np.require(array, kind, ["C", "A"]) for array in arrays[:2])
    values = real(arrays[2].reshape(-1), "the matrix")
    return size, (starts, columns), values
