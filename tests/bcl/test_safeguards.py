"""Each of these fails without one safeguard of the trust region or of restoration."""

import numpy as np
import pytest

import largepen
from largepen.stalling import Stall


def bcl(*arguments, **functions):
    return largepen.solve(largepen.Problem(*arguments, **functions), method="bcl")


def test_a_leap_leaves_a_local_minimum_of_the_violation():
    assert bcl(None, [0.0], constraints=lambda x: 1 + 20 * x**2 - 100 * x**4).success


def test_a_nudge_leaves_a_maximum_of_the_violation_on_a_problem_too_large_to_leap():
    assert bcl(
        None, np.zeros(2001), constraints=lambda x: x @ x - 1, jacobian=lambda x: 2 * x
    ).success


def test_steps_are_bent_along_a_narrow_valley_of_the_objective():
    def gradient(x):
        return 2e6 * (x[1] - np.sin(x[0])) * np.array([-np.cos(x[0]), 1]) + [2 * (x[0] - 6), 0]

    result = bcl(
        lambda x: 1e6 * (x[1] - np.sin(x[0])) ** 2 + (x[0] - 6) ** 2, [0, 0], gradient=gradient
    )
    assert result.success and result.iterations <= 230  # 320 with straight steps


def test_a_short_shifted_step_is_lengthened_along_negative_curvature():
    result = bcl(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        [1, 0],
        gradient=lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
        hessian=lambda x, y: np.diag([2, 12 * x[1] ** 2 - 4]),
    )
    assert result.fun == pytest.approx(0, abs=1e-10)


def test_mu_is_not_raised_for_long_against_a_violation_that_stays():
    result = bcl(lambda x: x[0], [3, 1], constraints=lambda x: x @ x + 1)
    assert result.status == "infeasible" and result.outer_iterations <= 7


def test_small_gains_add_up_to_progress():
    stall = Stall(patience=3, factor=0.5, least=1.0)
    assert not any(stall.observe(0.7**k) for k in range(1, 20))
    assert [stall.observe(1.0) for _ in range(3)][-1]
    assert not stall.observe(1.0, descended=True)
