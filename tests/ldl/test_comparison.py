"""The side-by-side benchmark: its judge, its arithmetic and the command."""

import importlib
import json
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT

import largepen

# Minimise (x - T)^2 + (y - T)^2 subject to x + y <= 2 and y <= 1/2.
CORNER = """\
NAME          CORNER
 RE T                   2.0            $-PARAMETER
VARIABLES
    X
    Y
GROUPS
 N  FX        X         1.0
 N  FY        Y         1.0
 L  SUM       X         1.0            Y         1.0
CONSTANTS
 Z  CORNER    FX                       T
 Z  CORNER    FY                       T
    CORNER    SUM       2.0
BOUNDS
 UP CORNER    Y         0.5
GROUP TYPE
 GV SQUARE    A
GROUP USES
 T  FX        SQUARE
 T  FY        SQUARE
ENDATA
GROUPS        CORNER
INDIVIDUALS
 T  SQUARE
 F                      A * A
 G                      A + A
 H                      2.0
ENDATA
"""


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize(
    ("x", "y", "errors"),
    [
        ([1.5, 0.5], 1.0, (0.0, 0.0)),
        ([1.5, 0.5], -1.0, (0.0, 2 / 3)),  # a multiplier of the wrong sign
        ([1.0, 0.5], 2.0, (0.0, 1 / 3)),  # a multiplier on a slack constraint
        ([2.0, 0.5], 0.0, (0.5, 0.0)),
        ([1.5, 0.5], np.nan, (np.inf, np.inf)),
    ],
)
def test_the_judge(load, x, y, errors):
    corner = SimpleNamespace(
        m=1,
        gradient=lambda x: 2 * (x - 2),
        constraints=lambda x: [x.sum()],
        jacobian=lambda x: np.ones((1, 2)),
        lower=np.zeros(2),
        upper=np.array([np.inf, 0.5]),
        c_lower=[-np.inf],
        c_upper=[2.0],
    )
    assert load("optimality").kkt_errors(corner, np.array(x), np.array([y])) == pytest.approx(
        errors
    )


def test_a_failure_is_never_fastest_and_enters_no_mean(load):
    report = load("comparison_report")

    def row(*seconds):
        return {
            name: report.Outcome("P", name, solved=time > 0, seconds=abs(time), objective=f)
            for name, time, f in zip("ab", seconds, (0.0, 1.0), strict=True)
        }

    results = [row(1, 8), row(2, 1), row(-0.1, 5), row(-1, -1)]
    ratios = report.performance_ratios(report.solve_times(results))
    np.testing.assert_array_equal(ratios, [[1, 8], [2, 1], [np.inf, 1], [np.inf, np.inf]])
    assert "| b | 3 of 4 | 1 | 2 | 0.500 |" in report.summary_table(results)


def test_the_command(load, tmp_path):
    pytest.importorskip("cyipopt")
    pytest.importorskip("matplotlib")
    (tmp_path / "CORNER.SIF").write_text(CORNER)
    (tmp_path / "BROKEN.SIF").write_text("nonsense")
    listing = tmp_path / "list.jsonl"
    listing.write_text('{"name": "BROKEN"}\n{"name": "CORNER", "params": {"T": 3.0}}\n')
    load("compare").main([str(tmp_path), "--list", str(listing), "--output", str(tmp_path)])
    rows = [json.loads(line) for line in (tmp_path / "results.jsonl").read_text().splitlines()]
    assert [row["solved"] for row in rows] == [False] * 3 + [True] * 3
    assert [row["objective"] for row in rows[3:]] == pytest.approx([8.5] * 3, abs=1e-4)
    assert 0 < rows[4]["callback_seconds"] < rows[4]["seconds"]
    assert "| ipopt | 1 of 2 |" in (tmp_path / "table.md").read_text()
    assert "<svg" in (tmp_path / "profile.svg").read_text()


def test_a_missing_problem_is_named(load, tmp_path):
    with pytest.raises(ValueError, match="no such problem: HS71"):
        load("compare").list_cases(tmp_path, None, ["HS71"])


def test_the_cutest_command_counts_by_kind(load, tmp_path, capsys):
    (tmp_path / "CORNER.SIF").write_text(CORNER)
    (tmp_path / "TORN.SIF").write_text(CORNER[:100])
    cutest = load("cutest")
    assert cutest.main([str(tmp_path)]) == 0
    out = capsys.readouterr().out
    assert "| constrained | 1 | 1 |" in out and "| all | 2 | 1 |" in out
    corner = largepen.read_sif(tmp_path / "CORNER.SIF")
    assert "hessian" not in cutest.presented(corner, "no-hessian").provided
    assert cutest.presented(corner, "operators").jacobian(corner.x0).matvec(corner.x0).size
    assert cutest.judge({}, "operators", tmp_path / "CORNER.SIF", {}).solved
    assert cutest.judge({}, "matrices", tmp_path / "CORNER.SIF", {}, decades=6).solved
    assert cutest.judge({}, "matrices", tmp_path / "CORNER.SIF", {}, kinds=["equations"]) is None
    assert largepen.check_derivatives(cutest.in_units(corner, np.array([0.1, 30.0]))).ok
    assert len(cutest.large_set()) == 50 and cutest.large_set()["CATENARY"] == {"N+1": 1000}
