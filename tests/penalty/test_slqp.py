"""What slqp promises beyond the other methods: an exact active set, and quick re-solves."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import aslinearoperator
from support import assert_solved

import largepen
from largepen import gallery
from largepen.methods.linearised import entries


def fit(readings, wrap=lambda matrix: matrix, **bounds):
    n = len(readings)
    rises = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    return largepen.Problem(
        lambda x: np.sum((x - readings) ** 2) / 2,
        np.zeros(n),
        gradient=lambda x: x - readings,
        constraints=np.diff,
        jacobian=lambda x: wrap(rises),
        hessian=lambda x, y: scipy.sparse.eye_array(n, format="csr"),
        c_lower=0.0,
        **bounds,
    )


READINGS = np.arange(300) / 10 + np.sin(np.arange(300.0) ** 2)


def test_the_active_set_is_exact():
    result = largepen.solve(fit(READINGS), method="slqp")
    pooled = isotonic_regression(READINGS).x
    assert result.success
    np.testing.assert_array_equal(result.y != 0, np.diff(pooled) == 0)
    np.testing.assert_allclose(result.x, pooled, atol=1e-8)


def test_active_bounds_hold_to_the_last_digit():
    target = np.sin(np.arange(50.0))
    lower, upper = -1 / 3, np.pi / 7
    problem = largepen.Problem(
        lambda x: np.sum(np.cosh(x - target)), target / 7, lower=lower, upper=upper
    )
    x = largepen.solve(problem, method="slqp").x
    np.testing.assert_array_equal(x == lower, target < lower)
    np.testing.assert_array_equal(x == upper, target > upper)


def test_a_nearby_problem_takes_a_step_or_two():
    first = largepen.solve(fit(READINGS), method="slqp")
    moved = READINGS + 1e-2 * np.cos(np.arange(300.0) ** 2)
    again = largepen.solve(fit(moved), method="slqp", warm_start=first)
    assert again.success and again.iterations <= 2 < first.iterations
    np.testing.assert_allclose(again.x, isotonic_regression(moved).x, atol=1e-8)


def test_a_sparse_operator_is_probed():
    problem = fit(READINGS, aslinearoperator)
    result = largepen.solve(problem, method="slqp")
    assert_solved(problem, result)
    assert any("probing" in note for note in result.notes)
    assert result.evaluations.jacobian_products < problem.m and result.factorizations == 0


def test_a_dense_operator_is_read_if_it_fits(monkeypatch):
    problem = gallery.entropy(n=400)
    assert_solved(problem, largepen.solve(problem, method="slqp"))
    monkeypatch.setattr(entries, "MOST_NUMBERS", 1000)
    with pytest.raises(ValueError, match="needs the Jacobian's entries"):
        largepen.solve(problem, method="slqp")


def test_the_first_subproblem_is_the_users_penalty_function():
    circle = largepen.Problem(np.sum, [-0.5, -1.5], constraints=lambda x: [x @ x - 2])
    for mu, expected in ((0.4, -1.25), (0.6, -1.0)):
        result = largepen.solve(circle, method="slqp", penalty=mu, max_outer_iterations=1)
        np.testing.assert_allclose(result.x, expected, atol=1e-3)


def test_ten_thousand_variables():
    problem = gallery.spins()
    result = largepen.solve(problem, method="slqp")
    assert_solved(problem, result)
    assert problem.n == 10_000 and result.iterations <= 15
