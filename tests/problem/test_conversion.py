"""What a Problem accepts, and what it refuses by name before any solve."""

import numpy as np
import pytest
import scipy.sparse
from planted import SMALL, circle, every_method
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import largepen
from largepen.problem.conversion import as_bound, as_matrix, as_vector, is_single_precision

INF = np.inf


@pytest.mark.parametrize(
    "value",
    [[1, 2], (1, 2), [[1], [2]], np.float32([[1, 2]]), scipy.sparse.csr_array([[1, 2]])],
)
def test_a_vector_is_a_flat_float_copy(value):
    vector = as_vector(value, "v", 2)
    assert vector.dtype == float and vector.tolist() == [1, 2]
    assert not np.shares_memory(as_vector(vector, "v", 2), vector)


@pytest.mark.parametrize(
    ("value", "expected"),
    [(None, [-INF, -INF]), (1, [1, 1]), ([None, 2], [-INF, 2]), ([-1e20, 1e18], [-INF, 1e18])],
)
def test_bounds(value, expected):
    assert as_bound(value, "lower", 2, -INF).tolist() == expected


def test_an_operator_is_passed_on_untouched():
    operator = aslinearoperator(np.eye(2))
    assert as_matrix(operator, "jacobian", (2, 2)) is operator


def test_single_precision_is_recognised():
    single = np.ones((1, 1), np.float32)
    kinds = [single, single[0, 0], list(single), scipy.sparse.csr_array(single)]
    assert all(map(is_single_precision, [*kinds, aslinearoperator(single)]))
    assert not any(map(is_single_precision, [1.0, [], [1.0], np.ones(1), np.ones(1, np.int32)]))


def test_only_an_objective_and_a_start_are_required():
    problem = largepen.Problem(lambda x: x @ x, [1, 2])
    assert (problem.n, problem.m) == (2, 0)
    assert problem.lower.tolist() == [-INF] * 2 and problem.upper.tolist() == [INF] * 2
    assert problem.constraints([1, 2]).shape == problem.c_lower.shape == (0,)
    assert problem.jacobian([1, 2]).shape == (0, 2)
    assert problem.gradient([1, 2]) == pytest.approx([2, 4])
    assert problem.hessian([1, 2], []) @ np.eye(2) == pytest.approx(2 * np.eye(2), abs=1e-4)


@pytest.mark.parametrize(
    ("given", "expected"),
    [({}, (0, 0)), ({"c_lower": 1}, (1, INF)), ({"c_upper": [1, 1]}, (-INF, 1))],
)
def test_default_sides_of_the_constraints(given, expected):
    problem = largepen.Problem(None, [1, 2], constraints=lambda x: x, **given)
    assert list(zip(problem.c_lower, problem.c_upper, strict=True)) == [expected] * 2


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": [0, np.nan]}, ValueError, r"x0\[1\] is not finite"),
        ({"x0": np.eye(2)}, ValueError, r"x0 has shape \(2, 2\)"),
        ({"x0": [1j, 0]}, TypeError, "x0 must be real"),
        ({"x0": ["a", "b"]}, TypeError, "x0 must be real"),
        ({"x0": [[1], [1, 2]]}, TypeError, "x0 must be real"),
        ({"lower": [0, 0, 0]}, ValueError, "lower has 3 entries, but must have 2"),
        ({"upper": [1, np.nan]}, ValueError, r"upper\[1\] is NaN"),
        ({"lower": [0, 2], "upper": 1}, ValueError, r"lower\[1\] = 2 and upper\[1\] = 1"),
        ({"lower": INF}, ValueError, r"lower\[0\] = inf"),
        ({"c_lower": 3}, ValueError, r"c_lower\[0\] = 3 and c_upper\[0\] = 2"),
        ({"c_upper": [2, 2]}, ValueError, "c_upper has 2 entries, but must have 1"),
        ({"gradient": np.ones(2)}, TypeError, "gradient must be a function"),
        ({"objective": None}, ValueError, "gradient was given without objective"),
        ({"constraints": None}, ValueError, "jacobian was given without constraints"),
        ({"constraints": None, "jacobian": None}, ValueError, "c_lower or c_upper"),
        ({"hessian_product": print}, ValueError, "hessian or hessian_product, not both"),
        ({"jacobian_product": print}, ValueError, "without jacobian_transpose_product"),
        ({"variable_names": ["a"]}, ValueError, "variable_names has 1 entries"),
        ({"hesian": print}, TypeError, "hesian"),
    ],
)
def test_bad_data_is_refused_by_name(given, error, message):
    with pytest.raises(error, match=message):
        circle().changed(**given).problem()


@every_method
@pytest.mark.parametrize(
    ("name", "spoil", "error"),
    [
        ("objective", lambda f: [f, f], ValueError),
        ("objective", lambda f: None, TypeError),
        ("objective", complex, TypeError),
        ("gradient", lambda g: g[1:], ValueError),
        ("constraints", lambda c: c[1:], ValueError),
        ("jacobian", np.transpose, ValueError),
        ("jacobian", np.ravel, ValueError),
        ("jacobian", lambda j: aslinearoperator(j.T), ValueError),
        ("hessian", np.diag, ValueError),
        ("hessian", lambda h: scipy.sparse.csr_array(h * 1j), TypeError),
    ],
)
def test_a_wrong_result_is_refused_by_name_before_the_first_step(name, spoil, error, options):
    seen = []
    with pytest.raises(error, match=rf"^{name}\(x"):
        SMALL.converted(spoil, [name]).solve(callback=seen.append, **options)
    assert not seen


def test_a_jacobian_operator_without_its_transpose_is_refused():
    case = SMALL.converted(lambda j: LinearOperator(j.shape, j.dot), ["jacobian"])
    with pytest.raises(NotImplementedError, match="rmatvec"):
        case.solve()
