"""Infeasible, unbounded, badly scaled and otherwise awkward problems."""

import numpy as np
import pytest
from planted import beyond_round_off
from scipy.optimize import rosen, rosen_der, rosen_hess
from support import assert_solved

import largepen


@pytest.fixture(
    params=[("bcl", "cg"), ("bcl", "ldl"), ("multipliers", "ldl"), ("quadratic-penalty", "ldl")],
    ids="-".join,
)
def solve(request):
    method, linear_solver = request.param
    return lambda problem, **options: largepen.solve(
        problem, method=method, linear_solver=linear_solver, max_iterations=2000, **options
    )


def quadratic(x0, h=0.0, g=0.0, rows=(), bends=None, **bounds):
    """f = h.x^2/2 + g.x and c = rows x + bends x^2."""
    n = len(x0)
    h, g = np.broadcast_to(h, n).astype(float), np.broadcast_to(g, n).astype(float)
    a = np.reshape(rows, (-1, n)).astype(float)
    b = np.zeros_like(a) if bends is None else np.array(bends, float)
    if len(a):
        bounds |= {"constraints": lambda x: a @ x + b @ x**2, "jacobian": lambda x: a + 2 * b * x}
    return largepen.Problem(
        lambda x: h @ x**2 / 2 + g @ x,
        x0,
        gradient=lambda x: h * x + g,
        hessian=lambda x, y: np.diag(h + 2 * y @ b),
        **bounds,
    )


def equal(values):
    return {"c_lower": values, "c_upper": values}


INFEASIBLE = {
    "parallel": quadratic([0, 0], h=1, rows=[[1, 1], [1, 1]], **equal([1, 2])),
    "no real root": quadratic([1, 2], g=1, rows=[0, 0], bends=[[1, 1]], **equal([-1])),
    "box": quadratic([0, 0], h=1, rows=[1, 1], c_lower=3, lower=0, upper=1),
    "barely": quadratic([0, 0], h=1, rows=[[1, 1], [1, 1]], **equal([1, 1.0001])),
    "with a ray": quadratic([0, 0], g=[-1, 0], rows=[[0, 1], [0, 1]], **equal([1, 2])),
    "all fixed": quadratic([1, 1], h=1, rows=[1, 1], lower=1, upper=1),
}
UNBOUNDED = {
    "linear": quadratic([0, 0], g=[-1, 0]),
    "concave": quadratic([0.1, 1], h=[-1, 1]),
    "line": quadratic([0, 1], g=[-1, 0], rows=[1, -1]),
    "skew line": quadratic([0, 1, 2], g=[-1, 0, -0.3], rows=[0.3, -0.7, 0.1], **equal([1])),
    "cone": quadratic([1, 1], g=-1, rows=[1, -2], c_upper=1, lower=0),
    "parabola": quadratic([1, 1], g=[0, -1], rows=[0, -1], bends=[[1, 0]], c_upper=0),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(solve, name):
    result = solve(INFEASIBLE[name])
    assert result.status == "infeasible"
    assert result.iterations < 250


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(solve, name):
    result = solve(UNBOUNDED[name])
    assert result.status == "unbounded"
    assert result.fun < -1e9
    assert result.iterations < 250


def test_insoluble_equations_end_at_their_least_squares_point(solve):
    a, b = np.array([[1e4, 0], [0, 1], [1, 1]]), np.array([1e4, 1, 5])
    result = solve(quadratic([0, 0], rows=a, **equal(b)))
    assert result.status == "infeasible"
    assert result.x == pytest.approx(np.linalg.lstsq(a, b)[0], abs=1e-6)


@pytest.mark.parametrize("h", [0.0, 1.0])
def test_a_zero_jacobian_at_the_start_is_not_infeasibility(solve, h):
    problem = quadratic([0, 0], h=[h, 2 * h], rows=[0, 0], bends=[[1, 1]], **equal([1]))
    assert_solved(problem, solve(problem))


def test_a_saddle_on_the_way_is_left(solve):
    result = solve(quadratic([1, 0], h=[1, -1], lower=-2, upper=2))
    assert result.fun == pytest.approx(-2)


def test_more_consistent_equations_than_variables(solve):
    problem = quadratic([5, 5], h=1, rows=[[1, 0], [0, 1], [1, 1], [1, 1]], **equal([1, 2, 3, 3]))
    assert solve(problem).x == pytest.approx([1, 2], abs=1e-5)


def test_ranges_free_rows_and_fixed_variables(solve):
    problem = quadratic(
        [9, 9, 9],
        h=1,
        rows=[[1, 1, 1], [1, -1, 0], [1, 0, 0]],
        c_lower=[4, -5, -np.inf],
        c_upper=[6, -1, np.inf],
        lower=[-np.inf, -np.inf, 1],
        upper=[np.inf, np.inf, 1],
    )
    result = solve(problem, y0=[1, 1, 1])
    assert [*result.x, *result.y] == pytest.approx([1, 2, 1, -1.5, 0.5, 0], abs=1e-5)


@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1e8, 0), (1, 1e9), (1e-8, 1)])
def test_rounding_in_the_objective_does_not_stop_convergence(solve, scale, offset):
    problem = largepen.Problem(
        lambda x: scale * rosen(x) + offset,
        [-1.2, 1],
        gradient=lambda x: scale * rosen_der(x),
        hessian=lambda x, y: scale * rosen_hess(x),
    )
    assert solve(problem).x == pytest.approx([1, 1], abs=1e-4)


def test_a_step_into_nan_is_taken_back(solve):
    problem = largepen.Problem(
        lambda x: x[0] - 1e-3 * np.log(x[0]),
        [0.9],
        gradient=lambda x: 1 - 1e-3 / x,
        hessian=lambda x, y: np.diag(1e-3 / x**2),
    )
    assert solve(problem).x == pytest.approx([1e-3], rel=1e-5)


def test_a_wrong_gradient_stalls_promptly(solve):
    result = solve(largepen.Problem(lambda x: x @ x, [1.0, 2.0], gradient=lambda x: 1 - 2 * x))
    assert result.status == "stalled"
    assert result.evaluations.objective < 500


def test_an_unreachable_tolerance_stalls_promptly(solve):
    result = solve(beyond_round_off().problem(), tol=1e-30)
    assert result.status == "stalled"
    assert max(result.violation, result.optimality) < 1e-12
    assert result.iterations < 300


def test_no_multipliers_exist(solve):
    problem = quadratic([1.0], g=1, rows=[0], bends=[[1]])
    assert_solved(problem, solve(problem))
