"""Time Poisson's equation on hexahedra, on uniform meshes and with their inner vertices moved at random.

Give several builds of the command to compare them. An entry has the iterations, the seconds of setup and
of the solve, and `memory_bytes` in MB; it is the fastest of three runs.

With `--cuda`, it counts the block rows that the CUDA backend reads instead. That needs no GPU under
scripts/with-cuda-sim.
"""

import argparse
import json
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
# The basis, the degree, and the cells along a side.
CASES = [
    ("nodal", 1, 32),
    ("nodal", 2, 16),
    ("nodal", 3, 12),
    ("nodal", 4, 9),
    ("orthogonal", 3, 12),
]
CUDA_CASES = [("nodal", 1, 16), ("nodal", 2, 8), ("nodal", 3, 6)]
SKEWS = 0, 0.2


def write_mesh(path: Path, cells: int, skew: float) -> None:
    """A cube, whose inner vertices have moved by up to `skew` cells along each axis."""
    points = np.indices([cells + 1] * 3, float)[::-1].transpose(1, 2, 3, 0)
    inner = points[1:-1, 1:-1, 1:-1]
    inner += np.random.default_rng(0).uniform(-skew, skew, inner.shape)
    numbers = 1 + np.arange((cells + 1) ** 3).reshape([cells + 1] * 3)
    ring = [(0, 0), (0, 1), (1, 1), (1, 0)]
    corners = [numbers[z:, y:, x:][:cells, :cells, :cells] for z in (0, 1) for y, x in ring]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(numbers.size)]
    for number, point in enumerate((2 * points / cells - 1).reshape(-1, 3), 1):
        lines.append(f"{number} " + " ".join(f"{axis:.17g}" for axis in point))
    lines += ["$EndNodes", "$Elements", str(cells**3)]
    for number, element in enumerate(np.stack(corners, -1).reshape(-1, 8), 1):
        lines.append(f"{number} 5 2 1 1 " + " ".join(map(str, element)))
    path.write_text("\n".join([*lines, "$EndElements", ""]))


def export(program: Path, folder: str, case: tuple[str, int, int], skew: float) -> None:
    basis, degree, cells = case
    write_mesh(Path(folder, "cube.msh"), cells, skew)
    line = f"model poisson --basis {basis} --degree {degree} --mesh {folder}/cube.msh"
    subprocess.run([program, *line.split(), "--export", folder], check=True, capture_output=True)


def rows_read(program: Path, folder: str) -> str:
    line = f"solve {folder}/A.npz --blocks {folder}/blocks.npy --backend cuda --tol 0.1 --verbose"
    run = subprocess.run([program, *line.split()], check=True, capture_output=True, text=True)
    return ", ".join(re.findall(r"reads (\d+ of \d+) panels", run.stderr)) or "all"


def solve(program: Path, folder: str) -> tuple[float, str]:
    line = f"solve {folder}/A.npz --rhs {folder}/b.npy --blocks {folder}/blocks.npy --json"
    run = subprocess.run([program, *line.split()], check=True, capture_output=True)
    result = json.loads(run.stdout)
    text = "{iterations}, {setup_seconds:.2f} + {solve_seconds:.2f}".format(**result)
    seconds = result["setup_seconds"] + result["solve_seconds"]
    return seconds, f"{text}, {result['memory_bytes'] / 1e6:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", type=Path, default=[ROOT / "target/release/dgmg"])
    parser.add_argument("--cuda", action="store_true")
    options = parser.parse_args()
    programs = options.programs
    columns = [f"{mesh}: {each.name}" for mesh in ("Uniform", "Skewed") for each in programs]
    print(
        "| Basis | Degree | Rows |", " | ".join(columns), "|\n" + "|---" * (3 + len(columns)) + "|"
    )
    for case in CUDA_CASES if options.cuda else CASES:
        basis, degree, cells = case
        row = [basis, str(degree), f"{(cells * (degree + 1)) ** 3:,}"]
        for skew in SKEWS:
            with tempfile.TemporaryDirectory() as folder:
                export(programs[0], folder, case, skew)
                if options.cuda:
                    row += [rows_read(program, folder) for program in programs]
                    continue
                runs = [[solve(program, folder) for program in programs] for _ in range(3)]
                row += [min(each)[1] for each in zip(*runs, strict=True)]
        print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
