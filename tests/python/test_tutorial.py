"""The program of docs/tutorial.md, and the command that the page runs on its files."""

import os
import re
import runpy
import sys

import numpy as np
import pytest
from conftest import ROOT, run
from dgmg import Solver

PROGRAM = ROOT / "examples/python/tutorial.py"


@pytest.fixture(scope="module")
def assemble():
    return runpy.run_path(str(PROGRAM))["assemble"]


def test_the_program_and_the_command_reach_the_exact_solutions(dgmg, assemble, tmp_path):
    # Off the simulated device, which would be slow.
    output = run(sys.executable, PROGRAM, cwd=tmp_path, env=os.environ | {"CUDA_SIM_DEVICES": "0"})
    assert "quadrilaterals in a modal basis" in output
    solves = np.array(re.findall(r"(\d+) iterations, L2 error (\S+)", output), dtype=float)
    iterations, errors = solves.T
    assert len(solves) == 4 and iterations.max() <= 16
    # Poisson's equation, then the heat equation after each size of time step.
    assert np.all(errors < [3e-6, 5e-6, 2e-5, 7e-5])

    report = dgmg("solve A.npz --rhs b.npy --block-size 9 --output x.npy --plot convergence.svg")
    assert report["converged"] and report["iterations"] == iterations[0]
    assert report["levels"][1]["rows"] == 33**2
    assert assemble(32).error(np.load(tmp_path / "x.npy"), 1) < 3e-6
    assert "<polyline" in (tmp_path / "convergence.svg").read_text()


def test_the_error_falls_at_third_order(assemble):
    def error(cells):
        problem = assemble(cells)
        u, _ = Solver(problem.stiffness, 9, backend="cpu").solve(problem.load(2 * np.pi**2))
        return problem.error(u, 1)

    assert np.log2(error(16) / error(32)) == pytest.approx(3, abs=0.1)
