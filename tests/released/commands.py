"""This uses every subcommand, flag, word, key and exit status of the command of release 0.1.0.

Run it in a scratch folder with the argument `host`, `device` or `ranks`, and then the words that
start the command. For `ranks` those begin with mpirun.
"""

import gzip
import json
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import scipy.io
import scipy.sparse as sp
from systems import (
    BY_FIELD,
    DATA,
    EMBEDDING,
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

SMALL = "--tol 1e-9 --coarsest-rows 20"
ON_CPU = f"--backend cpu {SMALL}"

# Between them these lines have every model, with every option and word of theirs.
MODELS = """
    poisson --shape tri --cells 3 --refine 1 --scheme dg --basis nodal --flux sipg --penalty 3
    poisson --shape quad --cells 4 --degree 2 --space total --basis orthogonal --flux nipg
    poisson --dim 2 --cells 4 --space tensor --method conforming --conforming-boundary weak
    poisson --dim 2 --cells 4 --degree 2 --flux baumann-oden --method conforming \
        --conforming-boundary zero --smoother schwarz
    poisson --shape tet --cells 3 --scheme continuous
    poisson --shape hex --cells 3 --scheme finite-volume --dirichlet left --neumann right
    poisson --mesh square.msh --refine 2 --dirichlet inlet=1 --neumann 2=0.5 --coefficient clay=2
    convection-diffusion --dim 2 --cells 4 --flux ldg --peclet 10 --flow vortex
    convection-diffusion --dim 2 --cells 4 --peclet inf --flow wave
    transport --dim 2 --cells 4 --flow straight --angle 0.5 --inflow left=2
    transport --dim 2 --cells 4 --flow bend
    checkerboard --dim 2 --cells 8
    lognormal --dim 2 --cells 4 --variance 2 --correlation-length 0.5 --field-seed 1
    clipped-lognormal --dim 2 --cells 4
    layered --cells 4
    perturbed-cube --cells 4
    stretched-cube --cells 4 --stretch 1,2,3 --reaction 10
    disc --refine 1 --method hyga
    slotted-sphere --refine 0
"""
SQUARE = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 1 "inlet"\n1 2 "outlet"\n2 3 "clay"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n4\n1 1 2 1 1 4 1\n2 1 2 2 2 2 3\n3 2 2 3 1 1 2 3\n4 2 2 3 1 1 3 4\n$EndElements
"""


def dgmg(line, status=0):
    done = subprocess.run(sys.argv[2:] + line.split(), capture_output=True, text=True)
    assert done.returncode == status, (line, done.returncode, done.stderr)
    assert done.stdout if status < 2 else done.stderr, line
    return done


def facts_of(line, status=0):
    return json.loads(dgmg(f"{line} --json", status).stdout)


def solve(words, matrix=POISSON, b=B, status=0):
    """Solves a system through files, and checks the true residual of what was written."""
    sp.save_npz("A.npz", matrix)
    np.save("b.npy", b)
    facts = facts_of(f"solve A.npz --rhs b.npy --output x.npy {words}", status)
    check_keys(facts, REPORT)
    assert abs(facts["relative_residual"] - residual(matrix, np.load("x.npy"), b)) < 1e-12, words
    assert facts["converged"] == (facts["status"] == "converged") == (status == 0)
    assert status or facts["relative_residual"] <= 1e-9, words
    return facts


def parameters():
    for matrix, given in cases():
        values = {key: json.dumps(value) for key, value in given.items()}
        flags = " ".join(f"--{key}={value}" for key, value in values.items()).replace('"', "")
        Path("all.toml").write_text("".join(f"{key} = {value}\n" for key, value in values.items()))
        by_flags = solve(f"--block-size 4 {flags.replace('=true', '')}", matrix)
        by_file = solve("--block-size 4 --config all.toml", matrix)
        check_summary(by_flags, given)
        assert by_flags["residual_history"] == by_file["residual_history"], given
    assert solve("--config all.toml --method sa")["method"] == "sa"

    paper = "--block-size 4 --backend cpu --tol 1e-9 --dim 2 --preset paper"
    values = f"""--method asa --pre-sweeps 3 --post-sweeps 3 --damping {4 / 3} --power-iterations 3
        --gamma 0.03 --min-candidate-sweeps 30 --max-candidate-sweeps 100 --n-cut 3 --restart 50
        --coarse-candidate-sweeps 30 --h-star-levels 0 --delta 1e-3 --coarsest-rows 0"""
    assert solve(paper)["residual_history"] == solve(f"{paper} {values}")["residual_history"]


def elements():
    np.savetxt("blocks.txt", [8, 4] * 12, "%d")
    np.save("map.npy", BY_FIELD // 4)
    np.savetxt("faces.txt", FACES, "%d")
    scipy.io.mmwrite("faces.mtx", sp.coo_matrix((np.ones(60), FACES.T), (36, 36)), field="pattern")
    np.save("constant.npy", np.ones((144, 1)))
    np.savetxt("centres.csv", np.c_[np.divmod(np.arange(36), 6)], delimiter=",")
    sp.save_npz("P.npz", EMBEDDING)
    sp.save_npz("coarse.npz", EMBEDDING.T @ POISSON @ EMBEDDING)

    assert solve(ON_CPU)["blocks_detected"]
    finest = solve(f"{ON_CPU} --method asa --blocks blocks.txt")["levels"][0]
    assert [finest[key] for key in ("blocks", "min_block_size", "max_block_size")] == [24, 4, 8]
    facts = solve(f"{ON_CPU} --method asa --element-map map.npy", POISSON[BY_FIELD][:, BY_FIELD])
    assert facts["levels"][0]["blocks"] == 36 and facts["symmetric"]
    usual = f"{ON_CPU} --block-size 4"
    solve(f"{usual} --method asa --graph faces.txt --near-null constant.npy")
    solve(f"{usual} --method asa --graph faces.mtx")
    solve(f"{usual} --method sa --coordinates centres.csv")
    for words in (
        "--method conforming --embedding P.npz --split-pinches=false",
        "--method hyga --prolongation P.npz",
        "--method hyga --prolongation P.npz --coarse-operator coarse.npz",
    ):
        assert solve(f"{usual} {words}")["levels"][1]["rows"] == 49
    solve(f"{usual} --null-space constant.npy", SINGULAR, B - B.mean())
    assert abs(np.load("x.npy").mean()) < 1e-9
    facts = solve(f"{usual} --null-space constant.npy", SINGULAR, status=1)
    assert facts["status"] == "inconsistent"


def files():
    shutil.copy(DATA / "poisson.txt", "A.txt")
    Path("A.gz").write_bytes(gzip.compress(Path("A.txt").read_bytes()))
    for name, matrix in {
        "csc": POISSON.tocsc(),
        "coo": POISSON.tocoo(),
        "bsr": POISSON.tobsr(),
    }.items():
        sp.save_npz(f"{name}.npz", matrix)
    scipy.io.mmwrite("A.mtx", POISSON, symmetry="symmetric")
    scipy.io.mmwrite("b.mtx", B[:, None])
    np.savetxt("b.txt", B)
    head = np.r_[1211216, 144, 144, POISSON.nnz, np.diff(POISSON.indptr), POISSON.indices]
    parts = (head, ">i4"), (POISSON.data, ">f8"), ([1211214, 144], ">i4"), (B, ">f8")
    Path("A.petsc").write_bytes(b"".join(np.asarray(*part).tobytes() for part in parts))
    for inputs in (
        "A.txt --rhs b.txt",
        "A.gz --rhs b.txt",
        "A.mtx --rhs b.mtx",
        "A.petsc --rhs A.petsc",
        "csc.npz --rhs b.txt",
        "coo.npz --rhs b.txt",
    ):
        dgmg(f"solve {inputs} {ON_CPU} -o x.txt")
        assert residual(POISSON, np.loadtxt("x.txt")) < 1.1e-9, inputs

    assert dgmg(f"solve bsr.npz {ON_CPU} -o x.mtx --plot history.svg -v").stderr
    assert residual(POISSON, scipy.io.mmread("x.mtx").ravel(), np.ones(144)) < 1.1e-9
    assert ElementTree.parse("history.svg").getroot().tag.endswith("svg")
    assert solve(f"{ON_CPU} --x0 x.txt --verbose")["iterations"] == 0

    saved = solve(f"{ON_CPU} --method asa --save-setup setup.dgmg")
    assert solve(f"{ON_CPU} --load-setup setup.dgmg")["levels"] == saved["levels"]
    for name, (matrix, method, rows) in SETUPS.items():
        shutil.copy(DATA / f"{name}.dgmg", "setup.dgmg")
        facts = solve(f"{ON_CPU} --load-setup setup.dgmg", matrix, np.resize(B, rows[0]))
        assert facts["method"] == method


def models():
    for line in MODELS.strip().splitlines():
        facts = facts_of(f"model {line} --backend cpu --tol 1e-7 --export system -o x.npy")
        check_summary(facts, {})
        check_keys(facts, REPORT | {float | None: "l2_error"})
        assert facts["assembly_seconds"] >= 0.0
        matrix, b = sp.load_npz("system/A.npz"), np.load("system/b.npy")
        assert residual(matrix, np.load("x.npy"), b) < 1.1e-7, line
        assert np.load("system/blocks.npy").sum() == len(b)
    for name in "graph.npy embedding.npz coordinates.npy prolongation-0.npz operator-0.npz".split():
        assert Path("system", name).stat().st_size > 0

    dgmg(f"model disc --refine 2 {ON_CPU} --export disc")
    levels = "--prolongation disc/prolongation-0.npz --coarse-operator disc/operator-0.npz"
    line = f"solve disc/A.npz {ON_CPU} --method hyga {levels} {levels.replace('-0', '-1')}"
    assert [level["coarsening"] for level in facts_of(line)["levels"][:2]] == ["hyga", "hyga"]

    line = f"model poisson --dim 2 {ON_CPU} --method asa --vtu u.vtu --cells"
    assert facts_of(f"{line} 8")["l2_error"] > 2 * facts_of(f"{line} 16")["l2_error"] > 0
    names = {array.get("Name") for array in ElementTree.parse("u.vtu").iter("DataArray")}
    assert {"u", "diffusion", "element", "aggregate_1"} <= names


def bench(backend, more):
    words = f"--backend {backend} {more} --block-size 4,2-3 --precision f32,f64 --size 8KiB"
    facts = facts_of(f"bench {words} --rounds 1")
    assert facts["backend"] == backend and isinstance(facts["backend_details"], str)
    keys = "min_block_size", "max_block_size", "precision"
    found = {tuple(case[key] for key in keys) for case in facts["cases"]}
    assert found == {(4, 4, "f32"), (4, 4, "f64"), (2, 3, "f32"), (2, 3, "f64")}
    for case in facts["cases"]:
        assert case["memory_bytes_per_second"] > 0 and case["kernels"]
        for kernel in case["kernels"]:
            check_keys(kernel, {str: "name", int: "bytes matrix_bytes", float: "bytes_per_second"})


def devices():
    facts = facts_of("devices")
    lists, optional = "gpus nvrtc embedded_kernels", "driver cuda_error"
    check_keys(facts, {str: "cpu", list: lists, str | None: optional})
    return facts["gpus"]


def failures():
    facts = solve(f"{ON_CPU} --method block-jacobi --max-iter 2", status=1)
    assert (facts["status"], facts["iterations"]) == ("iteration-limit", 2)
    Path("wrong.toml").write_text("no-such-key = 1")
    for wrong in (
        "--no-such-flag",
        "--method no-such-word",
        "--tol -1",
        "--block-size 7",
        "--rhs absent.npy",
        "--config wrong.toml",
    ):
        dgmg(f"solve A.npz --backend cpu {wrong}", status=2)
    dgmg("solve A.npz --backend cpu --memory-limit 1", status=3)
    dgmg("solve A.npz --backend cuda --device 999", status=3)


def host():
    Path("square.msh").write_text(SQUARE)
    for line in "--help", "-h", "--version", "-V", "help", "help model", "solve -h", "devices":
        dgmg(line)
    dgmg("bench --backend auto --block-size 1 --size 8KiB --rounds 1")
    bench("cpu", "--threads 1")
    devices()
    parameters()
    elements()
    files()
    models()
    failures()


def device():
    first = devices()[0]
    check_keys(first, {int: "index memory_bytes", str: "name", list: "compute_capability"})
    assert solve(f"--block-size 4 --backend cuda --device 0 {SMALL}")["backend"] == "cuda"
    bench("cuda", "--device 0")


def ranks():
    facts = solve(f"--block-size 4 {ON_CPU} --cuda-aware-mpi=false")
    assert facts["ranks"] == facts["levels"][0]["ranks"] > 1
    assert facts_of(f"model poisson --dim 2 --cells 8 {ON_CPU}")["ranks"] > 1
    dgmg("solve absent.npz", status=2)


{"host": host, "device": device, "ranks": ranks}[sys.argv[1]]()
print("passed")
