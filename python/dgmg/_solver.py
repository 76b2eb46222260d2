"""The solver."""

import json
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import Any, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from . import _arrays, _complex, _foreign, _native, _nvrtc, _operator, _ranks
from ._arrays import DeviceArray
from ._native import InputError

Out = TypeVar("Out", bound=DeviceArray)


@dataclass(frozen=True)
class Report:
    """How a solve went. It is true if the solve has converged."""

    converged: bool
    status: str
    iterations: int
    relative_residual: float
    """The true ‖b − Ax‖₂ / ‖b‖₂."""
    solve_seconds: float
    residual_history: list[float] = field(repr=False)

    def __bool__(self) -> bool:
        return self.converged


@dataclass(frozen=True)
class Progress:
    """The state of a running solve."""

    iteration: int
    relative_residual: float
    """The Krylov method's estimate."""
    right_hand_side: int


class Solver:
    """A multigrid solver for one matrix. Printing it shows its level table.

    Setup and solves release the GIL and answer Ctrl-C. A solver takes one call at a time.

    Args:
        A: A square sparse matrix of SciPy's or PyTorch's in any format, or one of CuPy's; or an
            `Operator`. A real one stays on its GPU. A complex one is solved in its real form.
        block_size: The unknowns of every element, or one number for each. The default is the block
            size of a BSR matrix, and is otherwise detected from the pattern.
        element_map: In place of that, the element of each unknown, for unknowns in any order.
        graph: The pairs of elements that share a face, as an array with two columns.
        near_null: Vectors that `A` nearly maps to zero, as columns, for the methods asa and sa.
        null_space: Vectors that a singular `A` maps to zero, as columns. `x` gets no part of them.
        setup: A file from `save`, for the same matrix.
        comm: A communicator of mpi4py's. `A` is then this rank's rows, with the columns of all ranks
            in their order; elements and vectors are this rank's too. All ranks make every call.
        parameters: The command's flags, such as `tol=1e-10` or `backend="cuda"`.

    Raises:
        InputError: An array, a parameter or a file cannot be used.
        ResourceError: The device is missing, has failed or is too small.
    """

    def __init__(
        self,
        A: Any,
        block_size: int | ArrayLike | None = None,
        *,
        element_map: ArrayLike | None = None,
        graph: ArrayLike | None = None,
        near_null: ArrayLike | None = None,
        null_space: ArrayLike | None = None,
        setup: str | PathLike[str] | None = None,
        comm: Any = None,
        **parameters: str | float | bool | None,
    ):
        self._ranks = _ranks.of(comm)
        with _ranks.together(self._ranks):
            if str(parameters.get("backend")).lower() != "cpu":
                _nvrtc.load()
            A = _foreign.matrix(A)
            self._is_complex = _complex.is_complex(A)
            size, copy = self._matrix(A)
            parts = 1 + self._is_complex
            self._rows = parts * int(A.shape[0])
            if self._is_complex:
                size = 2 * A.blocksize[0] if getattr(A, "format", "") == "bsr" else 1
                near_null = _complex.space(near_null, "near_null")
                null_space = _complex.space(null_space, "null_space")
            sizes, elements, pairs = size if size > 1 else None, None, None
            if element_map is not None:
                if block_size is not None:
                    raise InputError("give block_size or element_map, and not both")
                sizes, elements = (
                    None,
                    _arrays.whole(element_map, "element_map").repeat(parts).tolist(),
                )
            if block_size is not None:
                listed = _arrays.whole(block_size, "block_size")
                shape = (listed.size,) if np.ndim(block_size) else ()
                _arrays.check_same(listed.shape, "block_size", shape)
                sizes = (parts * listed).tolist()
            if graph is not None:
                table = _arrays.whole(graph, "graph")
                _arrays.check_same(table.shape, "graph", (table.size // 2, 2))
                pairs = list(map(tuple, table.tolist()))
            given = {"near_null": near_null, "null_space": null_space}
            vectors = [_arrays.columns(array, name, self._rows) for name, array in given.items()]
            if comm is not None and setup is not None:
                raise InputError("a setup on several ranks cannot be loaded")
            words = [(key, str(arg).lower()) for key, arg in parameters.items() if arg is not None]
        self._threads = dict(words).get("threads")
        matrix = copy(self._threads)
        try:
            self._solver = _native.Solver(matrix, (sizes, elements, pairs, vectors), words, setup)
        except InputError as error:
            if self._is_complex:
                error.args = (f"in the real form, which has twice the unknowns: {error}",)
            raise

    @property
    def shape(self) -> tuple[int, int]:
        rows = self._rows // (1 + self._is_complex)
        return rows, rows

    @property
    def summary(self) -> dict[str, Any]:
        """What setup built, under the keys of the command's JSON."""
        return dict(json.loads(self._solver.summary()))

    @overload
    def solve(
        self,
        b: DeviceArray,
        x0: Out | None = None,
        *,
        out: Out,
        tol: float | None = None,
        abs_tol: float | None = None,
        max_iter: int | None = None,
        callback: Callable[[Progress], object] | None = None,
        stream: Any = None,
    ) -> tuple[Out, Report | Any]: ...

    @overload
    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        out: NDArray[Any] | None = None,
        tol: float | None = None,
        abs_tol: float | None = None,
        max_iter: int | None = None,
        callback: Callable[[Progress], object] | None = None,
        stream: Any = None,
    ) -> tuple[NDArray[Any], Report | Any]: ...

    def solve(
        self,
        b: Any,
        x0: Any = None,
        *,
        out: Any = None,
        tol: float | None = None,
        abs_tol: float | None = None,
        max_iter: int | None = None,
        callback: Callable[[Progress], object] | None = None,
        stream: Any = None,
    ) -> tuple[Any, Report | Any]:
        """Solves `A x = b`, and returns `x` and a `Report`; or a list of those if `b` has columns.

        A solve that does not converge raises nothing: look at the report.

        Args:
            b: One right-hand side, or one in each column. Four or more are solved in batches.
            x0: The initial guess; the default is zero. On a device it can only be `out` itself.
            out: Where `x` goes. A `b` on a device needs one there, and the work is then put on the
                stream of `out`, after that of `b`.
            tol, abs_tol: The solve ends once ‖b − Ax‖₂ ≤ max(tol ‖b‖₂, abs_tol).
            max_iter: The most iterations for each right-hand side.
            callback: Called after each iteration. A true result ends that right-hand side.
            stream: The CUDA stream of device arrays that name none, as a handle or as an object of
                PyTorch or CuPy. For PyTorch's tensors, the default is the current stream.
        """
        with _ranks.together(self._ranks):
            limits = _limits(tol, abs_tol, max_iter)
            vectors, (source, target), x = self._vectors(b, "b", out, stream)
            if x0 is not None and x0 is not x:
                if _foreign.is_on_device(x):
                    raise InputError(
                        "on a device, put the initial guess into out, and give that as x0"
                    )
                guess = _arrays.real(self._real_form(x0, "x0", None), "x0")
                _arrays.check_same(guess.shape, "x0", source.shape)
                if np.shares_memory(target, source):
                    raise InputError("the output overlaps the input")
                target[...] = guess
        relay = None if callback is None else lambda *facts: callback(Progress(*facts))
        with _ranks.together(self._ranks):
            text = self._solver.solve(vectors, limits, x0 is None, relay)
        names = [member.name for member in fields(Report)]
        reports = [Report(**{name: facts[name] for name in names}) for facts in json.loads(text)]
        return x, reports[0] if len(source.shape) == 1 else reports

    @overload
    def precondition(self, r: DeviceArray, *, out: Out, stream: Any = None) -> Out: ...

    @overload
    def precondition(self, r: ArrayLike, *, out: NDArray[Any] | None = None) -> NDArray[Any]: ...

    def precondition(self, r: Any, *, out: Any = None, stream: Any = None) -> Any:
        """One cycle on `A z = r` from zero. On a device it only puts work on the stream of `out`."""
        with _ranks.together(self._ranks):
            vectors, _alive, z = self._vectors(r, "r", out, stream)
        self._solver.precondition(vectors)
        return z

    def aspreconditioner(self) -> LinearOperator:
        """One cycle, as the `M` of SciPy's Krylov methods."""
        kind = np.complex128 if self._is_complex else np.float64
        return LinearOperator(self.shape, matvec=self.precondition, dtype=kind)

    def update(
        self, A: Any, keep: Literal["preconditioner", "coarse-spaces", "nothing"] = "coarse-spaces"
    ) -> None:
        """Takes new values on the same elements, and keeps this much of the setup."""
        with _ranks.together(self._ranks):
            copy = self._matrix(_foreign.matrix(A))[1]
        self._solver.update(copy(self._threads), str(keep))

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the setup, for `Solver(A, setup=path)` on either backend."""
        self._solver.save(path)

    def __str__(self) -> str:
        return self._solver.table()

    __repr__ = __str__

    def _matrix(self, A: Any) -> tuple[int, Callable[[str | None], _native.Matrix]]:
        """The block size, and what makes the compiled part's matrix on so many threads."""
        A = _complex.matrix(A) if self._is_complex else A
        if not isinstance(A, _operator.Operator | LinearOperator):
            return _arrays.matrix(A, self._ranks)
        if self._ranks is not None:
            raise InputError("an operator cannot be distributed over ranks")
        return 1, lambda _: _operator.native(A)

    def _real_form(self, array: Any, name: str, stream: int | None) -> Any:
        """The array as NumPy's or by its device interface, and in its real form if the system is complex."""
        if array is None:
            return None
        is_on_device = _foreign.is_on_device(array)
        array = _foreign.on_device(array, name, stream) if is_on_device else _foreign.on_host(array)
        return _complex.vectors(array, name, name == "out") if self._is_complex else array

    def _vectors(self, first: Any, name: str, out: Any, stream: Any) -> tuple[Any, Any, Any]:
        """The pair for the compiled part, the two arrays behind it, and the output for the caller."""
        handle = _foreign.stream_number(stream)
        source, target = self._real_form(first, name, handle), self._real_form(out, "out", handle)
        if _foreign.is_on_device(source):
            return _arrays.device_vectors(source, name, target, self._rows), (source, target), out
        source, target = _arrays.host_vectors(source, name, target, self._rows)
        if out is None:
            out = _complex.restored(target) if self._is_complex else target
        return (source.ravel("F"), target.ravel("F")), (source, target), out


def _limits(
    tol: float | None, abs_tol: float | None, max_iter: int | None
) -> tuple[float | None, float | None, int | None]:
    if max_iter is not None and operator.index(max_iter) < 0:
        raise InputError(f"max_iter is {max_iter}, but must be at least 0")
    return (
        None if tol is None else float(tol),
        None if abs_tol is None else float(abs_tol),
        max_iter,
    )
