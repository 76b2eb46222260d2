"""Turns the error of one MPI rank into the same error on all."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ._native import InputError, Ranks, ResourceError


def of(comm: Any) -> Ranks | None:
    if comm is None:
        return None
    if not hasattr(comm, "py2f"):
        raise InputError(f"comm is a {type(comm).__name__}, but must be a communicator of mpi4py's")
    return Ranks(comm.py2f())


@contextmanager
def together(ranks: Ranks | None) -> Iterator[None]:
    """If the body raises on one rank, all raise. A foreign exception is kept on its own rank."""
    try:
        yield
    except BaseException as cause:
        if ranks is None:
            raise
        is_ours = isinstance(cause, InputError | ResourceError)
        try:
            ranks.agree((str(cause) if is_ours else repr(cause), isinstance(cause, ResourceError)))
        except (InputError, ResourceError) as common:
            raise (common if is_ours else cause) from None
    else:
        if ranks is not None:
            ranks.agree(None)
