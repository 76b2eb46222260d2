import json
import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def program():
    return Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "debug/dgmg"


@pytest.fixture
def dgmg(program, tmp_path):
    """Runs the command in a scratch folder, where `meshes` are the test meshes.

    Returns its JSON object, or with `code` 2 its message.
    """
    (tmp_path / "meshes").symlink_to(ROOT / "tests/data/meshes")

    def run(line, *words, code=0):
        command = [program, *line.split(), *words, "--json", "--backend", "cpu"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == code, done.stderr
        return done.stderr if code == 2 else json.loads(done.stdout)

    return run
