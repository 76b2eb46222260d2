"""Arrays of other libraries, by DLPack, and the stream that work on them goes on."""

import ctypes
import sys
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._native import InputError

LEGACY_STREAM = 1
"""The number by which both protocols name the legacy default stream."""
CUDA_DEVICES = 2, 13
"""DLPack's numbers for the memory of a GPU, and for managed memory."""
KINDS = {0: "i", 1: "u", 2: "f", 5: "c"}
"""NumPy's letter for each of DLPack's kinds of number."""


class _Tensor(ctypes.Structure):
    """DLPack's `DLTensor`."""

    _fields_ = [
        ("data", ctypes.c_uint64),
        ("device", ctypes.c_int32 * 2),
        ("ndim", ctypes.c_int32),
        ("code", ctypes.c_uint8),
        ("bits", ctypes.c_uint8),
        ("lanes", ctypes.c_uint16),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),
        ("byte_offset", ctypes.c_uint64),
    ]


_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class OnDevice:
    """A device array by its interface. It keeps the `owner` of the memory alive."""

    def __init__(self, facts: dict[str, Any], owner: object = None):
        self.__cuda_array_interface__, self._owner = facts, owner
        self.shape = tuple(facts["shape"])


def is_on_device(array: Any) -> bool:
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[0] in CUDA_DEVICES
    return hasattr(array, "__cuda_array_interface__")


def stream_number(stream: Any) -> int | None:
    """The handle of a stream that is given as a number, or as PyTorch, CuPy or cuda.core has it."""
    if stream is None:
        return None
    if hasattr(stream, "__cuda_stream__"):
        stream = stream.__cuda_stream__()[1]
    handle = getattr(stream, "cuda_stream", getattr(stream, "ptr", stream))
    if not isinstance(handle, int | np.integer) or not 0 <= handle < 2**64:
        raise InputError(f"stream is {stream!r}, but must be a CUDA stream or its handle")
    return int(handle) or LEGACY_STREAM


def on_device(array: Any, name: str, stream: int | None = None) -> OnDevice:
    """The array with an interface that names a stream: its own, or else `stream`, or else the current one."""
    if isinstance(array, OnDevice):
        return array
    if stream is None and _is_torch(array):
        stream = stream_number(sys.modules["torch"].cuda.current_stream(array.device))
    stream = stream or LEGACY_STREAM
    if facts := getattr(_detached(array), "__cuda_array_interface__", None):
        return OnDevice(facts | {"stream": facts.get("stream") or stream}, array)
    # The producer makes this stream wait for its own work. The capsule frees the array when it goes.
    capsule = array.__dlpack__(stream=stream)
    tensor = _Tensor.from_address(_pointer_of(capsule, b"dltensor"))
    if tensor.code not in KINDS or tensor.lanes != 1:
        raise InputError(f"{name} holds a type of number that dgmg does not know")
    shape, size = tuple(tensor.shape[: tensor.ndim]), tensor.bits // 8
    steps = tensor.strides[: tensor.ndim] if tensor.strides else None
    facts = {
        "shape": shape,
        "typestr": f"<{KINDS[tensor.code]}{size}",
        "data": (tensor.data + tensor.byte_offset if prod(shape) else 0, False),
        "strides": steps and tuple(size * step for step in steps),
        "stream": stream,
    }
    return OnDevice(facts, capsule)


def on_host(array: Any) -> Any:
    """The array as NumPy's, in the same memory, if it is another library's."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack__"):
        return array
    array = _detached(array)
    # Before NumPy 2.1, what comes by DLPack is read-only.
    return np.asarray(array) if hasattr(array, "__array__") else np.from_dlpack(array)


def matrix(A: Any) -> Any:
    """A sparse tensor of PyTorch's with the attributes of SciPy's matrices. Anything else stays."""
    if not _is_torch(A) or "sparse" not in str(A.layout) or A.ndim != 2:
        return A
    A = A.detach() if str(A.layout).endswith(("csr", "bsr")) else A.detach().to_sparse_csr()
    data, indices, indptr = A.values(), A.col_indices(), A.crow_indices()
    if not is_on_device(data):
        build = sp.csr_matrix if data.ndim == 1 else sp.bsr_matrix
        return build(tuple(map(on_host, (data, indices, indptr))), shape=tuple(A.shape))
    members = {"data": data.contiguous(), "indices": indices, "indptr": indptr, "shape": A.shape}
    members |= {"format": "csr" if data.ndim == 1 else "bsr", "blocksize": data.shape[1:]}
    return type("Sparse", (), members)()


def _is_torch(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("torch"), "Tensor", ()))


def _detached(array: Any) -> Any:
    """PyTorch exports no tensor that takes part in a gradient."""
    return array.detach() if _is_torch(array) else array
