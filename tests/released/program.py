"""This uses all of the Python package of release 0.1.0.

Run it in a scratch folder with the argument `host`, `device` or, under mpirun, `ranks`.
"""

import ctypes
import sys
from pathlib import Path
from types import SimpleNamespace

import dgmg
import numpy as np
import scipy.sparse as sp
from dgmg import DeviceArray, InputError, Progress, Report, ResourceError, Solver
from scipy.sparse.linalg import LinearOperator, gmres
from systems import (
    BY_FIELD,
    DATA,
    FACES,
    POISSON,
    REPORT,
    SETUPS,
    SINGULAR,
    B,
    cases,
    check_keys,
    check_summary,
    residual,
)

SMALL = {"tol": 1e-9, "coarsest_rows": 20}
ON_CPU = SMALL | {"backend": "cpu"}
SHIFTED = POISSON + sp.identity(144)


def solves(solver, matrix, b=B):
    x, report = solver.solve(b)
    assert isinstance(report, Report) and report and report.status == "converged", (solver, report)
    assert abs(report.relative_residual - residual(matrix, x, b)) < 1e-12
    assert report.relative_residual <= 1e-9
    return x, report


def raises(kind, call, *arguments, **keywords):
    try:
        call(*arguments, **keywords)
    except kind as error:
        assert str(error)
    else:
        raise AssertionError(f"{kind.__name__} was not raised")


def parameters():
    for matrix, given in cases():
        solver = Solver(matrix, 4, **{key.replace("-", "_"): given[key] for key in given})
        check_summary(solver.summary, given)
        solves(solver, matrix)
    solves(Solver(POISSON, 4, method=None, **ON_CPU), POISSON)


def matrices_and_elements():
    for matrix in POISSON.tocsc(), POISSON.tocoo(), POISSON.tolil(), POISSON.astype(np.float32):
        solves(Solver(matrix, 4, **ON_CPU), POISSON)
    solver = Solver(A=sp.csr_array(POISSON), block_size=[8, 4] * 12, method="asa", **ON_CPU)
    assert solver.shape == (144, 144) and str(solver) and repr(solver)
    assert solver.summary["levels"][0]["blocks"] == 24
    solves(solver, POISSON)
    assert (
        Solver(POISSON.tobsr((4, 4)), method="asa", **ON_CPU).summary["levels"][0]["blocks"] == 36
    )
    assert Solver(POISSON, **ON_CPU).summary["blocks_detected"]

    shuffled = POISSON[BY_FIELD][:, BY_FIELD]
    solves(Solver(shuffled, element_map=BY_FIELD // 4, **ON_CPU), shuffled)
    constant = np.ones((144, 1))
    solves(Solver(POISSON, 4, graph=FACES, near_null=constant, method="asa", **ON_CPU), POISSON)
    solver = Solver(SINGULAR, 4, null_space=constant, **ON_CPU)
    assert abs(solves(solver, SINGULAR, B - B.mean())[0].mean()) < 1e-9
    assert solver.solve(B)[1].status == "inconsistent"


def solving():
    solver = Solver(POISSON, 4, method="asa", precision="f64", **ON_CPU)
    x, report = solves(solver, POISSON)
    check_keys({key: getattr(report, key) for key in " ".join(REPORT.values()).split()}, REPORT)
    assert len(report.residual_history) == report.iterations + 1 and repr(report)
    assert solver.solve(B, x)[1].iterations == solver.solve(b=list(B), x0=x)[1].iterations == 0

    many, heard = np.c_[B, B[::-1]], []
    out = np.empty((144, 2), order="F")
    x, reports = solver.solve(many, out=out, tol=0, abs_tol=1e-10, callback=heard.append)
    assert x is out and len(reports) == 2 and all(reports)
    assert np.linalg.norm(many - POISSON @ x, axis=0).max() < 1.1e-10
    assert isinstance(heard[-1], Progress) and heard[-1].right_hand_side == 1
    assert heard[-1].iteration == reports[1].iterations and heard[-1].relative_residual < 1e-9

    report = solver.solve(B, max_iter=1)[1]
    assert not report and not report.converged
    assert (report.status, report.iterations) == ("iteration-limit", 1)
    assert solver.solve(B, callback=lambda progress: True)[1].status == "stopped"
    raises(ZeroDivisionError, solver.solve, B, callback=lambda progress: 1 / 0)

    z, cycle = np.empty(144), solver.aspreconditioner()
    assert solver.precondition(r=B, out=z) is z and z @ B > 0
    assert np.allclose(solver.precondition(2 * B), 2 * z)
    assert isinstance(cycle, LinearOperator) and np.allclose(cycle @ B, z)
    assert residual(POISSON, gmres(POISSON, B, M=cycle)[0]) < 1e-4


def reuse():
    solver = Solver(POISSON, 4, **ON_CPU)
    for count, keep in enumerate(["preconditioner", "coarse-spaces", "nothing"], 2):
        solver.update(A=count * SHIFTED, keep=keep)
        solves(solver, count * SHIFTED)
    solver.update(POISSON, "nothing")
    solver.update(SHIFTED)
    solver.save(path=Path("setup.dgmg"))
    solves(Solver(SHIFTED, setup="setup.dgmg", **ON_CPU), SHIFTED)
    raises(InputError, Solver, POISSON, setup="setup.dgmg", **ON_CPU)


def saved_setups(backend):
    for name, (matrix, method, rows) in SETUPS.items():
        solver = Solver(matrix, setup=DATA / f"{name}.dgmg", backend=backend, tol=1e-9)
        check_summary(solver.summary, {"method": method, "backend": backend})
        assert [level["rows"] for level in solver.summary["levels"]] == rows, solver
        b = np.resize(B, rows[0])
        report = solves(solver, matrix, b)[1]
        if len(rows) > 1:
            # Coarse levels that were misread would not beat the baseline.
            baseline = Solver(matrix, rows[0] // 36, method="block-jacobi", **ON_CPU)
            assert report.iterations < baseline.solve(b)[1].iterations, name


def errors():
    assert issubclass(InputError, ValueError) and issubclass(ResourceError, RuntimeError)
    for wrong in {"block_size": 7}, {"tol": -1}, {"method": "no-such-word"}, {"no_such_key": 1}:
        raises(InputError, Solver, POISSON, **ON_CPU | wrong)
    raises(InputError, Solver, np.nan * POISSON, 4, **ON_CPU)
    raises(InputError, Solver, POISSON, setup="absent.dgmg", **ON_CPU)
    raises(InputError, Solver(POISSON, 4, **ON_CPU).solve, B[1:])
    raises(ResourceError, Solver, POISSON, 4, memory_limit=1, **ON_CPU)
    raises(ResourceError, Solver, POISSON, 4, backend="cuda", device=999)


def host():
    assert int(dgmg.__version__.split(".")[0]) >= 0
    names = "DeviceArray InputError Progress Report ResourceError Solver __version__"
    assert set(names.split()) <= set(dgmg.__all__)
    parameters()
    matrices_and_elements()
    solving()
    reuse()
    saved_setups("cpu")
    errors()


def cuda(name, *numbers):
    assert getattr(ctypes.CDLL("libcuda.so.1"), name)(*map(ctypes.c_uint64, numbers)) == 0


class Array(DeviceArray):
    """This is as much of an array library as dgmg needs."""

    def __init__(self, values):
        self.values, self.address = values.copy(), ctypes.c_uint64()
        cuda("cuMemAlloc_v2", ctypes.addressof(self.address), values.nbytes)
        cuda("cuMemcpyHtoD_v2", self.address.value, self.values.ctypes.data, values.nbytes)

    @property
    def __cuda_array_interface__(self):
        return self.values.__array_interface__ | {"data": (self.address.value, False)}

    def get(self):
        cuda("cuMemcpyDtoH_v2", self.values.ctypes.data, self.address.value, self.values.nbytes)
        return self.values


def device():
    context = ctypes.c_uint64()
    cuda("cuInit", 0)
    cuda("cuDevicePrimaryCtxRetain", ctypes.addressof(context), 0)
    cuda("cuCtxSetCurrent", context.value)
    arrays = {name: Array(getattr(POISSON, name)) for name in ("data", "indices", "indptr")}
    matrix = SimpleNamespace(shape=POISSON.shape, format="csr", **arrays)
    solver = Solver(matrix, 4, backend="cuda", device=0, **SMALL)
    b, x = Array(B), Array(np.nan * B)
    assert solver.precondition(b, out=x) is x and np.allclose(x.get(), solver.precondition(B))
    for guess in x, None:
        returned, report = solver.solve(b, guess, out=x)
        assert returned is x and report and residual(POISSON, x.get()) < 1.1e-9
    saved_setups("cuda")


def ranks():
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    first, end = (4 * (36 * rank // world.size) for rank in (world.rank, world.rank + 1))
    solver = Solver(POISSON[first:end], 4, comm=world, **ON_CPU)
    assert solver.summary["ranks"] == world.size > 1
    raises(InputError, solver.solve, B[first : end - world.rank])
    for matrix in POISSON, SHIFTED:
        solver.update(matrix[first:end])
        x, report = solver.solve(B[first:end])
        assert report and residual(matrix, np.concatenate(world.allgather(x))) < 1.1e-9


{"host": host, "device": device, "ranks": ranks}[sys.argv[1]]()
print("passed")
