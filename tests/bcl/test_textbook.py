"""The worked examples of Nocedal and Wright, chapter 17, with the signs of f + y.c."""

from itertools import pairwise

import numpy as np
import pytest
from support import assert_solved
from textbook import INF, circle, quadratic_program

import largepen

METHODS = ["bcl", "multipliers", "quadratic-penalty"]
pytestmark = pytest.mark.parametrize("linear_solver", ["cg", "ldl"])


def pinned(curvature, second=1.0):
    """(curvature x1^2 + second x2^2) / 2 with x1 = 1."""
    hessian = np.diag([curvature, second])
    return quadratic_program(hessian, [0, 0], [[1, 0]], [0.5, 0.5], c_lower=1, c_upper=1)


def corner():
    """The point nearest (3, 2) in a triangle, of which one side is a lower bound on a row."""
    rows, sides = [[-1, 1], [1, 1], [0, 1]], {"c_lower": [-INF, -INF, 0], "c_upper": [0, 1, INF]}
    return quadratic_program(np.eye(2), [-3, -2], rows, [0, 0], **sides)


def subproblem(problem, method, linear_solver, mu, y=None):
    options = {"penalty": mu, "y0": y, "max_outer_iterations": 1}
    return largepen.solve(problem, method=method, linear_solver=linear_solver, **options)


@pytest.mark.parametrize("method", METHODS)
def test_circle(method, linear_solver):
    result = largepen.solve(circle(), method=method, linear_solver=linear_solver)
    assert_solved(circle(), result)
    assert [*result.x, *result.y] == pytest.approx([-1, -1, 0.5], abs=1e-5)
    assert (result.method, result.linear_solver) == (method, linear_solver)
    assert (result.factorizations > 0, result.cg_iterations > 0) == (
        linear_solver == "ldl",
        linear_solver == "cg",
    )


@pytest.mark.parametrize(
    ("method", "y", "printed"),
    [("quadratic-penalty", 0.0, -1.107), ("multipliers", 0.4, -1.022), ("bcl", 0.4, -1.022)],
)
def test_first_subproblem_on_the_circle(method, y, printed, linear_solver):
    result = subproblem(circle(), method, linear_solver, 1.0, y)
    t = np.roots([4, 0, 2 * y - 4, 1]).real.min()
    assert t == pytest.approx(printed, abs=5e-4)
    assert result.x == pytest.approx([t, t], abs=1e-9)
    assert result.y == pytest.approx([y + 2 * t * t - 2], abs=1e-9)
    assert (result.status, result.penalty, result.outer_iterations) == ("iteration_limit", 1, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mu", [None, 0.01, 1.0, 10.0])
def test_recovery_from_an_unbounded_subproblem(method, mu, linear_solver):
    problem = pinned(-10.0, 2.0)
    result = largepen.solve(problem, method=method, linear_solver=linear_solver, penalty=mu)
    assert_solved(problem, result)
    assert result.x == pytest.approx([1, 0], abs=1e-5)
    assert result.penalty > 10


@pytest.mark.parametrize("method", ["bcl", "multipliers"])
@pytest.mark.parametrize(
    ("curvature", "mu", "factor"),
    [(1.0, 1.0, 1 / 2), (1.0, 9.0, 1 / 10), (-1.0, 3.0, -1 / 2), (-1.0, 2.0, -1), (-1.0, 1.5, -2)],
)
def test_each_update_scales_the_error_in_y(method, curvature, mu, factor, linear_solver):
    y = 0.0
    for _ in range(3):
        (following,) = subproblem(pinned(curvature), method, linear_solver, mu, y).y
        assert following + curvature == pytest.approx(factor * (y + curvature), abs=1e-9)
        y = following


def test_path_of_the_quadratic_penalty(linear_solver):
    path = [subproblem(corner(), "quadratic-penalty", linear_solver, mu) for mu in (2, 4, 40, 4e4)]
    assert path[0].x == pytest.approx([1.4, 0.4], abs=1e-9)
    assert path[1].x == pytest.approx([11 / 9, 2 / 9], abs=1e-9)
    assert path[-1].x == pytest.approx([1, 0], abs=1e-4)
    for old, new in pairwise(path):
        assert new.fun > old.fun
        assert new.violation < old.violation
        penalised = [r.fun + r.y @ r.y / (2 * r.penalty) for r in (old, new)]
        assert penalised[1] > penalised[0]


def test_steps_stay_accurate_at_a_huge_penalty(linear_solver):
    problem = pinned(1.0)
    options = {"method": "quadratic-penalty", "linear_solver": linear_solver}
    result = largepen.solve(problem, penalty=1e12, tol=1e-10, **options)
    assert_solved(problem, result, 1e-10)
    assert result.iterations <= 2
    result = largepen.solve(circle(), penalty=1e12, tol=1e-10, **options)
    assert [*result.x, *result.y] == pytest.approx([-1, -1, 0.5], abs=1e-9)
    assert result.iterations < 300


def test_the_quadratic_penalty_grows_fast_after_easy_subproblems(linear_solver):
    result = largepen.solve(corner(), method="quadratic-penalty", linear_solver=linear_solver)
    assert_solved(corner(), result)
    assert result.outer_iterations <= 6
    assert result.y[1] == pytest.approx(result.penalty * (result.x.sum() - 1), rel=1e-6)
