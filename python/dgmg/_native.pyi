from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, final

from numpy.typing import NDArray

_Device = tuple[int, int, int]
_Vectors = tuple[_Device, _Device] | tuple[NDArray[Any], NDArray[Any]]

VERSION: str

class InputError(ValueError): ...
class ResourceError(RuntimeError): ...

@final
class Ranks:
    def __new__(cls, handle: int) -> Ranks: ...
    def agree(self, failure: tuple[str, bool] | None) -> None: ...

@final
class Matrix:
    def __new__(
        cls,
        size: int,
        indices: tuple[NDArray[Any], NDArray[Any]],
        values: NDArray[Any],
        ranks: Ranks | None,
        threads: str | None,
    ) -> Matrix: ...
    @staticmethod
    def on_device(
        size: int, arrays: Sequence[_Device], wide: bool, ranks: Ranks | None
    ) -> Matrix: ...
    @staticmethod
    def applied(
        rows: int,
        product: Callable[[int, int, int], None],
        on_device: bool,
        diagonal: NDArray[Any] | None,
    ) -> Matrix: ...

@final
class Solver:
    def __new__(
        cls,
        matrix: Matrix,
        mesh: tuple[
            int | list[int] | None,
            list[int] | None,
            list[tuple[int, ...]] | None,
            list[list[NDArray[Any]]],
        ],
        parameters: Sequence[tuple[str, str]],
        file: str | PathLike[str] | None,
    ) -> Solver: ...
    def solve(
        self,
        vectors: _Vectors,
        limits: tuple[float | None, float | None, int | None],
        zero_guess: bool,
        callback: Callable[[int, float, int], object] | None,
    ) -> str: ...
    def precondition(self, vectors: _Vectors) -> None: ...
    def update(self, matrix: Matrix, keep: str) -> None: ...
    def save(self, path: str | PathLike[str]) -> None: ...
    def summary(self) -> str: ...
    def table(self) -> str: ...

def download(array: _Device) -> bytes: ...
