"""The systems, parameters and keys that program.py and commands.py share."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

DATA = Path(__file__).resolve().parent / "data"

# These matrices have 36 squares with 4 unknowns each, or with 8 for two fields.
ENTRIES = np.loadtxt(DATA / "poisson.txt", dtype=int)
POISSON = sp.csr_matrix((ENTRIES[:, 2].astype(float), (ENTRIES[:, 0] - 1, ENTRIES[:, 1] - 1)))
TRANSPORT = sp.load_npz(DATA / "transport.npz")
CONVECTION = sp.load_npz(DATA / "convection.npz")
TWO_FIELDS = sp.load_npz(DATA / "two-fields.npz")
EMBEDDING = sp.load_npz(DATA / "embedding.npz")
# This Laplacian of a graph maps the constant to zero.
SINGULAR = sp.csr_matrix(sp.diags(abs(POISSON) @ np.ones(144)) - abs(POISSON))

B = 2 + np.sin(np.arange(144.0))
FACES = np.array([(a, a + 1) for a in range(36) if a % 6 < 5] + [(a, a + 6) for a in range(30)])
# This order has the first unknowns of all elements, then the second ones, and so on.
BY_FIELD = np.arange(144).reshape(36, 4).T.ravel()

# Each saved setup comes with its matrix, its method and the rows of the levels in the file.
SETUPS = {
    "vertex": (POISSON, "vertex", [144, 49, 4]),
    "vertex-two-fields": (TWO_FIELDS, "vertex", [288, 98, 33, 12]),
    "vertex-along-the-flow": (CONVECTION, "vertex", [144, 49, 4]),
    "asa": (POISSON, "asa", [144, 52, 16]),
    "sa": (POISSON, "sa", [144, 10]),
    "conforming": (POISSON, "conforming", [144, 49, 17]),
    "hyga": (POISSON, "hyga", [144, 49, 24, 8]),
    "nair": (TRANSPORT, "nair", [144, 144, 71, 37, 23, 14]),
    "aggregation": (POISSON, "aggregation", [144, 46, 15]),
    "classical": (POISSON, "classical", [144, 72, 29, 13]),
    "gauss-seidel": (TRANSPORT, "gauss-seidel", [144]),
    "block-jacobi": (POISSON, "block-jacobi", [144]),
}

# Between them these lines have every parameter and every word, apart from the backend "cuda".
LINES = """
    method=auto krylov=auto backend=auto sweep-order=auto solves=5 seed=7 device=0
    method=vertex krylov=cg precision=f32 split-pinches=false threads=2 cuda-aware-mpi=false
    method=vertex krylov=gmres restart=20 precision=f64 coarse-method=asa cycle=f max-iter=300
    method=asa preset=paper dim=2 matrix-free-levels=1 memory-limit=64MiB abs-tol=1e-12
    method=asa smoother=jacobi damping=1.2 power-iterations=5 pre-sweeps=1 post-sweeps=3 cycle=w
    method=asa candidates=8 gamma=0.05 n-cut=3.5 h-star-levels=1 delta=0.01 cycle=v
    method=asa min-candidate-sweeps=5 max-candidate-sweeps=20 coarse-candidate-sweeps=10
    method=asa method-levels=1 coarse-method=sa smoother=chebyshev krylov=bicgstab
    method=conforming smoother=schwarz sweep-direction=symmetric split-pinches=true
    method=sa one-norm-diagonal=false off-diagonal-lumping=true smoother=ilu sweep-order=natural
    method=sa constrain-prolongation=false sparsify=true strength=0.1 memory-limit=1000000000
    method=aggregation over-correction=1.2 smoother=gauss-seidel sweep-direction=alternating
    method=classical smoother=point-gauss-seidel sweep-direction=forward full-multigrid=true
    method=classical max-levels=2 coarsest-sweeps=4 sweep-direction=backward krylov=none
    method=nair smoother=f-jacobi neumann-degree=2 restriction-strength=0.05 drop-tolerance=1e-4
    method=nair coarsen-blocks=true
    method=gauss-seidel sweep-order=multicolour
    method=block-jacobi
"""
SUMMARY = {
    str: "method krylov cycle backend backend_details precision",
    int: "ranks matrix_free_levels memory_bytes",
    float: "operator_complexity grid_complexity cycle_complexity setup_seconds",
    bool: "symmetric blocks_detected",
    list: "notes levels",
    int | None: "dim",
}
LEVEL = {
    int: "rows nonzeros blocks min_block_size max_block_size ranks",
    str | None: "coarsening smoother",
}
REPORT = {
    bool: "converged",
    str: "status",
    int: "iterations",
    float: "relative_residual solve_seconds",
    list: "residual_history",
}


def typed(word):
    """Gives a parameter's value the type that it has in Python and in TOML."""
    for convert in int, float:
        try:
            return convert(word)
        except ValueError:
            pass
    return {"true": True, "false": False}.get(word, word)


def cases():
    """Yields a matrix and the parameters for each of the lines."""
    for line in LINES.strip().splitlines():
        pairs = (
            pair.split("=") for pair in f"backend=cpu tol=1e-9 coarsest-rows=20 {line}".split()
        )
        yield TRANSPORT if "nair" in line else POISSON, {key: typed(word) for key, word in pairs}


def residual(matrix, x, b=B):
    return np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)


def check_keys(facts, keys_by_type):
    for kind, keys in keys_by_type.items():
        for key in keys.split():
            assert isinstance(facts[key], kind), (key, facts[key])


def check_summary(summary, parameters):
    """Checks that all keys are there, and that what was named is in use."""
    check_keys(summary, SUMMARY)
    for level in summary["levels"]:
        check_keys(level, LEVEL)
    if "smoother" in parameters:
        assert parameters["smoother"] in [level["smoother"] for level in summary["levels"]]
    for key in "method", "krylov", "cycle", "backend", "precision", "dim", "matrix-free-levels":
        used = summary[key.replace("-", "_")]
        assert used != "auto" and parameters.get(key, "auto") in ("auto", used), (key, summary)
    assert len(summary["levels"]) <= parameters.get("max-levels", 100)
