import numpy as np
import pytest
import scipy.optimize
from support import assert_solved
from textbook import circle

import largepen
from largepen.linalg.gram import GramSum
from largepen.linalg.matrices import SparseMatrix


def test_the_first_subproblem():
    x0, y, mu = np.array([-0.5, -1.5]), 0.4, 1.0
    on_line = x0 - (x0 @ x0 - 2) * x0 / (2 * x0 @ x0)
    tangent = np.array([-x0[1], x0[0]])

    def lagrangian(t):
        x = on_line + t * tangent
        departure = (x - x0) @ (x - x0)
        return x.sum() + y * departure + mu / 2 * departure**2

    expected = on_line + scipy.optimize.minimize_scalar(lagrangian).x * tangent
    result = largepen.solve(circle(x0), method="lcl", y0=y, penalty=mu, max_outer_iterations=1)
    assert result.x == pytest.approx(expected, abs=1e-6)


def test_linear_constraints_need_one_subproblem():
    problem = largepen.Problem(
        lambda x: np.exp(x).sum(), [2, -1, 0], constraints=lambda x: [x.sum() - 3]
    )
    result = largepen.solve(problem, method="lcl")
    assert (result.success, result.iterations) == (True, 1)
    assert result.x == pytest.approx(1, abs=1e-5)


def test_convergence_is_quadratic():
    result = largepen.solve(circle([-0.9, -1.2]), method="lcl", y0=0.45, tol=1e-9)
    assert result.success
    assert result.iterations <= 5


def test_inconsistent_linearised_constraints():
    """At x0 the linearised circle lies outside the bounds."""
    problem = circle([-0.01, -0.02], lower=-2, upper=2)
    result = largepen.solve(problem, method="lcl")
    assert_solved(problem, result)
    assert result.x == pytest.approx([-1, -1], abs=1e-5)


def test_a_dense_nonlinear_row_does_not_fill_the_hessian():
    n = 20_000
    problem = largepen.Problem(
        lambda x: x.sum(),
        np.linspace(-1.2, -0.8, n),
        gradient=np.ones_like,
        constraints=lambda x: [(x @ x - n) / 2],
        jacobian=lambda x: x[None],
        hessian=lambda x, y: scipy.sparse.diags_array(np.full(n, y[0])),
    )
    result = largepen.solve(problem, method="lcl", y0=1, penalty=1e-4)
    assert_solved(problem, result)
    assert result.linear_solver == "ldl"


def test_gram_sum_as_its_pattern_grows():
    rng, gram = np.random.default_rng(0), GramSum()
    hessian = SparseMatrix.from_scipy(scipy.sparse.eye_array(6))
    pattern = SparseMatrix.from_scipy(scipy.sparse.csr_array(rng.random((4, 6)) < 0.6))
    for share in (0, 0.3, 0.3, 1, 0.5):
        size = len(pattern.data)
        d = pattern.with_data(rng.normal(size=size) * (rng.random(size) < share))
        dense = d.to_scipy().toarray()
        found = gram(hessian, 3.0, d).to_scipy().toarray()
        assert found == pytest.approx(np.eye(6) + 3 * dense.T @ dense)
