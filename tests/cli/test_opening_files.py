"""What holds for problem files of every format."""

import bz2
import gzip
import json
import lzma
import tracemalloc
import zipfile

import fuzz_readers
import numpy as np
import pytest
from nl_support import HS71, nl_file

import largepen
from largepen.cli import main
from largepen.file_error import FileError

MPS = """\
NAME          T
ROWS
 N  COST
 G  ROW
COLUMNS
    X         COST      1.0            ROW       1.0
RHS
    RHS       ROW       2.0
BOUNDS
 UP BND       X         1.0
ENDATA
"""
SDPA_BODY = "1 1\n0 1 1 1 1\n1 1 1 1 1\n2 1 2 2 1\n0 1 1 2 0.5\n"
SAMPLES = {
    ".nl": nl_file(**HS71),
    ".mps": b"* a comment\0\n\n" + MPS.encode(),
    ".dat-s": f'"a comment\n2\n1\n2\n{SDPA_BODY}'.encode(),
}
READERS = {".nl": largepen.read_nl, ".mps": largepen.read_sif, ".dat-s": largepen.read_sdpa}
PACKINGS = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".XZ": lzma.compress,
    "": lambda data: gzip.compress(data.decode().replace("\n", "\r\n").encode("utf-16")),
}
ESCAPES = "\x1b]0;\x07\x9b\u202e"
each_format = pytest.mark.parametrize("extension", SAMPLES)


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(name, data, *words):
        (tmp_path / name).write_bytes(data)
        code = main([*(words or ("info", "--json")), name])
        printed = capsys.readouterr()
        return code, printed.out + printed.err

    return command


def peak_while_refused(read, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            read()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@each_format
@pytest.mark.parametrize("packing", PACKINGS)
def test_compression_and_an_unknown_extension_change_nothing(command, extension, packing):
    expected, data = command(f"T{extension}", SAMPLES[extension]), SAMPLES[extension]
    assert command(f"T{extension}{packing}", PACKINGS[packing](data)) == expected
    code, text = command(f"T.txt{packing}", PACKINGS[packing](data))
    assert code == 0 and json.loads(text) | {"name": "T"} == json.loads(expected[1])
    code, text = command(f"T{extension}{packing}", PACKINGS[packing](data)[:-9])
    assert code == 2 and "damaged or truncated" in text


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", r".dat-s, .sdpa, .sif"),
        ("a.sif", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        ("a.mps", b"PK\x03\x04\x14\0", "zip archive"),
    ],
)
def test_other_files_are_refused_in_plain_words(command, name, data, cause):
    code, text = command(name, data)
    assert code == 2 and cause in text and text.strip().isprintable()


@each_format
@pytest.mark.parametrize("filler", [b"\0", b"\n"])
@pytest.mark.parametrize("sound_start", [False, True])
def test_a_file_that_inflates_without_end_is_refused_cheaply(
    tmp_path, extension, filler, sound_start
):
    start = gzip.compress(SAMPLES[extension] * sound_start)
    (file := tmp_path / "bomb").write_bytes(start + gzip.compress(filler * 2**20) * 200)
    assert peak_while_refused(lambda: READERS[extension](file), "bomb") < 40


@pytest.mark.parametrize("order", [-67_000_000, -2_000_000, 8000])
def test_an_sdpa_block_must_be_used(tmp_path, order):
    (file := tmp_path / "a.sdpa").write_text(f"1\n1\n{order}\n1\n1 1 1 1 1\n")
    assert peak_while_refused(lambda: largepen.read_sdpa(file), "entries in only 1;") < 5


@pytest.mark.parametrize(
    "header", ["2 (2 vars)\n1 (1 block)\n2 (1 block)", "2 = m 7\n1 3\n{2} = 1 of order 2"]
)
def test_sdpa_labels_may_hold_numbers(tmp_path, header):
    (file := tmp_path / "a.sdpa").write_text(f"{header}\n{SDPA_BODY}")
    problem = largepen.read_sdpa(file)
    assert (problem.n, problem.matrix_constraints[0].shape) == (2, (2, 2))


def test_an_infinite_lower_bound_in_sdpa_is_refused_at_its_line(tmp_path):
    (file := tmp_path / "a.sdpa").write_text("1\n1\n-1\n1\n1 1 1 1 1\n0 1 1 1 1e19\n")
    with pytest.raises(FileError, match="line 6"):
        largepen.read_sdpa(file)


@pytest.mark.parametrize("stored", [2**26, 16])
def test_a_saved_result_is_sized_before_it_is_read(tmp_path, stored):
    problem = largepen.Problem(lambda x: x @ x, np.ones(2), gradient=lambda x: 2 * x)
    largepen.solve(problem).save(tmp_path / "good")
    with zipfile.ZipFile(tmp_path / "good") as good:
        parts = {name: good.read(name) for name in good.namelist() if name != "x.npy"}
    with zipfile.ZipFile(tmp_path / "bad", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bad:
        for part in parts.items():
            bad.writestr(*part)
        with bad.open("x.npy", "w") as x:
            header = {"descr": "<f8", "fortran_order": False, "shape": (2**23,)}
            np.lib.format.write_array_header_1_0(x, header)
            x.write(bytes(stored))
    assert peak_while_refused(lambda: largepen.Result.load(tmp_path / "bad"), "damaged") < 5


def test_control_characters_never_reach_the_terminal(command, tmp_path):
    (tmp_path / "a.row").write_text(f"one{ESCAPES}\ntwo{ESCAPES}\n", encoding="utf-8")
    infeasible = nl_file(**HS71 | {"box": [(1, 2)] * 4}).replace(b"g3 1 1 0", b"g3 1 1 \x1b")
    named = MPS.replace("ROW ", "R\x1b\x07 ").replace("ROW\n", "R\x1b\x07\n").replace(" T", " \x1b")
    texts = [
        command("a.nl", infeasible, "solve")[1],
        command("a.nl", infeasible, "-AMPL")[1] + (tmp_path / "a.sol").read_text("utf-8"),
        command("a.mps", named.encode(), "solve")[1],
        command(f"{ESCAPES}.dat-s", SAMPLES[".dat-s"], "info")[1],
        command(f"{ESCAPES}.dat-s", ESCAPES.encode(), "info")[1],
    ]
    assert "two\u241b]0;\u2407" in texts[1] and "R\u241b\u2407" in texts[2]
    assert all(text.replace("\n", "").isprintable() for text in texts)
    assert str(FileError(ESCAPES, 1, ESCAPES)).isprintable()


@pytest.mark.parametrize("words", [("info",), ("check",), ("solve", "-q"), ("-AMPL",)])
def test_a_rank_that_runs_the_command_by_itself_prints(command, words, monkeypatch):
    monkeypatch.setenv("PMI_RANK", "1")
    monkeypatch.setenv("PMI_SIZE", "2")
    code, text = command("a.nl", SAMPLES[".nl"], *words)
    assert code == 0 and text
    code, text = command("a.nl", b"?", *words)
    assert code == 2 and "not an .nl file" in text


@pytest.mark.parametrize("kind", fuzz_readers.READERS)
def test_damage_draws_only_the_readers_own_error(kind, tmp_path):
    _, accepted, faults = fuzz_readers.fuzz(kind, tmp_path, 0, lambda count: count == 100)
    assert 0 < accepted < 90 and not faults
