"""Count what a setup on the GPU moves over the bus, and what it leaves to the host.

It runs on the simulated device, whose own processor time is taken out, and needs the Python package.
Each argument is a folder from yardstick/systems.py or from `dgmg model --export`:

    scripts/with-cuda-sim python benches/device.py systems/nodal-hex-p2 systems/ip-tet-p2
"""

import argparse
import ctypes
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import dgmg
import numpy as np
import scipy.sparse as sp

DRIVER = ctypes.CDLL("libcuda.so.1")
DRIVER.cuSimCounter.restype = ctypes.c_int64


class Cost(NamedTuple):
    bus_bytes: int
    host_seconds: float


def cost_of(work: Callable[[], Any]) -> tuple[Cost, Any]:
    def reading() -> np.ndarray:
        up, down, own = map(
            DRIVER.cuSimCounter,
            [b"host_to_device_bytes", b"device_to_host_bytes", b"processor_nanoseconds"],
        )
        return np.array([up + down, time.process_time() - own / 1e9])

    before, result = reading(), work()
    moved, seconds = reading() - before
    return Cost(int(moved), seconds), result


def on_device(matrix: Any) -> tuple[Any, int]:
    """The matrix with its three arrays on the device, and their bytes."""
    arrays = {name: getattr(matrix, name) for name in ("indptr", "indices", "data")}
    copies = {}
    for name, array in arrays.items():
        address, size = ctypes.c_uint64(), ctypes.c_size_t(array.nbytes)
        assert DRIVER.cuMemAlloc_v2(ctypes.byref(address), size) == 0
        assert DRIVER.cuMemcpyHtoD_v2(address, ctypes.c_void_p(array.ctypes.data), size) == 0
        facts = array.__array_interface__ | {"data": (address.value, False)}
        copies[name] = SimpleNamespace(__cuda_array_interface__=facts)
    blocks = getattr(matrix, "blocksize", None)
    copy = SimpleNamespace(shape=matrix.shape, format=matrix.format, blocksize=blocks, **copies)
    return copy, sum(array.nbytes for array in arrays.values())


def row(folder: Path, solves: bool) -> list[str]:
    host = sp.csr_array(sp.load_npz(folder / "A.npz"))
    b, sizes = np.load(folder / "b.npy"), np.load(folder / "blocks.npy")
    size = int(sizes[0]) if len(set(sizes)) == 1 else sizes
    # Block CSR is the smaller form where it can be had, and so the stricter measure.
    blocks = host.tobsr((size, size)) if np.ndim(size) == 0 else host
    given = min(host, blocks, key=lambda form: form.data.nbytes + form.indices.nbytes)
    (old, device_bytes), (new, _) = on_device(given), on_device(1.1 * given)
    csr_bytes = host.data.nbytes + host.indices.nbytes + host.indptr.nbytes

    def solver(matrix: Any, backend: str) -> Callable[[], dgmg.Solver]:
        return lambda: dgmg.Solver(matrix, size, backend=backend, threads=1)

    # A solver that stays alive keeps the kernels loaded.
    _loaded = dgmg.Solver(sp.eye_array(2, format="csr"), 1, backend="cuda")
    cpus = [cost_of(solver(host, "cpu"))[1] for _ in range(3)]
    seconds = min(cpu.summary["setup_seconds"] for cpu in cpus)
    first, gpu = cost_of(solver(old, "cuda"))
    update = cost_of(lambda: gpu.update(new, "coarse-spaces"))[0]
    from_host = cost_of(solver(host, "cuda"))[0]
    iterations = [str(of.solve(b)[1].iterations) for of in (gpu, cpus[0]) if solves]
    return [
        folder.name,
        f"{len(b):,}",
        f"{first.bus_bytes / device_bytes:.1%}",
        f"{update.bus_bytes / device_bytes:.2%}",
        f"{from_host.bus_bytes / csr_bytes:.2f}",
        f"{first.host_seconds / seconds:.0%}",
        f"{update.host_seconds / seconds:.1%}",
        " / ".join(iterations),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-solves", action="store_true", help="leave out the iterations")
    parser.add_argument("folders", nargs="+", type=Path)
    options = parser.parse_args()
    context = ctypes.c_void_p()
    assert DRIVER.cuInit(0) == DRIVER.cuDevicePrimaryCtxRetain(ctypes.byref(context), 0) == 0
    assert DRIVER.cuCtxPushCurrent_v2(context) == 0
    print("| System | Rows | Bus: setup | Bus: update | Bus: from the host", end="")
    print(" | Host: setup | Host: update | Iterations, GPU / CPU |\n" + "|---" * 8 + "|")
    for folder in options.folders:
        print("|", " | ".join(row(folder, not options.no_solves)), "|", flush=True)


if __name__ == "__main__":
    main()
