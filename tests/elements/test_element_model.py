from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import largepen
from largepen import ElementModel, ElementType, GroupType
from largepen.elements import hessian

WAVE = (
    lambda u, v, p: p * u * np.sin(v),
    lambda u, v, p: (p * np.sin(v), p * u * np.cos(v)),
    lambda u, v, p: ((0, p * np.cos(v)), (p * np.cos(v), -p * u * np.sin(v))),
)
INTERNAL = np.array([[1.0, -1.0, 0.0], [0.0, 2.0, 1.0]])
CUBE = ElementType(lambda u: u**3, lambda u: 3 * u**2, lambda u: 6 * u)
GROWTH = GroupType(*(lambda t, p, k=k: p**k * np.exp(p * t) for k in range(3)))
SQUARE = GroupType(lambda t: t * t, lambda t: 2 * t, lambda t: 2.0)
N, GROUPS = 9, 12
OBJECTIVE = np.arange(GROUPS) < 5


def random_model(seed):
    """A problem that uses every feature, and its group values computed densely."""
    rng = np.random.default_rng(seed)
    triples, p = rng.integers(N, size=(7, 3)), rng.normal(size=7)
    weights, linear = (
        rng.normal(size=(GROUPS, k)) * (rng.random((GROUPS, k)) < 0.2) for k in (7 + N, N)
    )
    constant, scale = rng.normal(size=GROUPS), rng.uniform(1, 2, GROUPS)
    curved, rates = np.array([0, 3, 6, 11]), rng.normal(size=4) / 4

    model = ElementModel(rng.normal(size=N))
    waves = model.add_elements(ElementType(*WAVE, internal=INTERNAL), triples, [p])
    elements = np.append(waves, model.add_elements(CUBE, np.arange(N)))
    groups = np.append(
        model.add_objective(5, constant=constant[:5], scale=scale[:5]),
        model.add_constraints(7, upper=np.inf, constant=constant[5:], scale=scale[5:]),
    )
    model.add_terms(groups[:, None], elements, weights)
    model.add_linear(groups[:, None], np.arange(N), linear)
    model.set_function(groups[curved], GROWTH, [rates])

    def values(x):
        t = (
            weights @ np.append(WAVE[0](*(INTERNAL @ x[triples].T), p), x**3)
            + linear @ x
            - constant
        )
        t[curved] = np.exp(rates * t[curved])
        return t / scale

    return model.build(), values, rng


def complex_step(function, x):
    return np.array([function(x + 1e-30j * e).imag for e in np.eye(len(x))]).T * 1e30


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_all_forms_agree_with_a_dense_computation(monkeypatch, seed, dense):
    if dense:
        monkeypatch.setattr(hessian, "_prefers_dense", lambda *_: True)
    p, values, rng = random_model(seed)
    x, y, v = p.x0, rng.normal(size=p.m), rng.normal(size=N)
    jacobian = complex_step(values, x)
    assert p.objective(x) == pytest.approx(values(x)[OBJECTIVE].sum())
    assert_allclose(p.constraints(x), values(x)[~OBJECTIVE])
    assert_allclose(p.gradient(x), jacobian[OBJECTIVE].sum(axis=0), atol=1e-12)
    assert_allclose(p.jacobian(x).toarray(), jacobian[~OBJECTIVE], atol=1e-12)
    assert_allclose(p.jacobian_product(x, v), jacobian[~OBJECTIVE] @ v)
    assert_allclose(p.jacobian_transpose_product(x, y), y @ jacobian[~OBJECTIVE])

    def lagrangian_gradient(at):
        return np.append(np.ones(5), y) @ complex_step(values, at)

    steps = 1e-6 * np.eye(N)
    expected = np.array([lagrangian_gradient(x + h) - lagrangian_gradient(x - h) for h in steps])
    assembled = p.hessian(x, y).toarray()
    assert_allclose(assembled, expected / 2e-6, rtol=1e-6, atol=1e-6)
    assert_allclose(assembled, assembled.T, rtol=1e-14)
    assert_allclose(p.hessian_product(x, y, v), assembled @ v)
    assert_allclose(p.hessian_diagonal(x, y), assembled.diagonal())


def test_patterns_are_fixed_and_results_are_the_callers_own():
    p, _, _ = random_model(0)
    y = np.ones(p.m)
    for matrix_at in (p.jacobian, lambda x: p.hessian(x, y)):
        general, expected = matrix_at(p.x0), matrix_at(p.x0).toarray()
        general.check_format()
        assert general.indices.dtype == np.int32
        assert_array_equal(matrix_at(np.zeros(N)).indices, general.indices)
        spoilt = matrix_at(p.x0)
        spoilt.data[::2] = 0
        spoilt.eliminate_zeros()
        assert_array_equal(matrix_at(p.x0).toarray(), expected)


def test_a_point_changed_in_place_or_in_other_threads_is_evaluated_afresh():
    p, values, rng = random_model(1)
    x = p.x0.copy()
    p.constraints(x)
    x[:] = 0.5
    assert_allclose(p.constraints(x), values(x)[~OBJECTIVE])

    def evaluate(at):
        return [p.objective(at), *p.gradient(at), *p.hessian(at, np.ones(p.m)).data]

    points = np.tile(rng.normal(size=(3, N)), (100, 1))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(evaluate, points)) == list(map(evaluate, points))


@pytest.mark.filterwarnings("error")
def test_one_point_costs_one_call_of_each_order_and_nan_is_returned_quietly():
    calls = []
    functions = (np.log, np.reciprocal, lambda u: -1 / u**2)
    kind = ElementType(*(lambda u, k=k: calls.append(k) or functions[k](u) for k in range(3)))
    model = ElementModel([0.0, -1.0])
    model.add_terms(model.add_constraints(2), model.add_elements(kind, [0, 1]))
    p = model.build()
    assert (p.objective(p.x0), calls) == (0, [0])
    assert_array_equal(p.constraints(p.x0), [-np.inf, np.nan])
    p.gradient(p.x0), p.jacobian(p.x0), p.hessian(p.x0, [1, 0]), p.hessian(p.x0, [0, 1])
    assert calls == [0, 1, 2]


def test_a_very_wide_group_gives_an_operator():
    n = 100_000
    model = ElementModel(np.ones(n))
    total = model.add_objective()
    model.add_linear(total, np.arange(n))
    model.set_function(total, SQUARE)
    assert_array_equal(model.build().hessian(np.ones(n)) @ np.ones(n), 2 * n)


def bowls(exact):
    second = (lambda u, v: ((2, 1), (1, 4))) if exact else None
    bowl = ElementType(
        lambda u, v: u * u + u * v + 2 * v * v, lambda u, v: (2 * u + v, u + 4 * v), second
    )
    model = ElementModel(np.arange(6.0))
    elements = model.add_elements(bowl, np.column_stack([np.arange(5), np.arange(1, 6)]))
    model.add_terms(model.add_objective(), elements)
    row = model.add_constraints(constant=8.0)
    model.add_terms(row, model.add_elements(CUBE, [2]))
    return model.build()


def test_sr1_learns_quadratic_elements_in_two_steps_and_each_solve_starts_afresh():
    p, points = bowls(exact=False), np.random.default_rng(0).normal(size=(3, 6))
    learner = p.hessian_approximation("sr1")
    first, _, last = (learner(x, [3.0]).toarray() for x in points)
    assert_allclose(last, bowls(exact=True).hessian(points[2], [3.0]).toarray(), atol=1e-10)
    assert_array_equal(learner(points[2], [3.0]).toarray(), last)
    assert_array_equal(p.hessian_approximation("sr1")(points[0], [3.0]).toarray(), first)


def test_bfgs_meets_the_secant_equation_and_stays_positive_definite():
    p, points = bowls(exact=False), np.random.default_rng(1).normal(size=(4, 6))
    learner = p.hessian_approximation("bfgs")
    last = [learner(x, [0.0]).toarray() for x in points][-1]
    assert_allclose(last @ (points[3] - points[2]), p.gradient(points[3]) - p.gradient(points[2]))
    assert np.linalg.eigvalsh(last).min() > 0


def test_solves_without_second_derivatives():
    exact, learnt = (largepen.solve(bowls(exact)) for exact in (True, False))
    assert exact.success and learnt.success
    assert_allclose(learnt.x, exact.x, atol=1e-4)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.add_elements(CUBE, [3]), "variables holds 3, but the model has 3"),
        (lambda m: m.add_elements(CUBE, [0.5]), "variables must be integers"),
        (lambda m: m.add_elements(CUBE, [0, 1], [[1, 2, 3]]), r"must be a scalar or .* \(2,\)"),
        (lambda m: m.add_elements(ElementType(*WAVE, internal=INTERNAL), [[0, 1]]), "takes 3"),
        (lambda m: m.add_linear(0, 0), "groups holds 0"),
        (lambda m: m.add_linear(m.add_objective(2), [0, 1, 2]), "do not broadcast"),
        (lambda m: m.add_constraints(2, scale=0), "scale must not be zero"),
        (lambda m: m.set_function(m.add_objective()[[0, 0]], SQUARE), "more than one function"),
        (
            lambda m: m.add_elements(ElementType(np.add, np.add), [[0, 1]] * 3),
            r"gradient .* \(2, 3\)",
        ),
        (
            lambda m: m.add_elements(ElementType(np.add, np.add), [[0, 1]] * 2),
            r"gradient .* \(2, 2\)",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    model = ElementModel(np.zeros(3))
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(model)
        model.build().gradient(np.zeros(3))
