"""Restoration, the corrections of a step, and the closing of the duality gap."""

import numpy as np
import pytest
from support import assert_solved

import largepen
from largepen import gallery
from largepen.methods.barrier import correctors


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


def test_the_gap_is_closed_however_many_bounds_share_it():
    problem = gallery.rocket(3000)
    result, sharp = barrier(problem), barrier(problem, tol=1e-9)
    assert result.fun == pytest.approx(sharp.fun, abs=1e-6)
    assert result.objective_error <= 1e-6 and "off by" not in result.message


def many_bounds(n=1000):
    return largepen.Problem(np.sum, np.full(n, 5e-7), gradient=np.ones_like, lower=0)


def test_an_objective_that_passes_the_test_but_is_off_is_reported():
    result = largepen.solve(many_bounds(), method="bcl")
    assert result.success and result.iterations == 0
    assert result.objective_error == pytest.approx(result.fun) == 5e-4
    assert "may be off by 5.0e-04" in result.message


def test_an_unsolved_problem_has_no_estimate():
    assert barrier(gallery.rocket(20), max_iterations=1).objective_error == np.inf
