"""Dense operators with far more rows than variables."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from support import assert_solved

import largepen
from largepen import gallery
from largepen.linalg.matrices import Operator
from largepen.linalg.probing import dense
from largepen.linalg.probing.probe import Probe

N, M = 120, 1000


def products(result):
    return result.evaluations.jacobian_products + result.evaluations.hessian_products


def test_a_bound_on_a_fine_grid_takes_few_products():
    problem = gallery.overshoot(200, 8000)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert products(result) <= 2000 and "small enough to store" in " ".join(result.notes)


def test_the_gallery_states_its_problem():
    problem, x = gallery.overshoot(5, 9), np.arange(5.0)
    cosines = np.cos(np.outer(np.pi * (np.arange(9) + 0.5) / 9, np.arange(5)))
    assert problem.constraints(x) == pytest.approx(cosines @ x)
    assert largepen.check_derivatives(problem).ok


@pytest.mark.parametrize(("waves", "most"), [([np.cos], 3000), ([np.cos, np.sin], 4500)])
def test_nonlinear_rows(waves, most):
    """A bound on the square of a series, or on a filter's squared gain."""
    linear = gallery.overshoot(N, M)
    parts = [wave(np.outer(np.linspace(0, np.pi, M), np.arange(N))) for wave in waves]

    def jacobian(x):
        matrix = sum(2 * (a @ x)[:, None] * a for a in parts)
        return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)

    problem = largepen.Problem(
        linear.objective,
        linear.x0,
        gradient=linear.gradient,
        constraints=lambda x: sum((a @ x) ** 2 for a in parts),
        jacobian=jacobian,
        hessian_product=lambda x, y, v: v + sum(2 * (y * (a @ v)) @ a for a in parts),
        c_upper=1.0,
    )
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert products(result) <= most


def test_what_does_not_fit_the_memory_is_not_stored(monkeypatch):
    monkeypatch.setattr(dense, "MOST_NUMBERS", N * M)
    notes = " ".join(largepen.solve(gallery.overshoot(N, M), max_iterations=4).notes)
    assert "products showed" in notes and "small enough to store" not in notes


def test_entries_are_read_again_only_when_that_pays():
    rng, calls = np.random.default_rng(0), []
    first, change = rng.normal(size=(2, 60, 20))
    reader = dense.DenseReader(first.shape, symmetric=False)

    def cost_of(matrix):
        calls.clear()
        operator = Operator(lambda v: calls.append(v) or matrix @ v, matrix.T.dot, matrix.shape)
        found = reader.read(Probe(operator, np.ones(20))).to_scipy().toarray()
        assert reader.verified == np.allclose(found, matrix, rtol=1e-9, atol=1e-9)
        return len(calls), reader.verified

    assert cost_of(first) == (21, True)
    assert cost_of(first) == (1, True)
    assert cost_of(first * np.arange(60)[:, None]) == (2, True)
    assert cost_of(first) == (2, True)
    assert cost_of(first + 1e-3 * change) == (2, False)
    reader.account.charge(100)
    assert cost_of(first + 1e-3 * change) == (22, True)
    assert cost_of(change) == (22, True)
