"""Finite differences and limited-memory updates, alone and inside a solve."""

from collections import Counter

import numpy as np
import pytest
from planted import BIG, DERIVATIVES, FUNCTIONS, LARGE, SMALL, every_method, planted
from scipy.optimize import rosen, rosen_der

import largepen
from largepen.linalg.space import Space
from largepen.problem.quasi_newton import LimitedMemory

X, W = SMALL.x, np.array([1.0, -2, 3, 0.5])
BOXES = {
    "free": (X - np.inf, X + np.inf, 1e-9),
    "on-lower": (X, X + 1, 1e-8),
    "on-upper": (X - 1, X, 1e-8),
    "narrow": (X - 1e-6, X + 2e-6, 1e-8),
}


def confined(case, lower, upper):
    def wrap(_, function):
        def call(x, *y):
            assert (lower <= x).all() and (x <= upper).all()
            return function(x, *y)

        return call

    return case.changed(lower=lower, upper=upper).wrapped(wrap)


def counted(case):
    calls = Counter()

    def wrap(name, function):
        def call(*at):
            calls[name] += 1
            return function(*at)

        return call

    return case.wrapped(wrap, [name for name in case.given if callable(case.given[name])]), calls


@pytest.mark.parametrize(("lower", "upper", "error"), BOXES.values(), ids=BOXES)
def test_first_differences_are_of_second_order(lower, upper, error):
    case, calls = counted(confined(SMALL, lower, upper).without(*DERIVATIVES))
    problem, exact = case.problem(), SMALL.problem()
    assert problem.gradient(X) == pytest.approx(exact.gradient(X), abs=error)
    assert problem.jacobian(X).toarray() == pytest.approx(exact.jacobian(X), abs=error)
    assert calls == {"objective": 2 * len(X) + 1, "constraints": 2 * len(X) + 1}


@pytest.mark.parametrize("width", [np.inf, 1, 1e-9])
def test_differences_of_gradients_stay_within_the_bounds(width):
    side = np.arange(len(X)) % 2 == 0
    case = confined(SMALL, np.where(side, X, X - width), np.where(side, X + width, X))
    v = np.cos(np.arange(len(X)))
    found = case.without("hessian").problem().hessian(X, W) @ v
    assert found == pytest.approx(SMALL.problem().hessian(X, W) @ v, abs=1e-4)


def test_a_fixed_variable_is_never_moved():
    problem = confined(SMALL, X, X).without(*DERIVATIVES).problem()
    assert not problem.gradient(X).any() and not problem.jacobian(X).nnz


def test_steps_suit_single_precision():
    single = SMALL.changed(lower=None, upper=None).converted(np.float32, FUNCTIONS)
    exact, identity = SMALL.problem(), np.eye(len(X))
    gradient = single.without("gradient").problem().gradient(X)
    assert gradient == pytest.approx(exact.gradient(X), abs=1e-4)
    hessian = single.without("hessian").problem().hessian(X, W) @ identity
    assert hessian == pytest.approx(exact.hessian(X, W), abs=1e-2)


def learnt(kind, matrix, steps, memory=8):
    approximation = LimitedMemory(kind, memory, Space())
    for step in steps:
        approximation.update(step, matrix @ step)
    return np.array([approximation.dot(unit) for unit in np.eye(len(matrix))])


STEPS = np.random.default_rng(0).normal(size=(4, 4))
CONVEX, INDEFINITE = np.diag([1.0, 2, 3, 4]), np.diag([1.0, -2, 3, -4])


@pytest.mark.parametrize("kind", ["sr1", "bfgs"])
def test_the_latest_secant_equation_holds(kind):
    found = learnt(kind, CONVEX, STEPS, memory=2)
    assert found == pytest.approx(found.T)
    assert found @ STEPS[-1] == pytest.approx(CONVEX @ STEPS[-1])
    assert found == pytest.approx(learnt(kind, CONVEX, STEPS[-2:]))


def test_sr1_learns_an_indefinite_quadratic_in_n_steps():
    assert learnt("sr1", INDEFINITE, STEPS) == pytest.approx(INDEFINITE, abs=1e-9)


def test_bfgs_stays_positive_definite():
    assert np.linalg.eigvalsh(learnt("bfgs", INDEFINITE, STEPS)).min() > 0


@pytest.mark.parametrize("kind", ["sr1", "bfgs"])
def test_useless_pairs_are_skipped(kind):
    assert np.array_equal(learnt(kind, CONVEX, [np.zeros(4)]), np.eye(4))
    assert np.array_equal(learnt(kind, CONVEX * np.nan, STEPS), np.eye(4))


@every_method
@pytest.mark.parametrize("kind", ["sr1", "bfgs", "differences"])
def test_each_approximation_solves_and_is_counted(kind, options):
    case, calls = counted(SMALL)
    result = case.solve(hessian_approximation=kind, **options)
    case.check(result)
    assert [getattr(result.evaluations, name) for name in FUNCTIONS] == [
        calls[name] for name in FUNCTIONS
    ]
    assert calls["hessian"] == 0 and result.iterations <= 40


@pytest.mark.parametrize("method", ["bcl", "barrier"])
@pytest.mark.parametrize("kind", ["sr1", "bfgs"])
def test_updates_take_about_one_gradient_a_step(kind, method):
    result = BIG.without("hessian").solve(method=method, hessian_approximation=kind)
    BIG.check(result)
    assert result.evaluations.gradient <= 1.5 * result.iterations + 5


def test_a_large_problem_without_derivatives_costs_two_differences_a_step():
    result = BIG.without(*DERIVATIVES).solve()
    BIG.check(result)
    assert result.evaluations.objective <= 5 * LARGE * (result.iterations + 3)


def by_products(case):
    jacobian, hessian = case.given["jacobian"], case.given["hessian"]
    return case.without("jacobian", "hessian").changed(
        jacobian_product=lambda x, v: jacobian(x) @ v,
        jacobian_transpose_product=lambda x, w: w @ jacobian(x),
        hessian_product=lambda x, y, v: hessian(x, y) @ v,
    )


@every_method
def test_product_functions(options):
    case, calls = counted(by_products(SMALL))
    result = case.solve(**options)
    case.check(result)
    counts = result.evaluations
    assert counts.hessian_products == calls["hessian_product"] > 0
    assert counts.jacobian_products == sum(calls[name] for name in calls if "jacobian" in name)


@every_method
def test_a_large_operator_is_only_ever_applied(options):
    case, units = planted(3, LARGE, 8), []

    def watching(name, function):
        def call(*arguments):
            if len(arguments[-1]) == LARGE and np.count_nonzero(arguments[-1]) == 1:
                units.append(name)
            return function(*arguments)

        return call

    products = by_products(case).wrapped(watching, ["jacobian_product", "hessian_product"])
    result = products.solve(**options)
    case.check(result)
    assert len(units) < LARGE / 2 and result.factorizations == 0 < result.cg_iterations


@pytest.mark.parametrize("offset", [1e5, 1e7, 1e9])
def test_values_that_round_alike_prove_no_solution(offset):
    result = largepen.solve(largepen.Problem(lambda x: offset + 1e4 * rosen(x), [-1.2, 1.0]))
    assert result.x == pytest.approx([1, 1], abs=1e-4) and result.optimality > 0
    if abs(1e4 * rosen_der(result.x)).max() > 1e-5:
        warning = "rounding limits the differences" if result.success else "two steps disagree"
        assert warning in " ".join([result.message, *result.notes])
    else:
        assert result.success
