"""What every method must do alike."""

import numpy as np
import pytest
from support import as_operators, assert_solved
from textbook import INF, circle, hs71, quadratic_program, saddle, tilted_bowl, triangle

import largepen
from largepen import gallery

METHODS = [
    "bcl",
    "barrier",
    "multipliers",
    "quadratic-penalty",
    "exact-penalty",
    "lcl",
    "fletcher",
    "slqp",
]
VARIANTS = {name: {"method": name} for name in METHODS} | {
    f"exact-penalty-{norm}": {"method": "exact-penalty", "norm": norm} for norm in (2, INF)
}


@pytest.fixture(params=VARIANTS)
def options(request):
    return VARIANTS[request.param]


def solved(problem, **options):
    result = largepen.solve(problem, **options)
    assert_solved(problem, result)
    assert result.method == options["method"]
    return result


@pytest.mark.parametrize("linear_solver", ["ldl", "cg"])
@pytest.mark.parametrize(
    ("make", "x", "y"),
    [
        (circle, [-1, -1], [0.5]),
        (saddle, [1, 0], [10]),
        (tilted_bowl, [0, 1], [-2]),
        (triangle, [1, 0], [0, 2, 0]),
    ],
)
def test_textbook_solutions(options, linear_solver, make, x, y):
    result = solved(make(), linear_solver=linear_solver, **options)
    # The triangle's last row is active with a zero multiplier, so x converges like sqrt(tol).
    accuracy = 3e-3 if make is triangle else 1e-4
    assert result.x == pytest.approx(x, abs=accuracy)
    assert result.y == pytest.approx(y, abs=2 * accuracy)
    assert result.linear_solver == linear_solver
    assert (result.factorizations > 0) or linear_solver == "cg"


@pytest.mark.parametrize("penalty", [1e-3, 1, 10])
def test_an_unbounded_subproblem_is_survived(options, penalty):
    assert solved(saddle(), penalty=penalty, **options).x == pytest.approx([1, 0], abs=1e-5)


@pytest.mark.parametrize("hessian", ["auto", "sr1", "bfgs"])
def test_bounds_hold_at_every_call(options, hessian):
    calls = []
    result = solved(hs71(calls), hessian_approximation=hessian, **options)
    assert result.fun == pytest.approx(17.0140173, abs=1e-4)
    assert np.min(calls) >= 1
    assert np.max(calls) <= 5


@pytest.mark.parametrize(
    "changes",
    [
        {"f_scale": 1e-8},
        {"f_scale": 1e8},
        {"rows": [1e-8]},
        {"rows": [1e8]},
        {"rows": [1, 1, -2]},
        {"x0": [0, 0]},
        {"lower": [-1, -INF], "upper": [-1, INF]},
    ],
    ids=str,
)
def test_awkward_circles(options, changes):
    assert solved(circle(**changes), **options).x == pytest.approx([-1, -1], abs=1e-4)


def test_no_constraints(options):
    result = solved(gallery.rosenbrock(n=4), **options)
    assert result.fun == pytest.approx(1, abs=1e-6)


def test_a_free_row_has_no_multiplier(options):
    ranges = {"c_lower": [1, -INF], "c_upper": [1, INF]}
    problem = quadratic_program(np.eye(2), [0, 0], [[1, 1], [1, 2]], [3, 3], **ranges)
    assert solved(problem, **options).y == pytest.approx([-0.5, 0], abs=1e-5)


def test_nan_at_trial_points(options):
    problem = largepen.Problem(
        lambda x: np.sum(5 * x - np.log(x)),
        [3, 0.5],
        gradient=lambda x: 5 - 1 / x,
        constraints=lambda x: [np.sqrt(x[0]) - np.sqrt(x[1])],
        jacobian=lambda x: np.array([[0.5, -0.5] / np.sqrt(x)]),
    )
    assert solved(problem, **options).x == pytest.approx([0.2, 0.2], abs=1e-5)


def test_infeasible(options):
    rows = [[1, 1], [1, 1]]
    problem = quadratic_program(np.eye(2), [0, 0], rows, [3, 3], c_lower=[1, 2], c_upper=[1, 2])
    assert largepen.solve(problem, **options).status == "infeasible"


def test_unbounded(options):
    problem = quadratic_program(np.zeros((2, 2)), [-1, -1], [[1, -1]], [1, 0])
    assert largepen.solve(problem, max_iterations=500, **options).status == "unbounded"


def test_limits_and_callback(options):
    result = largepen.solve(hs71(), max_iterations=2, **options)
    assert (result.status, result.iterations) == ("iteration_limit", 2)
    result = largepen.solve(hs71(), callback=lambda progress: progress.iteration == 2, **options)
    assert (result.status, result.iterations) == ("interrupted", 2)


def test_operators(options):
    problem = gallery.spins(n=60)
    result = solved(as_operators(problem), **options)
    assert result.y == pytest.approx(1, abs=1e-3)
    assert result.factorizations == 0 < result.cg_iterations


@pytest.mark.parametrize("method", METHODS)
def test_ten_thousand_variables(method):
    result = solved(gallery.spins(n=5000), method=method)
    assert result.y == pytest.approx(1, abs=1e-3)
    assert result.iterations <= 60
