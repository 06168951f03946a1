"""Linear and quadratic programs, and multipliers that dependent rows leave free."""

import numpy as np
import pytest
from support import assert_solved
from textbook import quadratic_program

import largepen
from largepen.driver import monitor
from largepen.methods.barrier import newton_phase, start
from largepen.methods.barrier.path import CentralPath


def distant_program(seed, curvature=0.0):
    """A planted vertex of size 1e4, and a start at the origin."""
    rng, (m, n) = np.random.default_rng(seed), (30, 70)
    rows, basic = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.3), np.arange(n) < m
    x, z = 1e4 * rng.random(n) * basic, rng.random(n) * ~basic
    cost = z + rows.T @ rng.normal(size=m) - curvature * x
    sides = {"c_lower": rows @ x, "c_upper": rows @ x}
    return quadratic_program(curvature * np.eye(n), cost, rows, np.zeros(n), lower=0, **sides), x


@pytest.mark.parametrize("curvature", [0.0, 1e-4])
def test_mehrotras_start_saves_steps(monkeypatch, curvature):
    problem, x = distant_program(0, curvature)
    result = largepen.solve(problem, method="barrier")
    assert_solved(problem, result)
    assert result.x == pytest.approx(x, abs=0.1)
    assert result.evaluations.hessian <= 2 and result.evaluations.jacobian <= 5
    monkeypatch.setattr(start, "constant_hessian", lambda point: None)
    assert result.iterations < 0.7 * largepen.solve(problem, method="barrier").iterations


def test_a_function_that_is_quadratic_only_near_the_start_is_found_out():
    def beyond(x):
        return np.maximum(x - 5, 0)

    problem = largepen.Problem(
        lambda x: (x - 9) @ (x - 9) + np.sum(beyond(x) ** 4),
        [1, 1],
        gradient=lambda x: 2 * (x - 9) + 4 * beyond(x) ** 3,
        constraints=lambda x: x[0] + beyond(x)[0] ** 3 - x[1] - beyond(x)[1] ** 3,
        jacobian=lambda x: [1, -1] * (1 + 3 * beyond(x) ** 2),
        hessian=lambda x, y: np.diag(2 + 12 * beyond(x) ** 2 + 6 * y * [1, -1] * beyond(x)),
        lower=0,
    )
    result = largepen.solve(problem, method="barrier")
    assert_solved(problem, result)
    assert result.iterations <= 20 and result.evaluations.hessian > 2


def turn(n=100):
    """A unit vector turns by the midpoint rule, which keeps its norm. So one row is redundant."""
    h, quarter = 4 / n, np.array([[0.0, -1], [1, 0]])
    places = np.arange(2 * n + 2).reshape(-1, 2), 2 * n + 2 + np.arange(n)
    ends = np.r_[1, 0, np.cos(1), np.sin(1)]

    def defects(x):
        q, w = (x[each] for each in places)
        steps = np.diff(q, axis=0) - h / 2 * w[:, None] * ((q[1:] + q[:-1]) @ quarter.T)
        return np.r_[steps.ravel(), np.r_[q[0], q[-1]] - ends]

    def jacobian(x):  # exact, since the rows are quadratic
        return np.transpose([defects(x + e) - defects(x - e) for e in np.eye(len(x))]) / 2

    def hessian(x, y):
        half, twist = np.zeros((len(x), len(x))), -h / 2 * y[: 2 * n].reshape(n, 2) @ quarter
        half[places[1][:, None], places[0][1:]] = half[places[1][:, None], places[0][:-1]] = twist
        half[places[1], places[1]] = h
        return half + half.T

    return largepen.Problem(
        lambda x: h * x[places[1]] @ x[places[1]],
        np.r_[np.tile([1.0, 0], n + 1), np.zeros(n)],
        gradient=lambda x: np.r_[np.zeros(2 * n + 2), 2 * h * x[places[1]]],
        constraints=defects,
        jacobian=jacobian,
        hessian=hessian,
    )


def test_a_redundant_nonlinear_row_leaves_no_huge_multiplier(monkeypatch):
    problem = turn(30)
    result = largepen.solve(problem, method="barrier")
    assert_solved(problem, result)
    assert result.iterations <= 15 and np.abs(result.y).max() < 1e3
    monkeypatch.setattr(newton_phase, "_shrink_multipliers", lambda path: None)
    assert np.abs(largepen.solve(problem, method="barrier", max_iterations=15).y).max() > 1e4


def test_a_programs_dual_residual_never_rises():
    problem, _ = distant_program(1)
    residuals = []

    def advance(path, new):
        residuals.append(np.abs(new.lagrangian_gradient - new.bounds.force(new.z)).max())
        usual(path, new)

    usual = CentralPath.advance
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CentralPath, "advance", advance)
        assert largepen.solve(problem, method="barrier").success
    assert np.diff(residuals).max() < 1e-6 * residuals[0] + 1e-9


def test_a_program_is_not_rescaled_in_mid_solve(monkeypatch):
    asked = []
    monkeypatch.setattr(monitor, "FIRST_LOOK", 1)
    monkeypatch.setattr(monitor, "better_units_at", lambda run, x: asked.append(x))
    problem, _ = distant_program(0)
    assert largepen.solve(problem, tol=1e-9).success and not asked
    monkeypatch.setattr(monitor, "constant_hessian", lambda point: None)
    assert largepen.solve(problem, tol=1e-9).success and asked


def test_a_row_of_rounded_zeros_does_no_harm():
    rows = np.array([[1.0, 1], [1e-15, -3e-15]])
    sides = {"c_lower": [1, -np.inf], "c_upper": [np.inf, 0.01]}
    problem = quadratic_program(np.eye(2), np.zeros(2), rows, np.ones(2), **sides)
    result = largepen.solve(problem, method="barrier", max_attempts=1)
    assert result.success and result.iterations < 25
