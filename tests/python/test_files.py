"""Files as SciPy writes them today, files that claim too much, and outputs that are disturbed."""

import gzip
import io
import json
import os
import resource
import signal
import subprocess
import time
import zipfile
import zlib
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import ROOT

POISSON = ROOT / "examples/data/poisson.npz"
A = sp.load_npz(POISSON)
A = sp.csr_array((A + A.T) / 2)
B = np.sin(np.arange(4096.0) ** 2)


def shuffled(matrix):
    """In halves that add up, and in no order."""
    coo = matrix.tocoo()
    order = np.random.default_rng(0).permutation(2 * coo.nnz) % coo.nnz
    return sp.coo_array((coo.data[order] / 2, (coo.row[order], coo.col[order])))


def market(matrix, symmetry="general"):
    file = io.BytesIO()
    scipy.io.mmwrite(file, matrix, symmetry=symmetry)
    return file.getvalue()


def archive(matrix, **options):
    file = io.BytesIO()
    sp.save_npz(file, matrix, **options)
    return file.getvalue()


def matlab(number, separator):
    coo, file = A.tocsc().tocoo(), io.BytesIO()
    table = np.stack([coo.row + 1, coo.col + 1, coo.data], axis=1)
    np.savetxt(file, table, [number, number, "%.17g"], separator)
    return file.getvalue()


FORMS = {
    "general": lambda: market(A),
    "symmetric": lambda: market(A, "symmetric"),
    "upper": lambda: market(sp.triu(A)).replace(b"general", b"symmetric"),
    "shuffled": lambda: market(shuffled(A)),
    "gzip": lambda: gzip.compress(market(A), 1),
    "windows": lambda: market(A).decode().replace("\n", "\r\n").encode("utf-16"),
    "fortran": lambda: market(A).replace(b"E", b"D").replace(b"e-", b"D-"),
    "csc": lambda: archive(A.tocsc(), compressed=False),
    "coo": lambda: archive(shuffled(A)),
    "bsr": lambda: archive(A.tobsr((8, 8))),
    "npz in gzip": lambda: gzip.compress(archive(A), 1),
    "matlab": lambda: matlab("%d", " "),
    "matlab -ascii": lambda: matlab("%.7e", "   "),
    "csv": lambda: matlab("%d", ","),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_matrix_whatever_its_name(dgmg, tmp_path, form):
    (tmp_path / "clean").write_bytes(archive(A))
    (tmp_path / "A.dat").write_bytes(FORMS[form]())
    clean = dgmg("solve clean --block-size 8")
    assert dgmg("solve A.dat --block-size 8")["residual_history"] == clean["residual_history"]


def test_a_fault_deep_in_a_large_file_has_its_line(dgmg, tmp_path):
    lines = market(A, "symmetric").split(b"\n")
    for line, message in [(b"7 7 x", '"x" is not a number'), (b"1 9 1", "a symmetric file holds")]:
        (tmp_path / "A").write_bytes(b"\n".join([*lines[:70000], line, *lines[70001:]]))
        assert f"line 70001: {message}" in dgmg("solve A", code=2)
    (tmp_path / "A").write_bytes(b"\n".join([*lines, b"1 1 1"]))
    assert f"line {len(lines) + 1}: there are more than" in dgmg("solve A", code=2)
    (tmp_path / "A").write_bytes(gzip.compress(b"\n".join(lines), 1)[:-5000])
    assert "gzip data are damaged or cut short" in dgmg("solve A", code=2)


def test_foreign_formats_are_named(dgmg, tmp_path):
    scipy.io.hb_write(tmp_path / "A.rua", sp.csc_matrix(A[:9, :9]))
    (tmp_path / "A.mat").write_text("MATLAB 7.3 MAT-file, Platform: GLNXA64")
    assert "Harwell-Boeing" in dgmg("solve A.rua", code=2)
    assert "save it with -v7" in dgmg("solve A.mat", code=2)


def test_a_pipe_is_read(program):
    for content in market(A), archive(A):
        done = subprocess.run([program, "solve", "/dev/stdin", "--backend", "cpu"], input=content)
        assert done.returncode == 0


def limited(program, words, folder, limit, size):
    def restrict():
        resource.setrlimit(limit, (size, size))
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)

    command = [program, *map(str, words), "--backend", "cpu"]
    environment = os.environ | {"RAYON_NUM_THREADS": "2"}
    options = dict(cwd=folder, capture_output=True, text=True, env=environment)
    return subprocess.run(command, preexec_fn=restrict, **options)


def header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, dict(descr="<f8", fortran_order=False, shape=shape))
    return file.getvalue()


def endless(start, filler, wbits=31):
    """Gzip data that would expand to 4 GiB."""
    packer = zlib.compressobj(wbits=wbits)
    first = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    return first + 256 * (packer.compress(filler * 2**24) + packer.flush(zlib.Z_FULL_FLUSH))


def matlab_with(compressed):
    tag = np.array([15, len(compressed)], "<u4").tobytes()
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + tag + compressed


def npz_with(data, declared=None):
    file, source = io.BytesIO(), zipfile.ZipFile(io.BytesIO(archive(A[:4, :4])))
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, data if name == "data.npy" else source.read(name))
        if declared:
            target.getinfo("data.npy").file_size = declared
    return file.getvalue()


BANNER = b"%%MatrixMarket matrix coordinate real general\n"
GIANTS = {
    "entries": (lambda: BANNER + b"9 9 1000000000000\n1 1 1\n", "the limit is"),
    "rows": (lambda: BANNER + b"1000000000000 1000000000000 1\n1 1 1\n", "at most 2147483647"),
    "empty rows": (lambda: b"1 1 1\n2000000000 2000000000 1\n", "has only 2 entries"),
    "petsc": (lambda: np.array([1211216, 9, 9, 10**12], ">i8").tobytes(), "the limit is"),
    "array": (lambda: npz_with(header((10**12,))), "the limit is"),
    "short array": (lambda: npz_with(header((10**10,))), "end after 0 of"),
    "archive": (lambda: npz_with(header((10**9,)), 8 * 10**9), "past the limit"),
    "gzip of blank lines": (lambda: endless(BANNER + b"9 9 9\n", b"\n"), "past the limit"),
    "gzip of one line": (lambda: endless(BANNER + b"9 9 9\n", b" "), "is too long"),
    "matlab": (lambda: matlab_with(endless(b"", b"\0", wbits=15)), "past the limit"),
    "gzip of an archive": (lambda: endless(b"PK\3\4", b"\0"), "past the limit"),
}


@pytest.mark.parametrize("name", GIANTS)
def test_a_giant_claim_is_refused_within_a_gigabyte(program, tmp_path, name):
    content, message = GIANTS[name]
    (tmp_path / "A").write_bytes(content())
    done = limited(program, ["solve", "A"], tmp_path, resource.RLIMIT_AS, 10**9)
    assert done.returncode == 2 and message in done.stderr, done.stderr


def test_a_setup_that_cannot_fit_says_so_and_none_aborts(program, tmp_path):
    sp.save_npz(tmp_path / "A.npz", sp.block_diag([A] * 30, "csr"), compressed=False)
    words = "solve A.npz --block-size 8 --method asa -o x.npy".split()
    done = limited(program, words, tmp_path, resource.RLIMIT_DATA, 200 << 20)
    assert done.returncode == 3 and "the setup of asa needs about" in done.stderr, done.stderr
    done = limited(program, [*words, "--candidates", 4000], tmp_path, resource.RLIMIT_DATA, 10**9)
    assert done.returncode == 3 and "memory has run out" in done.stderr, done.stderr
    assert os.listdir(tmp_path) == ["A.npz"]


def test_a_full_disk_leaves_the_old_file(program, tmp_path):
    (tmp_path / "x.txt").write_text("old")
    done = limited(program, ["solve", POISSON, "-o", "x.txt"], tmp_path, resource.RLIMIT_FSIZE, 999)
    assert done.returncode == 3 and "x.txt: cannot be written" in done.stderr
    assert os.listdir(tmp_path) == ["x.txt"] and (tmp_path / "x.txt").read_text() == "old"


def test_a_named_pipe_is_written_and_not_replaced(program, tmp_path):
    os.mkfifo(tmp_path / "x.txt")
    command = [program, "solve", POISSON, "--backend", "cpu", "-o", tmp_path / "x.txt"]
    with subprocess.Popen(command) as child:
        assert len(np.loadtxt(tmp_path / "x.txt")) == 4096
    assert child.returncode == 0 and (tmp_path / "x.txt").is_fifo()


def test_ctrl_c_during_a_write_leaves_nothing_half_done(program, tmp_path):
    rows, folder = 2_000_000, tmp_path / "out"
    folder.mkdir()
    sp.save_npz(tmp_path / "A.npz", sp.eye(rows, format="csr") / 3.7, compressed=False)
    command = [
        program,
        "solve",
        tmp_path / "A.npz",
        "--method",
        "block-jacobi",
        "--block-size",
        "1",
    ]
    command += ["--backend", "cpu", "-o", folder / "x.txt"]

    def is_writing(process):
        try:
            files = [entry.path for entry in os.scandir(f"/proc/{process}/fd")]
            return any(str(folder) in os.readlink(file) and os.stat(file).st_size for file in files)
        except OSError:
            return False

    def restore():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, preexec_fn=restore) as child:
        while child.poll() is None and not is_writing(child.pid):
            time.sleep(0.001)
        child.send_signal(signal.SIGINT)
    if child.returncode == 0:
        pytest.skip("the write was over before it could be interrupted")
    left = [path.read_text().count("\n") for path in folder.iterdir()]
    assert child.returncode == -signal.SIGINT and left in ([], [rows])


@pytest.mark.parametrize("flags", [[], ["--json"], ["--verbose"], ["--help"]])
def test_a_closed_pipe_is_no_panic(program, tmp_path, flags):
    reader, writer = os.pipe()
    os.close(reader)
    command = [program, "solve", POISSON, "--backend", "cpu", "-o", tmp_path / "x.npy", *flags]
    assert subprocess.run(command, stdout=writer, stderr=writer).returncode == 0
    assert (tmp_path / "x.npy").exists() != (flags == ["--help"])


def test_names_stay_text_in_every_output(dgmg, tmp_path):
    odd = "<b>&'\\]]>é"
    mesh = (ROOT / "tests/data/meshes/triangles.msh").read_text().replace("sand", odd)
    (tmp_path / f'"{odd}.msh').write_text(mesh)
    words = "--mesh", f'"{odd}.msh', "--coefficient", f"{odd}=5", "--vtu", f"{odd}.vtu"
    report = dgmg("model poisson", *words, "--plot", f"{odd}.svg")
    assert json.loads(json.dumps(report))["converged"]
    for extension in "vtu", "svg":
        assert ElementTree.parse(tmp_path / f"{odd}.{extension}").find(".//{*}b") is None


def test_a_map_and_a_null_space_reach_the_solver(dgmg, tmp_path):
    order = np.arange(4096).reshape(-1, 8).T.ravel()
    sp.save_npz(
        tmp_path / "A.npz", (sp.diags(abs(A) @ np.ones(4096)) - abs(A)).tocsr()[order][:, order]
    )
    np.savetxt(tmp_path / "map.txt", order // 8, "%d")
    np.save(tmp_path / "ones.npy", np.ones(4096))
    np.save(tmp_path / "b.npy", B - B.mean())
    line = "solve A.npz --element-map map.txt --null-space ones.npy"
    assert dgmg(f"{line} --rhs b.npy")["levels"][0]["blocks"] == 512
    assert dgmg(line, code=1)["status"] == "inconsistent"
