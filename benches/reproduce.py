"""What the commands that reproduce a paper share: running dgmg, meshing, and Markdown tables."""

import argparse
import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[1]

Result = dict[str, Any]
Item = TypeVar("Item")
Value = TypeVar("Value")


class Bench:
    """One run of a command. `parts` are its tables, by the names that `--only` takes."""

    def __init__(self, description: str | None, parts: Mapping[str, Callable[["Bench"], None]]):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--dgmg", type=Path, default=ROOT / "target/release/dgmg")
        parser.add_argument("--backend", choices=("cpu", "cuda"), default="cpu")
        parser.add_argument("--meshes", type=Path, default=ROOT / "target/meshes")
        parser.add_argument("--smallest", action="store_true", help="a small case of each table")
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
        self.options = parser.parse_args()
        self.parts = [part for name, part in parts.items() if name in self.options.only]
        self.smallest: bool = self.options.smallest
        self.misses = 0
        self.results: dict[tuple[str, ...], Result] = {}

    def main(self) -> int:
        for part in self.parts:
            part(self)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
        print(f"\n{self.misses} figures miss their target. The largest run took {peak:.1f} GB.")
        return int(self.misses > 0)

    def rows(self, keys: Iterable[Item]) -> list[Item]:
        """All of a table's rows, or only the first."""
        return list(keys)[: 1 if self.smallest else None]

    def run(self, line: str, *more: str | Path) -> Result:
        """The JSON object of `dgmg` with the words of `line`, then `more` as they are."""
        words = (*line.split(), *map(str, more))
        if words not in self.results:
            command = [str(self.options.dgmg), *words, "--json", "--backend", self.options.backend]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode not in (0, 1):
                sys.exit(f"{' '.join(command)}: exit {done.returncode}\n{done.stderr}")
            self.results[words] = json.loads(done.stdout)
        return self.results[words]

    def each(self, work: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Small runs two at a time, which fills the parts of each that use one thread."""
        with ThreadPoolExecutor(min(2, os.cpu_count() or 1)) as pool:
            return list(pool.map(work, items))

    def mesh(self, name: str, geometry: Callable[[Any], None]) -> Path:
        """A Gmsh mesh of what `geometry` builds with the module, made once."""
        path: Path = self.options.meshes / f"{name}.msh"
        if not path.exists():
            import gmsh

            gmsh.initialize(readConfigFiles=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.Binary", 1)
            geometry(gmsh)
            gmsh.model.mesh.generate(gmsh.model.getDimension())
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(".unfinished.msh")
            gmsh.write(str(unfinished))
            gmsh.finalize()
            unfinished.rename(path)
        return path

    def judge(self, ours: object, met: bool, paper: object = None) -> str:
        """Our figure, bold if it misses its target, and the paper's in brackets."""
        self.misses += not met
        return (f"{ours}" if met else f"**{ours}**") + ("" if paper is None else f" ({paper})")

    def count(self, result: Result, most: float, paper: object = None) -> str:
        """The iterations, which should be at most `most`."""
        ours = result["iterations"] if result["converged"] else result["status"]
        return self.judge(ours, result["converged"] and ours <= most, paper)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
