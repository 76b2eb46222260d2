"""The solvers that a DG code would call in place of dgmg, each on one MPI rank for each core.

They are hypre's BoomerAMG in several settings and, through PETSc, GAMG with the constant function,
block ILU(0) on overlapping subdomains under GMRES(100), and the direct solver MUMPS.
"""

import json
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from folders import ACCEPTED, TOLERANCE, Result, Stored, seconds

HERE = Path(__file__).parent
TIME_LIMIT = 40
PROGRAMS = tempfile.TemporaryDirectory()

# The method, the strength threshold and the aggressive levels; "scaled" solves D⁻¹A for A.
HYPRE = {
    True: [f"hypre cg {theta} {levels}" for theta in (0.25, 0.5, 0.7) for levels in (0, 1)],
    False: ["hypre air 0.25 0 scaled"]
    + [f"hypre gmres {rest}{how}" for how in (" scaled", "") for rest in ("0.25 0", "0.5 1")],
}


def petsc_options(symmetric: bool) -> dict[str, str]:
    gmres = "-ksp_type gmres -ksp_gmres_restart 100 -ksp_pc_side right"
    gamg = f"{'-ksp_type cg' if symmetric else gmres} -pc_type gamg -pc_gamg_threshold"
    return {
        "MUMPS": f"-ksp_type richardson -ksp_max_it 3 -pc_type {'cholesky' if symmetric else 'lu'}"
        " -pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 100",
        "block ILU(0)": f"{gmres} -blocked -pc_type asm -sub_pc_type ilu"
        " -sub_pc_factor_mat_ordering_type rcm",
        "GAMG 0": f"{gamg} 0",
        "GAMG 0.02": f"{gamg} 0.02",
    }


@cache
def program(name: str) -> Path:
    flags = ["-I/usr/include/hypre", "-lHYPRE"]
    if name == "petsc_peer":
        flags = subprocess.getoutput("pkg-config --cflags --libs PETSc").split()
    path = Path(PROGRAMS.name, name)
    subprocess.run(["mpicc", "-O2", f"{HERE}/{name}.c", *flags, "-o", str(path)], check=True)
    return path


def launch(
    system: Stored, arrays: dict[str, Any], name: str, words: list[Any], limit: int
) -> tuple[Result | None, float]:
    """What a peer reports for these arrays, if it ends in time, and the residual of its answer."""
    matrix, mpirun = arrays.pop("matrix"), ["mpirun", "--oversubscribe", "--timeout", limit]
    mpirun += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    mpirun += ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
    mpirun += ["-n", len(os.sched_getaffinity(0)), program(name)]
    arrays |= {"starts": matrix.indptr.astype("i4"), "columns": matrix.indices.astype("i4")}
    with tempfile.TemporaryDirectory() as scratch:
        for file, array in (arrays | {"values": matrix.data, "x": 0 * system.rhs}).items():
            array.tofile(f"{scratch}/{file}")
        command = [*mpirun, scratch, len(system.rhs), system.meta["block_size"], *words]
        serial = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        run = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=serial)
        if run.returncode:
            return None, np.inf
        return json.loads(run.stdout.splitlines()[-1]), system.residual(np.fromfile(f"{scratch}/x"))


def block_scaled(system: Stored) -> tuple[Any, Any]:
    size = system.meta["block_size"]
    blocks = system.matrix.tobsr((size, size))
    count = len(blocks.indptr) - 1
    on_diagonal = blocks.indices == np.repeat(np.arange(count), np.diff(blocks.indptr))
    inverse = sp.bsr_matrix(
        (np.linalg.pinv(blocks.data[on_diagonal]), np.arange(count), np.arange(count + 1)),
        blocks.shape,
    )
    scaled = (inverse @ blocks).tocsr()
    scaled.data[abs(scaled.data) < 1e-14] = 0
    scaled.eliminate_zeros()
    return scaled, inverse @ system.rhs


def run_hypre(system: Stored, setting: list[str], limit: int) -> Result | None:
    is_scaled = "scaled" in setting
    matrix, rhs = block_scaled(system) if is_scaled else (system.matrix, system.rhs)
    # The scaled system measures another residual, so it may need a tighter tolerance.
    for tolerance in (TOLERANCE, TOLERANCE / 10, TOLERANCE / 100)[: 3 if is_scaled else 1]:
        arrays, words = {"matrix": matrix, "rhs": rhs}, [*setting[:3], tolerance]
        result, residual = launch(system, arrays, "hypre_peer", words, limit)
        if residual <= ACCEPTED:
            return result
        if not residual < 1e3 * TOLERANCE:
            break
    return None


def run_petsc(system: Stored, options: str, limit: int) -> Result | None:
    nodal, modal = np.ones_like(system.rhs), np.zeros_like(system.rhs)
    modal[np.cumsum(system.sizes) - system.sizes] = 1
    constant = min(nodal, modal, key=lambda c: float(np.median(abs(system.matrix @ c))))
    arrays = {"matrix": system.matrix, "rhs": system.rhs, "constant": constant}
    common = f"-ksp_rtol {TOLERANCE} -ksp_norm_type unpreconditioned -ksp_max_it 3000"
    result, residual = launch(system, arrays, "petsc_peer", f"{common} {options}".split(), limit)
    return result if residual <= ACCEPTED else None


def run(system: Stored, peer: str, limit: int = TIME_LIMIT) -> Result | None:
    """The result of one solve, or None where it misses the tolerance or the time limit."""
    if peer.startswith("hypre"):
        return run_hypre(system, peer.split()[1:], limit)
    return run_petsc(system, petsc_options(system.meta["symmetric"])[peer], limit)


def fastest(system: Stored, only_hypre: bool) -> str | None:
    """The peer that solves the system soonest, if any does.

    fastest.json has that choice for the named systems at full size. For any other, the search runs
    once and leaves its choice, but never a time, in the folder.
    """
    kind, symmetric = "hypre" if only_hypre else "all", system.meta["symmetric"]
    known: dict[str, str | None] = json.loads((HERE / "fastest.json").read_text())[kind]
    if system.folder.name in known and system.meta["scale"] == 1:
        return known[system.folder.name]
    file = system.folder / f"fastest-of-{kind}.txt"
    if not file.exists():
        least, best = float(TIME_LIMIT), ""
        for peer in [*([] if only_hypre else petsc_options(symmetric)), *HYPRE[symmetric]]:
            # Starting the ranks and reading the files count towards the limit too.
            result = run(system, peer, int(least) + 4)
            if result and seconds(result) < least:
                least, best = seconds(result), peer
        file.write_text(best)
    return file.read_text() or None
