"""Arrays on the simulated GPU."""

import ctypes
from types import SimpleNamespace

import numpy as np


class Device:
    """The simulated one, as an array library would use it."""

    def __init__(self, number=0):
        self.driver, context = ctypes.CDLL("libcuda.so.1"), ctypes.c_void_p()
        self.call("cuInit", 0)
        self.call("cuDevicePrimaryCtxRetain", ctypes.addressof(context), number)
        self.call("cuCtxSetCurrent", context.value)

    def call(self, name, *numbers):
        assert getattr(self.driver, name)(*map(ctypes.c_uint64, numbers)) == 0

    def make(self, name, argument):
        result = ctypes.c_uint64()
        self.call(name, ctypes.addressof(result), argument)
        return result.value

    def array(self, host, **changes):
        """On a stream of its own, which is not waited for."""
        stream, address = self.make("cuStreamCreate", 1), self.make("cuMemAlloc_v2", host.nbytes)
        self.call("cuMemcpyHtoDAsync_v2", address, host.ctypes.data, host.nbytes, stream)
        facts = host.__array_interface__ | {"data": (address, False), "stream": stream}
        return SimpleNamespace(__cuda_array_interface__=facts | changes)

    def matrix(self, host):
        parts = {name: self.array(getattr(host, name)) for name in ("data", "indices", "indptr")}
        size = getattr(host, "blocksize", None)
        return SimpleNamespace(shape=host.shape, format=host.format, blocksize=size, **parts)

    def get(self, array):
        facts = array.__cuda_array_interface__
        host = np.empty(facts["shape"], order="F")
        words = host.ctypes.data, facts["data"][0], host.nbytes, facts["stream"]
        self.call("cuMemcpyDtoHAsync_v2", *words)
        return host

    def counters(self):
        names = b"host_to_device_bytes device_to_host_bytes synchronisations faults"
        return [self.driver.cuSimCounter(name) for name in names.split()]
