"""Callbacks as users really write them: partial, careless, stateful, and of any array type."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
from planted import (
    BIG,
    DERIVATIVES,
    FUNCTIONS,
    LARGE,
    SMALL,
    circle,
    every_form,
    every_method,
    every_solver,
    hs71,
    quadratic,
    written,
)
from scipy.sparse.linalg import LinearOperator

import largepen


def around_products(matrix, wrap):
    """An operator with each product replaced by ``wrap(product)``; anything else as it is."""
    if not isinstance(matrix, LinearOperator):
        return matrix
    return LinearOperator(matrix.shape, wrap(matrix.matvec), wrap(matrix.rmatvec), dtype=float)


def strict(case):
    """Fails outside the bounds, and wherever the objective was not the last to be called."""
    lower, upper, state = case.given["lower"], case.given["upper"], {}

    def wrap(name, function):
        def call(x, *y):
            assert (lower <= x).all() and (x <= upper).all(), f"{name} left the bounds"
            at = x.tobytes()
            if name == "objective":
                state["at"] = at

            def checked(action):
                def run(*arguments):
                    assert state["at"] == at, f"{name} ran ahead of the objective"
                    return action(*arguments)

                return run

            return around_products(checked(function)(x, *y), checked)

        return call

    return case.wrapped(wrap)


def careless(case):
    """Spoils its arguments, at once and at the next call, and returns one buffer every time."""

    def reusing(function, memory):
        def call(*arguments):
            value = function(*(a.copy() for a in arguments))
            for argument in [*memory.get("kept", ()), *arguments]:
                argument[...] = np.nan
            memory["kept"] = arguments
            if not isinstance(value, np.ndarray):
                return around_products(value, lambda product: reusing(product, {}))
            buffer = memory.setdefault("buffer", np.empty_like(value))
            buffer[...] = value
            return buffer

        return call

    return case.wrapped(lambda _, function: reusing(function, {}))


@every_method
@every_form
def test_a_stateful_model_that_exists_only_within_its_bounds(case, options):
    case.check(strict(case).solve(**options))


@every_solver
def test_a_stateful_model_after_rejected_steps(options):
    case = hs71().changed(x0=[5, 0, 1.5, 7])
    refused = itertools.cycle([False, False, True])
    verdicts = {}

    def patchy(_, objective):
        def call(x):
            if x.tobytes() not in verdicts:
                verdicts[x.tobytes()] = len(verdicts) < 12 and next(refused)
            return math.nan if verdicts[x.tobytes()] else objective(x)

        return call

    result = strict(case.wrapped(patchy, ["objective"])).solve(**options)
    assert result.success and any(verdicts.values())


@every_method
@pytest.mark.parametrize("kind", ["differences", "sr1", "bfgs"])
def test_a_stateful_model_whose_hessian_is_approximated(kind, options):
    case = strict(BIG.operators().without("hessian"))
    case.check(case.solve(hessian_approximation=kind, **options))


@every_method
@every_form
def test_callbacks_may_spoil_their_arguments_and_reuse_their_output(case, options):
    clean, spoilt = case.solve(**options), careless(case).solve(**options)
    assert np.array_equal(spoilt.x, clean.x) and np.array_equal(spoilt.y, clean.y)


@every_method
def test_callbacks_may_refill_one_sparse_matrix(options):
    def refilling(_, function):
        store = []

        def call(*at):
            dense = function(*at)
            if not store:
                store.append(scipy.sparse.csr_array(np.ones_like(dense)))
            store[0].data[:] = dense.ravel()
            return store[0]

        return call

    result = SMALL.wrapped(refilling, ["jacobian", "hessian"]).solve(**options)
    assert np.array_equal(result.x, SMALL.solve(**options).x)


@every_method
def test_what_a_callback_keeps_or_returns_is_never_changed(options):
    kept = []

    def keeping(_, function):
        def call(*at):
            value = function(*at)
            kept.extend((array, np.copy(array)) for array in (*at, value))
            return value

        return call

    case = SMALL.wrapped(keeping)
    kept.extend((a, a.copy()) for a in case.given.values() if isinstance(a, np.ndarray))
    case.check(case.solve(**options))
    assert all(np.array_equal(array, copy) for array, copy in kept)


def _read_only(value):
    array = np.array(value)
    array.flags.writeable = False
    return array


def _column(value):
    return np.reshape(value, (-1, 1)) if np.ndim(value) < 2 else value


ARRAYS = {
    "list": lambda value: np.asarray(value).tolist(),
    "column": _column,
    "matrix": lambda value: np.asmatrix(value),
    "column-matrix": lambda value: np.asmatrix(_column(value)),
    "read-only": _read_only,
    "strided": lambda value: np.asfortranarray(np.stack([value, value], -1))[..., 0],
    "big-endian": lambda value: np.asarray(value, ">f8"),
    "long-double": lambda value: np.asarray(value, np.longdouble),
}


@every_method
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_every_kind_of_array_gives_the_same_result(options):
    expected = SMALL.solve(**options).x
    for name, convert in ARRAYS.items():
        data = {key: convert(v) for key, v in SMALL.given.items() if key not in FUNCTIONS}
        result = SMALL.converted(convert, FUNCTIONS).changed(**data).solve(**options)
        assert np.array_equal(result.x, expected), name


@every_method
def test_every_sparse_format(options):
    layouts, kinds = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"], ["array", "matrix"]
    formats = itertools.cycle(
        getattr(scipy.sparse, f"{layout}_{kind}") for layout in layouts for kind in kinds
    )
    for _ in range(14):
        SMALL.check(SMALL.converted(next(formats)).solve(**options))


@every_solver
def test_duplicate_entries_in_a_changing_order(options):
    rng = np.random.default_rng(0)

    def halves(dense):
        rows, columns = (np.tile(index, 2) for index in np.nonzero(dense))
        order = np.lexsort([rng.random(len(rows)), rows])
        starts = np.searchsorted(rows[order], np.arange(len(dense) + 1))
        entries = dense[rows, columns][order] / 2, columns[order], starts
        return scipy.sparse.csr_array(entries, shape=dense.shape)

    SMALL.check(SMALL.converted(halves).solve(**options))


@every_method
@pytest.mark.parametrize("kind", [list, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_integers(kind, options):
    problem = largepen.Problem(
        lambda x: x @ x,
        [3, 1],
        gradient=lambda x: [2 * x[0], 2 * x[1]],
        constraints=lambda x: [x[0] + x[1]],
        jacobian=lambda x: kind([[1, 1]]),
        hessian=lambda x, y: kind([[2, 0], [0, 2]]),
        lower=0,
        upper=(4, None),
        c_lower=1,
    )
    assert largepen.solve(problem, **options).x == pytest.approx([0.5, 0.5], abs=1e-6)


@every_method
@every_form
def test_single_precision(case, options):
    def single(value):
        if isinstance(value, LinearOperator):
            return around_products(value, lambda product: lambda v: np.float32(product(v)))
        return np.float32(value)

    rounded = case.converted(single, FUNCTIONS).changed(x0=np.float32(case.given["x0"]))
    result = rounded.solve(tol=1e-6 if case.given["gradient"] else 1e-4, **options)
    case.check(result, 1e-5 if case.given["gradient"] else 1e-3)
    assert result.x.dtype == np.float64


@every_method
@pytest.mark.parametrize("row", [np.ravel, list, scipy.sparse.coo_array, None])
def test_one_constraint_as_a_scalar_with_a_flat_jacobian(row, options):
    jacobian = row and (lambda x: row(2 * x))
    case = circle().changed(constraints=lambda x: x @ x, jacobian=jacobian, c_lower=2, c_upper=2)
    case.check(case.solve(**options))


@every_method
def test_one_variable_given_by_scalars(options):
    problem = largepen.Problem(
        lambda x: (x - 3) ** 2,
        0,
        gradient=lambda x: 2 * (x[0] - 3),
        constraints=lambda x: x[0] ** 3,
        jacobian=lambda x: 3 * x[0] ** 2,
        hessian=lambda x, y: 2 + 6 * y[0] * x[0],
        c_upper=8,
    )
    assert largepen.solve(problem, **options).x == pytest.approx([2], abs=1e-6)


def cliff(name, bad, size):
    """Newton's first step on ``sum(x - log x)`` from 4 crosses zero, where `name` turns `bad`."""
    case = quadratic(np.ones(size), [0], 0, np.ones(size), [np.eye(size)[0] - np.eye(size)[1]])
    case = case.changed(
        objective=lambda x: np.sum(x - np.log(np.abs(x)) * (x > 0)),
        gradient=lambda x: 1 - (x > 0) / x,
        hessian=lambda x, y: np.diag((x > 0) / x**2),
        x0=np.linspace(4, 9, size),
    )

    def poison(_, function):
        return lambda x: function(x) if x.min() > 0.9 else np.full_like(function(x), bad)

    return case.wrapped(poison, [name])


@every_solver
def test_nan_or_infinity_at_a_trial_point_shortens_the_step(options):
    for name, bad in [
        *itertools.product(["objective", "constraints"], [math.nan, math.inf, -math.inf]),
        *itertools.product(["gradient", "jacobian"], [math.nan]),
    ]:
        case = cliff(name, bad, 3)
        case.check(case.solve(**options))


@every_method
@pytest.mark.parametrize("name", ["objective", "constraints"])
def test_nan_at_a_trial_point_without_entries(name, options):
    for case in (
        cliff(name, math.nan, LARGE).operators(),
        cliff(name, math.nan, 3).without(*DERIVATIVES),
    ):
        case.check(case.solve(**options))


@every_method
@pytest.mark.parametrize("missing", [(), ("hessian",), DERIVATIVES])
def test_functions_that_are_singular_on_a_bound(missing, options):
    weights = np.array([1, 2, 5])
    case = written(
        weights / 8,
        objective=lambda x: x @ np.log(x / weights),
        gradient=lambda x: 1 + np.log(x / weights),
        constraints=lambda x: x.sum() - 1,
        jacobian=np.ones_like,
        hessian=lambda x, y: np.diag(1 / x),
        x0=[0, 1, 0],
        c_lower=[0],
        c_upper=[0],
        lower=0,
    )
    case.check(case.without(*missing).solve(**options))


@every_method
@pytest.mark.parametrize("name", FUNCTIONS)
def test_nan_at_the_start_names_the_function(name, options):
    for case, bad in itertools.product([SMALL, hs71(), circle()], [math.nan, math.inf]):
        case = case.converted(lambda value, bad=bad: np.full_like(value, bad), [name])
        for form in case, case.operators():
            result = form.solve(**options)
            assert result.status == "evaluation_error" and not result.success
            assert [word for word in FUNCTIONS if word + "(" in result.message] == [name]


@every_method
@pytest.mark.parametrize("name", ["jacobian", "hessian"])
def test_nan_from_a_large_operator_at_the_start(name, options):
    result = BIG.converted(lambda value: value * math.nan, [name]).operators().solve(**options)
    assert result.status == "evaluation_error" and name in result.message


@every_method
@every_form
def test_an_exception_reaches_the_user_unchanged(case, options):
    calls, failure = itertools.count(), {}

    def failing(function):
        def call(*arguments):
            if next(calls) == failure.get("at"):
                raise failure["error"]
            return around_products(function(*arguments), failing)

        return call

    problem = case.wrapped(lambda _, function: failing(function)).problem()
    largepen.solve(problem, **options)
    total = next(calls)
    kinds = [ValueError, TypeError, StopIteration, np.linalg.LinAlgError, MemoryError]
    kinds += [AttributeError, FloatingPointError, NotImplementedError]
    for at, kind in zip((np.linspace(0, 1, 8) ** 3 * (total - 1)).round(), kinds, strict=True):
        calls, failure = itertools.count(), {"at": at, "error": kind("mine")}
        with pytest.raises(kind) as caught:
            largepen.solve(problem, **options)
        assert caught.value is failure["error"]
