import numpy as np
import pytest
import scipy.sparse

import largepen
from largepen import check_derivatives, gallery


def spins_with(n=50, **changes):
    right = gallery.spins(n)
    names = ("objective", "gradient", "constraints", "jacobian", "hessian")
    functions = {name: getattr(right, name) for name in names} | changes
    return largepen.Problem(x0=right.x0, **functions)


def spike(shape, i, j, value=0.01):
    return scipy.sparse.csr_array(([value], ([i], [j])), shape)


def faults(problem):
    return [(check.name, check.entry) for check in check_derivatives(problem).failures]


RIGHT = gallery.spins(50)


def test_right_derivatives_pass_and_each_is_reported():
    report = check_derivatives(RIGHT)
    assert report
    assert [line[:20].strip() for line in str(report).splitlines()] == [
        "gradient",
        "jacobian",
        "jacobian transpose",
        "hessian",
        "hessian symmetry",
    ]


def test_the_worst_gradient_entry_is_named():
    error = np.zeros(100)
    error[[3, 71]] = 1e-3, 0.5
    assert faults(spins_with(gradient=lambda x: RIGHT.gradient(x) + error)) == [("gradient", (71,))]


def test_a_wrong_jacobian_entry_is_named_with_both_values():
    problem = spins_with(
        jacobian=lambda x: RIGHT.jacobian(x) + spike((50, 100), 7, 90),
        constraint_names=[f"C{i}" for i in range(50)],
    )
    (failure,) = check_derivatives(problem).failures
    assert failure.detail == "entry [7, 90] (C7) is 0.01, but differences give 0"


def test_a_wrong_transpose_is_told_from_a_wrong_product():
    problem = spins_with(
        jacobian=None,
        jacobian_product=lambda x, v: RIGHT.jacobian(x) @ v,
        jacobian_transpose_product=lambda x, w: (RIGHT.jacobian(x) + spike((50, 100), 9, 4)).T @ w,
    )
    assert faults(problem) == [("jacobian transpose", (9, 4))]


@pytest.mark.parametrize(
    ("hessian", "culprit"),
    [
        (lambda x, y: RIGHT.hessian(x, y) + spike((100, 100), 8, 8), "objective's"),
        (lambda x, y: RIGHT.hessian(x, -y), "constraints'"),
    ],
)
def test_a_wrong_hessian_is_traced_to_its_terms(hessian, culprit):
    (failure,) = check_derivatives(spins_with(hessian=hessian)).failures
    assert failure.name == "hessian"
    assert culprit in failure.detail


def test_one_triangle_is_not_symmetric():
    report = check_derivatives(
        spins_with(hessian=lambda x, y: scipy.sparse.tril(RIGHT.hessian(x, y)))
    )
    assert "both triangles" in report.failures[-1].detail


def test_a_large_problem_takes_few_calls():
    right, calls = gallery.spins(50_000), []

    def objective(x):
        calls.append(1)
        return right.objective(x)

    assert check_derivatives(spins_with(50_000, objective=objective))
    assert len(calls) < 50
    wrong = np.arange(100_000) == 54_321
    problem = spins_with(50_000, objective=objective, gradient=lambda x: right.gradient(x) + wrong)
    assert faults(problem) == [("gradient", (54_321,))]
    assert len(calls) < 200


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("factor", [1, 1.001])
def test_the_verdict_does_not_depend_on_the_scale(scale, factor):
    problem = largepen.Problem(
        lambda x: scale * np.exp(x).sum(), [0, 1], gradient=lambda x: factor * scale * np.exp(x)
    )
    assert check_derivatives(problem).ok == (factor == 1)


def test_an_error_that_vanishes_at_x0_is_found():
    problem = largepen.Problem(lambda x: x @ x, np.zeros(3), gradient=lambda x: x)
    assert not check_derivatives(problem)


def test_no_call_leaves_the_bounds_and_a_stateful_model_is_respected():
    lower, upper, state = np.array([0, 2, 1]), np.array([1, 2, 1 + 1e-12]), {}

    def objective(x):
        assert (lower <= x).all() and (x <= upper).all()
        state["x"] = x
        return np.sum(x**1.5)

    problem = largepen.Problem(
        objective,
        [0, 5, 1],
        gradient=lambda x: 1.5 * np.sqrt(state["x"]),
        hessian_product=lambda x, y, v: 0.75 * v / np.sqrt(state["x"]),
        lower=lower,
        upper=upper,
    )
    assert check_derivatives(problem)


@pytest.mark.parametrize(
    "change",
    [
        {"objective": lambda x: np.nan},
        {"constraints": lambda x: np.full(50, np.inf)},
        {"gradient": lambda x: np.nan * x},
    ],
)
def test_a_function_that_is_not_finite_is_named(change):
    assert faults(spins_with(**change)) == [(*change, None)]
