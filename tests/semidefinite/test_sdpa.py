import json

import numpy as np
import pytest
from support import ROOT

import largepen
from largepen.cli import main

# Minimise x0 + 4 x1 subject to x0 x1 >= 1, x0 <= 1 and x1 >= 0: x = (1, 1).
PLAIN = """2
2
-2 2
1 4
0 1 1 1 -1
1 1 1 1 -1
2 1 2 2 1
0 2 1 2 -1
1 2 1 1 1
2 2 2 2 1
"""
DECORATED = """"a title, with numbers: 1 2 3
* and a remark
  2 = mDIM
  2 = nBLOCK

(-2, 2) = bLOCKsTRUCT
{+1.0D+00,
 4.e0}
2,2,2,2,1.0
* entries come in any order
{0, 1, 1, 1, -1}
1\t1\t1\t1\t-10d-1 * a remark
2 1 2 2 1
0 2 2 1 -1
1 2 1 2 0.0
1 2 1 1 1"""
LIBRARY = ROOT.parent / "shared" / "files"


@pytest.fixture
def file(tmp_path):
    def write(text):
        path = tmp_path / "small.dat-s"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        DECORATED,
        PLAIN + "0 2 2 1 -1\n",
        DECORATED.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r").encode("utf-16"),
        '"Lovász\n'.encode("latin-1") + PLAIN.encode(),
    ],
    ids=["plain", "decorated", "both triangles", "windows", "utf-16", "latin-1"],
)
def test_every_spelling_is_the_same_problem(file, text):
    problem = largepen.read_sdpa(file(text))
    assert (problem.name, problem.n, problem.m) == ("small", 2, 2)
    result = largepen.solve(problem)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-5)
    np.testing.assert_allclose(result.y, [-3, 0], atol=1e-2)
    np.testing.assert_allclose(result.matrix_multipliers, [[[4, -4], [-4, 4]]], atol=1e-2)


def test_diagonal_blocks_alone_are_a_linear_program(file):
    problem = largepen.read_sdpa(file("1\n1\n-1\n3\n0 1 1 1 2\n1 1 1 1 1\n*INTEGER\n*1\n"))
    result = largepen.solve(problem, method="barrier")
    assert result.fun == pytest.approx(6, abs=1e-5) and result.matrix_multipliers == []
    assert "integer variables" in result.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends within the number of variables"),
        ("two\n", "line 1: 'two' is not a number"),
        ("0\n", "line 1: 0 is not valid"),
        ("2\n1\n2.5\n", "line 3: 2.5 is not valid for the block sizes"),
        ("2\n1\n2 2\n", "line 3: expected 1 for the block sizes, but found 2"),
        ("1\n1\n2000000000\n1\n", "more than 67,108,864 entries"),
        ("2000000000\n1\n2\n1 2\n", "after 2 of 2,000,000,000 numbers"),
        ("2\n1\n2\n1 4\n", "before its first matrix entry"),
        (PLAIN.replace("1 4", "1"), "line 5: expected 2 for the objective"),
        (PLAIN + "1 2 1", "line 11: expected matrix, block, row, column, value"),
        (PLAIN + "1 2 1 2 x", "line 11: expected matrix"),
        (PLAIN + "1 2 1 2 nan", "line 11: a number is NaN"),
        (PLAIN + "1 2 1.5 2 1", "line 11: .* whole numbers"),
        (PLAIN + "3 2 1 2 1", "line 11: the matrix number must be between 0 and 2"),
        (PLAIN + "1 0 1 2 1", "line 11: the block must be between 1 and 2"),
        (PLAIN + "1 2 1 3 1", "line 11: the entry lies outside"),
        (PLAIN + "1 1 1 2 1", "line 11: .* off the diagonal"),
        (PLAIN + "1 2 1 1 1", "line 11: .* twice"),
        (PLAIN + "0 2 2 1 5", "line 11: .* twice"),
    ],
)
def test_a_fault_is_named_with_its_line(file, text, message):
    with pytest.raises(ValueError, match=f"small.dat-s.*{message}"):
        largepen.read_sdpa(file(text))


def test_the_command_line(file, capsys):
    path = str(file(PLAIN))
    assert main(["solve", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fun"] == pytest.approx(5, abs=1e-5)
    assert main(["info", path]) == 0
    assert "1 of order 2" in capsys.readouterr().out
    assert main(["solve", path, "--method", "barrier"]) == 2
    assert "cannot take matrix constraints" in capsys.readouterr().err
    assert main(["solve", path, "-p", "N=3"]) == 2


@pytest.mark.skipif(not LIBRARY.is_dir(), reason="needs the SDPLIB files")
@pytest.mark.parametrize("name", ["control2", "gpp100", "qap6", "truss2", "infp1", "infd1"])
def test_sdplib(name):
    cases = map(json.loads, (LIBRARY / "sdplib.jsonl").read_text().splitlines())
    case = next(case for case in cases if case["file"] == f"sdplib/{name}.dat-s")
    result = largepen.solve(largepen.read_sdpa(LIBRARY / case["file"]))
    assert result.status == case.get("status", "solved") and result.iterations <= 60
    assert "f" not in case or result.fun == pytest.approx(case["f"], rel=1e-4)
