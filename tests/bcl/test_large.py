"""Scalable problems, as matrices and as operators, with bounds on the work."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, splu
from support import as_operators, assert_solved

import largepen
from largepen import gallery
from largepen.trust_region import step


@pytest.mark.parametrize("method", ["bcl", "multipliers", "quadratic-penalty"])
@pytest.mark.parametrize("linear_solver", ["cg", "ldl"])
def test_ten_thousand_variables(method, linear_solver):
    problem = gallery.spins()
    assert (problem.n, problem.m) == (10_000, 5_000)
    result = largepen.solve(problem, method=method, linear_solver=linear_solver)
    assert_solved(problem, result)
    assert result.iterations < 60


@pytest.mark.parametrize("operators", [False, True])
@pytest.mark.parametrize(
    ("name", "n"),
    [("obstacle", 30), ("spins", 400), ("transport", 20), ("isotonic", 300), ("entropy", 512)],
)
def test_gallery(name, n, operators):
    problem = gallery.load(name, n=n)
    assert problem.n > 100
    given = as_operators(problem) if operators else problem
    result = largepen.solve(given, method="bcl", linear_solver="cg")
    assert_solved(problem, result)
    assert result.iterations < 100
    assert result.factorizations == 0


@pytest.mark.parametrize(("name", "n"), [("obstacle", 30), ("spins", 400), ("entropy", 512)])
def test_truncated_cg_alone(name, n):
    problem = gallery.load(name, n=n)
    result = largepen.solve(as_operators(problem), method="bcl", preconditioner="diagonal")
    assert_solved(problem, result)
    assert result.factorizations == result.preconditioner_factorizations == 0
    assert result.cg_iterations > 2 * result.iterations


@pytest.mark.parametrize("hessian", ["differences", "sr1", "bfgs"])
def test_a_sparse_jacobian_preconditions_a_missing_hessian(hessian):
    problem = gallery.regulator(n=300)
    options = {"method": "bcl", "hessian_approximation": hessian}
    result = largepen.solve(problem, **options)
    assert_solved(problem, result)
    assert result.cg_iterations < 500


def test_the_jacobian_may_change_its_pattern():
    problem = gallery.spins(n=200)

    def jacobian(x):
        dense = problem.jacobian(x).toarray()
        return scipy.sparse.csr_array(dense)

    x0 = problem.x0.copy()
    x0[1::4] = 0.0
    rows = {"c_lower": problem.c_lower, "c_upper": problem.c_upper}
    changing = largepen.Problem(
        problem.objective,
        x0,
        gradient=problem.gradient,
        constraints=problem.constraints,
        jacobian=jacobian,
        hessian=problem.hessian,
        **rows,
    )
    assert_solved(problem, largepen.solve(changing, method="bcl", linear_solver="cg"))


class TestOwnPreconditioner:
    n = 400
    matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsc()

    def solve(self, preconditioner):
        a, b = self.matrix, np.sin(np.arange(self.n) ** 2)
        problem = largepen.Problem(
            lambda x: x @ (a @ x) / 2 - b @ x,
            np.zeros(self.n),
            gradient=lambda x: a @ x - b,
            hessian_product=lambda x, y, v: a @ v,
        )
        result = largepen.solve(problem, method="bcl", preconditioner=preconditioner)
        assert_solved(problem, result)
        return result

    def test_as_function_operator_or_matrix(self):
        inverse = splu(self.matrix).solve
        for given in (inverse, LinearOperator(self.matrix.shape, inverse), inverse(np.eye(self.n))):
            assert self.solve(given).cg_iterations < 20
        assert self.solve("none").cg_iterations > 200

    def test_is_told_of_each_matrix(self):
        class Exact:
            def update(self, hessian, jacobian, diagonal, weights, free):
                self.inverse = np.linalg.inv(hessian @ np.eye(len(free)) + np.diag(diagonal))

            def __call__(self, residual):
                return self.inverse @ residual

        assert self.solve(Exact()).cg_iterations < 20

    @pytest.mark.parametrize(
        ("given", "cause"),
        [
            (lambda r: -r, "positive definite"),
            (lambda r: r * np.nan, "positive definite"),
            (lambda r: r[1:], "399 entries"),
            (np.eye(3), "shape"),
        ],
    )
    def test_a_bad_one_is_named(self, given, cause):
        with pytest.raises(ValueError, match=cause):
            self.solve(given)


def test_thousands_of_state_bounds_are_settled_from_the_inside(monkeypatch):
    """Bryson and Denham's double integrator, whose least cost is 4 / (9 ceiling)."""
    k, ceiling = 1000, 0.05
    eye = scipy.sparse.eye_array
    slope, mean = (eye(k, k + 1, k=1) - eye(k, k + 1)) * k, (eye(k, k + 1, k=1) + eye(k, k + 1)) / 2
    a = scipy.sparse.block_array([[slope, -mean, None], [None, slope, -eye(k)]], format="csr")
    weights = np.r_[np.zeros(2 * k + 2), np.full(k, 1 / k)]
    lower = np.full(len(weights), -np.inf)
    upper = np.r_[np.full(k + 1, ceiling), np.full(2 * k + 1, np.inf)]
    ends = [0, k, k + 1, 2 * k + 1]
    lower[ends] = upper[ends] = [0, 0, 1, -1]
    problem = largepen.Problem(
        lambda x: weights @ x**2 / 2,
        np.zeros(len(weights)),
        gradient=lambda x: weights * x,
        constraints=lambda x: a @ x,
        jacobian=lambda x: a,
        hessian=lambda x, y: scipy.sparse.diags_array(weights),
        lower=lower,
        upper=upper,
    )
    result = largepen.solve(problem, method="bcl", linear_solver="ldl")
    assert_solved(problem, result)
    assert result.fun == pytest.approx(4 / (9 * ceiling), rel=1e-3)
    monkeypatch.setattr(step, "_from_inside", lambda *arguments: None)
    by_faces = largepen.solve(problem, method="bcl", linear_solver="ldl")
    assert result.factorizations < by_faces.factorizations
