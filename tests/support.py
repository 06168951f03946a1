"""What several test files share."""

import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import largepen

ROOT = Path(__file__).resolve().parents[1]
CUTEST = ROOT.parent / "shared" / "cutest"
needs_cutest = pytest.mark.skipif(not CUTEST.is_dir(), reason="the CUTEst files are absent")


def kkt_error(problem, x, y):
    """The first-order error at (x, y), computed without the solver's code."""
    c, g = problem.constraints(x), problem.gradient(x)
    worst = 0.0
    for value, lower, upper, multiplier in (
        (x, problem.lower, problem.upper, -(g + problem.jacobian(x).T @ y)),
        (c, problem.c_lower, problem.c_upper, np.where(problem.c_lower < problem.c_upper, y, 0)),
    ):
        force = multiplier / max(1.0, np.abs(g).max())
        errors = [
            lower - value,
            value - upper,
            force * np.clip(upper - value, 0, 1),
            -force * np.clip(value - lower, 0, 1),
        ]
        worst = np.max(errors, initial=worst)
    return worst


def assert_solved(problem, result, tol=1e-6):
    assert result.success, result.message
    assert kkt_error(problem, result.x, result.y) <= tol


def laplacian(side, dimensions):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return functools.reduce(scipy.sparse.kronsum, [line] * dimensions)


def as_operators(problem):
    """The same problem, with its matrices hidden behind LinearOperators."""
    rows = {
        "constraints": problem.constraints,
        "jacobian": lambda x: aslinearoperator(problem.jacobian(x)),
        "c_lower": problem.c_lower,
        "c_upper": problem.c_upper,
    }
    return largepen.Problem(
        problem.objective,
        problem.x0,
        gradient=problem.gradient,
        hessian=lambda x, y: aslinearoperator(problem.hessian(x, y)),
        lower=problem.lower,
        upper=problem.upper,
        **(rows if problem.m else {}),
    )
