"""MPS and QPS files, read as LP solvers read them."""

import json

import numpy as np
import pytest
from numpy import inf

import largepen
from largepen import SIFError
from largepen.cli import main

TWO_N_ROWS = """
NAME          TWO
ROWS
 N|COST
 N|OTHER
 L|CAP
COLUMNS
 |X|COST|1.0|OTHER|-50.0
 |X|CAP|1.0
 |Y|OTHER|7.0|COST|2.0
 |Y|CAP|1.0
RHS
 |R|CAP|4.0|OTHER|9.0
 |R|COST|-3.0
ENDATA"""
ONES = np.ones(2)


def with_sections(before_rows="", before_end=""):
    return TWO_N_ROWS.replace("ROWS", f"{before_rows}\nROWS").replace(
        "ENDATA", before_end + "\nENDATA"
    )


def test_only_the_first_n_row_is_the_objective(read_text):
    problem = read_text(TWO_N_ROWS, name="two.mps")
    assert (problem.objective(ONES), problem.m) == (6, 1)
    result = largepen.solve(problem)
    assert result.fun == pytest.approx(3, abs=1e-5) and "N rows" in result.notes[0]
    named = read_text(with_sections("OBJNAME\n |OTHER"), name="two.mps")
    assert named.objective(ONES) == -52


def test_sif_sums_its_n_rows(read_text):
    assert read_text(TWO_N_ROWS).objective(ONES) == -46
    assert read_text(TWO_N_ROWS.replace("ROWS", "GROUPS"), name="two").objective(ONES) == -46


@pytest.mark.parametrize("sense", ["OBJSENSE\n |MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\nmax"])
def test_a_file_that_maximises(read_text, sense, tmp_path, capsys):
    problem = read_text(with_sections(sense, "QUADOBJ\n |Y|Y|-1.0"), name="two.qps")
    assert problem.sense == -1 and problem.objective(ONES) == -5.5
    assert main(["solve", str(tmp_path / "two.qps"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fun"] == pytest.approx(7.5, abs=1e-5)


@pytest.mark.parametrize(
    "section",
    ["QMATRIX\n |Y|X|1.0", "QMATRIX", "QUADOBJ", "QSECTION      COST", "QUADS", "HESSIAN"],
)
def test_quadratic_sections(read_text, section):
    problem = read_text(with_sections("", f"{section}\n |X|X|2.0|Y|1.0"), name="q.qps")
    assert problem.hessian(ONES, [0.0]).toarray().tolist() == [[2, 1], [1, 0]]


@pytest.mark.parametrize(
    ("before_rows", "before_end", "cause"),
    [
        ("OBJSENSE\n |UP", "", "must be MIN or MAX"),
        ("OBJNAME CAP", "", "must name an N row"),
        ("", "QSECTION      CAP\n |X|X|1.0", "only the objective"),
        ("", "QCMATRIX      CAP\n |X|X|1.0", "unknown section"),
    ],
)
def test_what_cannot_be_read_is_refused(read_text, before_rows, before_end, cause):
    with pytest.raises(SIFError, match=cause):
        read_text(with_sections(before_rows, before_end), name="bad.mps")


@pytest.mark.parametrize(
    ("cards", "lower", "upper", "relaxed"),
    [
        (" MI|B|X", -inf, inf, False),
        (" UP|B|X|0.0", 0, 0, False),
        (" UP|B|X|-1.0", -inf, -1, False),
        (" BV|B|X", 0, 1, True),
        (" LI|B|X|2\n UI|B|X|5", 2, 5, True),
    ],
)
def test_bounds(read_text, cards, lower, upper, relaxed):
    problem = read_text(with_sections("", f"BOUNDS\n{cards}"), name="b.mps")
    assert (problem.lower[0], problem.upper[0]) == (lower, upper)
    assert ("relaxed" in problem.notes[-1]) == relaxed


def test_a_zero_one_variable_is_relaxed_with_a_note(read_text):
    problem = read_text("NAME\nVARIABLES\n |X|'ZERO-ONE'\nGROUPS\n N|F|X|-1.0\nENDATA")
    result = largepen.solve(problem)
    assert result.x == pytest.approx([1], abs=1e-5) and "relaxed" in result.notes[0]


@pytest.mark.parametrize(
    "card",
    [" N|F|X|-1.234567E+10", " N|F|X|0.0|X|-1.234567E+10", "FREE FORMAT\nN F X -1.234567E+10"],
)
def test_a_number_that_overflows_its_field_is_warned_of(read_text, card):
    with pytest.warns(UserWarning, match=r"line \d: -1.234567E\+10 overflows .* -1.234567E\+1$"):
        read_text(f"NAME\nVARIABLES\n |X\nGROUPS\n{card}\nENDATA")


@pytest.mark.filterwarnings("error")
def test_a_cut_that_changes_nothing_passes_in_silence(read_text):
    assert (
        read_text("NAME\nVARIABLES\n |X\nGROUPS\n N|F|X|1.500000000000\nENDATA").objective([2]) == 3
    )
