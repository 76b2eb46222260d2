import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "debug"


@pytest.fixture
def program():
    return BUILT / "dgmg"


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


def pytest_configure():
    """Makes `import dgmg` find the sources and the module that cargo has built."""
    package = BUILT / "python/dgmg"
    package.mkdir(parents=True, exist_ok=True)
    for link in package.glob("*.*"):
        link.unlink()
    for source in (ROOT / "python/dgmg").glob("*.py*"):
        (package / source.name).symlink_to(source)
    (package / "_native.so").symlink_to(BUILT / "libdgmg_native.so")
    sys.path.insert(0, str(package.parent))
    os.environ["PYTHONPATH"] = str(package.parent)


def need(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def run(*words, **options):
    """The output of a command that must succeed."""
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def simulator():
    need(os.environ.get("CUDA_SIM"), "the simulated device: run scripts/test")
