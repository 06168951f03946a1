"""Restoration, the corrections of a step, and the closing of the duality gap."""

import numpy as np
import pytest
from support import assert_solved

import largepen
from largepen import gallery
from largepen.methods.barrier import correctors, newton_phase


def barrier(problem, **options):
    return largepen.solve(problem, method="barrier", **options)


@pytest.mark.parametrize("shift", [0.8, 1.2])
def test_a_grid_far_from_feasibility_is_restored_in_a_few_steps(shift):
    problem = gallery.power_flow(12, shift)
    result = barrier(problem)
    assert_solved(problem, result)
    assert result.iterations <= 50
    assert result.fun == pytest.approx(barrier(gallery.power_flow(12)).fun, rel=1e-6)
    assert min(row.penalty for row in result.history) < result.history[0].penalty


def test_centring_saves_steps(monkeypatch):
    problem = gallery.power_flow(20)
    centred = barrier(problem).iterations
    monkeypatch.setattr(correctors, "CENTRINGS", 0)
    assert centred < barrier(problem).iterations


def test_tau_falls_freely_while_steps_are_full():
    assert barrier(gallery.rocket(400)).iterations <= 22


def test_a_long_descent_cuts_the_corners_of_its_valley():
    weight = 1e5
    ring = largepen.Problem(
        lambda x: x[0] + weight * (x @ x - 1) ** 2,
        [1, 0.2],
        gradient=lambda x: [1, 0] + 4 * weight * (x @ x - 1) * x,
        hessian=lambda x, y: 4 * weight * ((x @ x - 1) * np.eye(2) + 2 * np.outer(x, x)),
    )
    assert barrier(ring, max_iterations=240).success


def test_the_shift_rises_after_a_step_that_overshot():
    # A rope of length 4 between the heights 1 and 3, in slopes u and heights h.
    n = 100
    t, (u, h) = np.linspace(0, 1, n + 1), np.arange(2 * n + 2).reshape(2, -1)
    lower, upper = np.full((2, 2 * n + 2), [[-np.inf], [np.inf]])
    lower[h[[0, -1]]] = upper[h[[0, -1]]] = 1, 3
    model = largepen.ElementModel(np.r_[8 * t - 2, 4 * t * t - 2 * t + 1], lower=lower, upper=upper)
    moment = largepen.ElementType(
        lambda h, u: h * np.hypot(1, u),
        lambda h, u: (np.hypot(1, u), h * u / np.hypot(1, u)),
        lambda h, u: ((0, u / np.hypot(1, u)), (0, h / np.hypot(1, u) ** 3)),
    )
    arc = largepen.ElementType(
        lambda u: np.hypot(1, u), lambda u: u / np.hypot(1, u), lambda u: np.hypot(1, u) ** -3
    )
    weights = np.r_[0.5, np.ones(n - 1), 0.5] / n
    model.add_terms(model.add_objective(), model.add_elements(moment, np.c_[h, u]), weights)
    model.add_terms(model.add_constraints(constant=4), model.add_elements(arc, u), weights)
    trapezoids = [[1], [-1], [-0.5 / n], [-0.5 / n]]
    model.add_linear(model.add_constraints(n), [h[1:], h[:-1], u[1:], u[:-1]], trapezoids)
    assert barrier(model.build(), max_iterations=100).fun == pytest.approx(5.07, abs=0.01)


def test_after_a_crawl_a_step_may_raise_both_errors_within_a_narrowing_funnel(monkeypatch):
    leap, leaps = newton_phase._leap, []

    def watched(path, search):
        funnel, found = path.funnel, leap(path, search)
        if found:
            leaps.append((found[0].theta, path.funnel, funnel))
        return found

    monkeypatch.setattr(newton_phase, "_leap", watched)
    monkeypatch.setattr(newton_phase, "SHORT_STEP", 1.1)  # every step counts as a crawl
    barrier(gallery.power_flow(6, 0.3), max_iterations=8)
    assert leaps and all(theta <= after == before / 2 for theta, after, before in leaps)


def test_tau_waits_for_the_dual_residual_on_shifted_steps(monkeypatch):
    choose, margins = correctors._limited_tau, []

    def watched(path, *arguments):
        tau = choose(path, *arguments)
        if path.newton.delta and not path.solved:
            margins.append(tau / min(path.tau, 0.1, path.here.dual.infeasibility))
        return tau

    monkeypatch.setattr(correctors, "_limited_tau", watched)
    weights = np.linspace(1, 2, 10)
    hill = largepen.Problem(
        lambda x: -weights @ x**2,
        np.full(10, 0.1),
        gradient=lambda x: -2 * weights * x,
        hessian=lambda x, y: np.diag(-2 * weights),
        lower=-10,
        upper=10,
    )
    assert barrier(hill).success and min(margins) >= 1


def test_the_gap_is_closed_however_many_bounds_share_it():
    problem = gallery.rocket(3000)
    result, sharp = barrier(problem), barrier(problem, tol=1e-9)
    assert result.fun == pytest.approx(sharp.fun, abs=1e-6)
    assert result.objective_error <= 1e-6 and "off by" not in result.message


def many_bounds(n=1000):
    return largepen.Problem(np.sum, np.full(n, 5e-7), gradient=np.ones_like, lower=0)


def test_an_objective_that_passes_the_test_but_is_off_is_reported():
    result = largepen.solve(many_bounds(), method="bcl", scaling=False)
    assert result.success and result.iterations == 0
    assert result.objective_error == pytest.approx(result.fun) == 5e-4
    assert "may be off by 5.0e-04" in result.message


def test_an_unsolved_problem_has_no_estimate():
    assert barrier(gallery.rocket(20), max_iterations=1).objective_error == np.inf
