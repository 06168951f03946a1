"""Run on three ranks by test_mpi.py: whatever stops one rank stops all."""

import itertools
import shutil
import signal
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import largepen
from largepen import Result, gallery

from .spreading import RANK, WORLD, Spread, assert_same_everywhere, curved, in_step  # noqa: F401

FUNCTIONS = "objective", "gradient", "constraints", "jacobian", "hessian"


def sabotaged(function, action, call=3):
    """On rank 1, that call ends with `action`, after any messages have been exchanged."""
    calls = itertools.count(1)

    def wrapper(*arguments):
        value = function(*arguments)
        return action() or value if next(calls) == call and RANK == 1 else value

    return wrapper


def raising(error):
    def action():
        raise error

    return action


def problem_with(name, action, call=3):
    spread = Spread(curved())
    return spread.problem(**{name: sabotaged(spread.arguments[name], action, call)})


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_exception_in_a_function_is_raised_on_every_rank(name):
    with pytest.raises(ZeroDivisionError, match="the mesh is torn") as caught:
        largepen.solve(problem_with(name, raising(ZeroDivisionError("the mesh is torn"))))
    assert caught.value.__notes__ == ["raised on rank 1"]


@pytest.mark.parametrize("method", ["bcl", "barrier"])
def test_a_rank_whose_product_failed_still_serves_the_next_exchange(method):
    spread = Spread(curved())
    multiply = sabotaged(lambda matrix, v: matrix @ v, raising(KeyError("halo")), call=20)

    def jacobian(x):
        matrix = spread.arguments["jacobian"](x)
        return LinearOperator(
            matrix.shape, lambda v: multiply(matrix, v), matrix.rmatvec, dtype=float
        )

    with pytest.raises(KeyError, match="halo"):
        largepen.solve(spread.problem(jacobian=jacobian), method=method)


@pytest.mark.parametrize("stage", ["set-up", "solve"])
def test_an_exception_in_a_state_solver(stage):
    problem = gallery.load("control2d", comm=WORLD, k=6)
    solver, fail = problem.pde.shifted_state_solver, raising(OSError("no licence"))

    def failing_solves(x, shift):
        return [sabotaged(solve, fail) for solve in solver(x, shift)]

    broken = sabotaged(solver, fail, call=2) if stage == "set-up" else failing_solves
    problem.pde = replace(problem.pde, shifted_state_solver=broken)
    with pytest.raises(OSError, match="no licence"):
        largepen.solve(problem)


@pytest.mark.parametrize("option", ["callback", "preconditioner"])
def test_an_exception_in_an_option_that_is_a_function(option):
    broken = sabotaged(lambda given: given, raising(RuntimeError("out of order")))
    with pytest.raises(RuntimeError, match="out of order"):
        largepen.solve(Spread(curved()).problem(), **{option: broken})


def test_an_exception_that_cannot_be_pickled_arrives_as_its_message():
    class Local(Exception):
        pass

    with pytest.raises(RuntimeError, match="Local: odd"):
        largepen.solve(problem_with("gradient", raising(Local("odd"))))


def test_a_wrong_shape_on_one_rank():
    with pytest.raises(ValueError, match="has 1 entries, but must have 3"):
        largepen.solve(problem_with("gradient", lambda: [1.0]))


@pytest.mark.parametrize(
    "action", [lambda: signal.raise_signal(signal.SIGINT), raising(KeyboardInterrupt())]
)
def test_ctrl_c_on_one_rank(action):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    result = largepen.solve(problem_with("hessian", action))
    assert result.status == "interrupted" and np.isfinite(result.fun)
    assert_same_everywhere((result.fun, result.iterations))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_time_limit_on_one_rank():
    result = largepen.solve(Spread(curved()).problem(), time_limit=0 if RANK == 2 else None)
    assert result.status == "time_limit"


def test_a_callback_on_one_rank():
    callback = (lambda progress: progress.iteration == 2) if RANK == 2 else None
    result = largepen.solve(Spread(curved()).problem(), callback=callback)
    assert (result.status, result.iterations) == ("interrupted", 2)


def test_only_rank_zero_prints(capsys):
    largepen.solve(Spread(curved()).problem(), verbose=True, max_iterations=1)
    out = capsys.readouterr().out
    assert "n = 6, m = 3, on 3 ranks" in out if RANK == 0 else out == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [np.nan] * 3}, r"x0\[0\] is not finite"),
        ({"upper": -1.0}, "no value lies between"),
        ({"c_upper": [1.0]}, "c_upper has 1 entries"),
        ({"hessian": None}, "must agree on the set of functions"),
        ({"pde": largepen.PDEHints(states=[0])}, "must agree on the set of PDE hints"),
    ],
)
def test_a_bad_problem_on_one_rank_is_refused_on_all(changes, message):
    with pytest.raises(ValueError, match=message):
        Spread(curved()).problem(**changes if RANK == 1 else {})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol must be"),
        ({"tol": 1e-3}, "agree on tol, but it is 1e-06 on rank 0 and 0.001 on rank 1"),
        ({"y0": 1.0}, "agree on y0"),
    ],
)
def test_a_bad_option_on_one_rank_is_refused_on_all(options, message):
    with pytest.raises(ValueError, match=message):
        largepen.solve(Spread(curved()).problem(), **options if RANK == 1 else {})


def test_what_cannot_run_on_ranks_is_refused():
    spread = Spread(curved())
    for options in ({"method": "lcl"}, {"linear_solver": "ldl"}, {"preconditioner": "band"}):
        with pytest.raises(ValueError, match="cannot run on MPI ranks"):
            largepen.solve(spread.problem(), **options)
    with pytest.raises(ValueError, match="cannot run on MPI ranks"):
        largepen.check_derivatives(spread.problem())
    with pytest.raises(ValueError, match="needs its jacobian"):
        spread.problem(jacobian=None)
    with pytest.raises(ValueError, match="x0 is empty"):
        spread.problem(x0=[], lower=None, upper=None)
    with pytest.raises(TypeError, match="comm must be an MPI communicator"):
        spread.problem(comm="world")


@pytest.fixture
def folder():
    path = Path(WORLD.bcast(tempfile.mkdtemp() if RANK == 0 else None))
    yield path
    if RANK == 0:
        shutil.rmtree(path, ignore_errors=True)


def test_a_solve_resumes_from_the_checkpoint_of_a_crash(folder):
    path, problem = folder / "run.npz", Spread(curved()).problem()
    crashing = problem_with("hessian", raising(MemoryError()), call=4)
    with pytest.raises(MemoryError):
        largepen.solve(crashing, checkpoint=path, checkpoint_interval=0 if RANK else 1e9)
    saved = Result.load(path, problem)
    assert saved.iterations > 0 and saved.share == (RANK, 3, 6, 3)
    assert sorted(file.name for file in folder.iterdir()) == [f"run.npz.{r}" for r in range(3)]
    resumed = largepen.solve(problem, warm_start=saved)
    assert resumed.fun == pytest.approx(largepen.solve(curved()).fun, rel=1e-5)
    with pytest.raises(ValueError, match="saved on 3 ranks"):
        Result.load(f"{path}.0", curved())
    with pytest.raises(ValueError, match="different problem"):
        Result.load(path, Spread(curved()).problem(lower=-1.0 if RANK == 2 else -0.5))
    WORLD.barrier()


def test_shares_of_different_iterations_still_start_a_solve(folder):
    path, problem = folder / "torn.npz", Spread(curved()).problem()
    results = [largepen.solve(problem, max_iterations=count) for count in (1, 2)]
    results[RANK == 1].save(path)
    assert largepen.solve(problem, warm_start=Result.load(path, problem)).success


def test_a_checkpoint_that_one_rank_cannot_write_is_refused_on_all(folder):
    path = folder / ("missing/run" if RANK == 2 else "run")
    with pytest.raises(ValueError, match="cannot write the checkpoint"):
        largepen.solve(Spread(curved()).problem(), checkpoint=path)
