"""The summary, the log, the plot, checkpoints and Ctrl-C."""

import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from support import assert_solved

import largepen
from largepen import Result, Status, gallery

METHODS = ["barrier", "bcl"]


def test_the_summary_is_short_whatever_the_size():
    lines = str(largepen.solve(gallery.spins(500))).splitlines()
    assert lines[0].startswith("solved")
    assert "n = 1,000, m = 500" in lines[4]
    assert len(lines) == 7
    assert max(map(len, lines)) <= 80


def test_a_failure_names_the_worst_constraints_and_a_remedy():
    problem = largepen.Problem(
        None,
        [0.0, 0.0],
        constraints=lambda x: [x[0] - 1, x[1] ** 2 + 2],
        constraint_names=["easy", "impossible"],
    )
    result = largepen.solve(problem)
    assert result.status is Status.INFEASIBLE
    assert "most violated: impossible by 2)" in result.message
    assert "try another x0" in result.message


def test_only_verbose_prints(capsys):
    largepen.solve(gallery.spins(5))
    assert capsys.readouterr() == ("", "")
    result = largepen.solve(gallery.spins(5), verbose=True)
    printed = capsys.readouterr().out
    rows = [line.split() for line in printed.splitlines() if line.split()[0].isdigit()]
    assert [int(row[0]) for row in rows] == list(range(result.iterations + 1))
    assert all(printed.count(f"note: {note}\n") == 1 for note in result.notes)
    assert printed.endswith(f"{result}\n")


def test_the_plot_shows_the_history(tmp_path):
    pytest.importorskip("matplotlib")
    result = largepen.solve(gallery.spins(200), linear_solver="cg")
    errors, _, _, work = result.plot(tmp_path / "run.PNG").axes
    assert (tmp_path / "run.PNG").read_bytes().startswith(b"\x89PNG")
    assert errors.lines[0].get_ydata()[0] == result.history[0].violation
    assert work.lines[0].get_ydata().sum() == result.history[-1].cg_iterations > 0
    with pytest.raises(ValueError, match="end its name in"):
        result.plot(tmp_path / "run.doc")


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_empty_history_can_be_drawn():
    pytest.importorskip("matplotlib")
    figure = largepen.solve(largepen.Problem(lambda x: np.nan, [1.0])).plot()
    assert "evaluation_error" in figure.get_suptitle()


@pytest.mark.parametrize("path", ["missing/run", "."])
def test_a_bad_checkpoint_path_is_refused_before_any_evaluation(path, tmp_path):
    problem = largepen.Problem(lambda x: 1 / 0, [1.0])
    with pytest.raises(ValueError, match="cannot write the checkpoint"):
        largepen.solve(problem, checkpoint=tmp_path / path)


@pytest.mark.parametrize("interval", [0, 1e6])
def test_checkpoints_follow_the_interval(interval, tmp_path):
    path, saved = tmp_path / "run", []
    result = largepen.solve(
        gallery.spins(5),
        checkpoint=path,
        checkpoint_interval=interval,
        callback=lambda progress: saved.append(Result.load(path)),
    )
    steps = range(result.iterations + 1)
    assert [each.iterations for each in saved] == [0 if interval else k for k in steps]
    assert not any(each.success for each in saved)
    assert Result.load(path).success


def test_a_failed_checkpoint_does_not_lose_the_result(tmp_path):
    folder = tmp_path / "doomed"
    folder.mkdir()
    result = largepen.solve(
        gallery.spins(5),
        checkpoint=folder / "run",
        checkpoint_interval=0,
        callback=lambda progress: shutil.rmtree(folder, ignore_errors=True),
    )
    assert result.success
    assert sum("checkpoint could not be written" in note for note in result.notes) == 1


KILLED_WHILE_WRITING = """
import os, signal, largepen
signals = iter([0, 0, 0, 0, signal.SIGKILL])
os.fsync = lambda file: os.kill(os.getpid(), next(signals))
largepen.solve(largepen.gallery.rosenbrock(5), checkpoint="run", checkpoint_interval=0)
"""


def test_a_run_killed_in_the_middle_of_a_write_resumes(tmp_path):
    run = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING], cwd=tmp_path, timeout=200)
    assert run.returncode == -signal.SIGKILL
    problem = gallery.rosenbrock(5)
    checkpoint = Result.load(tmp_path / "run", problem)
    assert checkpoint.iterations == 3
    resumed = largepen.solve(problem, warm_start=checkpoint)
    assert_solved(problem, resumed)
    assert resumed.history[0].fun == pytest.approx(checkpoint.fun, rel=0.2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("calls", [0, 1, 4, 9])
def test_ctrl_c_returns_a_point_to_continue_from(method, calls, tmp_path):
    whole, countdown = gallery.rosenbrock(5), iter(range(calls, -1000, -1))

    def objective(x):
        if next(countdown) == 0:
            raise KeyboardInterrupt
        return whole.objective(x)

    problem = largepen.Problem(
        objective, whole.x0, gradient=whole.gradient, hessian=whole.hessian, upper=whole.upper
    )
    result = largepen.solve(problem, method=method, checkpoint=tmp_path / "run")
    assert result.status is Status.INTERRUPTED
    if calls:
        assert result.fun == problem.objective(result.x) <= problem.objective(problem.x0)
    else:
        assert not result.history and np.array_equal(result.x, problem.x0)
    earlier = Result.load(tmp_path / "run", problem)
    assert_solved(problem, largepen.solve(problem, method=method, warm_start=earlier))
