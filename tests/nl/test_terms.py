"""Values and derivatives of what is read, whatever the shape of its expressions."""

import numpy as np
import pytest
import scipy.sparse
from nl_support import BINARY, SMOOTH, reference
from scipy.special import expit
from support import assert_solved

import largepen
from largepen.elements import nested
from largepen.nl import terms
from largepen.problem.conversion import is_operator

FREE = (None, None)


def assert_exact(problem, objective, rows, defined=()):
    """Against the reference's values, and central differences of those and of the gradients."""
    x, y, eye = problem.x0, np.cos(np.arange(problem.m)), np.eye(problem.n)

    def values(at):
        return reference(at, [objective, *rows], defined)

    def gradient(at):
        return problem.gradient(at) + problem.jacobian(at).T @ y

    def differences(function):
        return np.array([function(x + h) - function(x - h) for h in 1e-6 * eye]).T / 2e-6

    assert [problem.objective(x), *problem.constraints(x)] == pytest.approx(values(x), abs=1e-12)
    first = np.vstack([problem.gradient(x), problem.jacobian(x) @ eye])
    assert first == pytest.approx(differences(values), rel=1e-6, abs=1e-7)
    assert problem.hessian(x, y) @ eye == pytest.approx(differences(gradient), rel=1e-6, abs=1e-7)


def test_every_operator(read):
    inner = (2, 0, 1)
    expressions = [(code, (0, inner, 1.0) if code == 52 else inner) for code in SMOOTH]
    expressions += [(code, (2, -7.0, inner)) for code in (13, 14, 15)]
    expressions += [(code, inner, (41, 2)) for code in BINARY.keys() - {57, 58}]
    expressions += [(code, (41, 2), inner) for code in (4, 6, 55)]
    expressions += [(code, (44, 2), 2.0) for code in (57, 58)]
    expressions += [(5, inner, e) for e in (-2.0, -0.5, 0.0, 1.0, 1.5, 3.0, 0.3, 40.0)]
    expressions += [(5, 2.0, inner), (5, (16, 0), (16, 2.0)), (3, inner, 4.0), (44, (0, 1.0, 2.0))]
    expressions += [(code, inner, (41, 2), (46, 1), 0.45, (77, 2)) for code in (11, 12, 54)]
    tests = [(22, 0, 1), (29, 0, 1), (34, (29, 0, 1))]
    tests += [(code, *tests) for code in (70, 71, 72)]
    expressions += [(35, test, (44, inner), (41, 2)) for test in tests]
    rows = [(expression, {}, FREE) for expression in expressions]
    assert_exact(read([0.5, 0.8, 1.3], [(0.0, {})], rows), (0.0, {}), rows)


def random_expression(rng, variables, depth):
    if depth == 0 or rng.random() < 0.1:
        return int(rng.integers(variables)) if rng.random() < 0.7 else float(rng.normal())
    a, b, c = (random_expression(rng, variables, depth - 1) for _ in range(3))
    choices = [
        (0, a, b),
        (1, a, b),
        (2, a, b),
        (16, a),
        (41, a),
        (37, a),
        (54, a, b, c),
        (12, a, b),
    ]
    choices += [(3, a, (0, 2.0, (46, b))), (2, 0.7, a), (3, a, 3.0), (35, (22, c, 0.123), a, b)]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("sizes", [terms.TERM_SIZES, (16,), (0,)])
@pytest.mark.parametrize("seed", range(3))
def test_random_expressions_however_they_are_cut(read, monkeypatch, sizes, seed):
    monkeypatch.setattr(terms, "TERM_SIZES", sizes)
    rng, n = np.random.default_rng(seed), 4
    defined = [(random_expression(rng, n + k, 3), {k: 0.5}) for k in range(5)]
    objective, *rows = ((random_expression(rng, n + 5, 4), {1: 2.0}, FREE) for _ in range(5))
    rows.append((n + 4, {}, FREE))
    problem = read(rng.normal(size=n), [objective[:2]], rows, defined=defined)
    assert problem.structure["links"]
    assert_exact(problem, objective, rows, defined)
    first, second = (problem.hessian(x, np.ones(5)) for x in (problem.x0, 0 * problem.x0))
    assert np.array_equal(first.indices, second.indices) and (first != first.T).nnz == 0


def test_terms_of_one_shape_share_a_type(read):
    n = 2000
    parts = [(2, 1.0 + j, (41, (2, j, (0, j + 1, 0.5 * j)))) for j in range(n - 1)]
    parts += [(16, (3, (5, j, 2.0), 4.0)) for j in range(n)]
    problem = read(np.ones(n), [((2, 2.0, (54, *parts)), {})])
    assert problem.structure["elements"] == 2 * n - 1 and problem.structure["element types"] == 2
    assert problem.hessian(problem.x0).nnz == 3 * n - 2


def test_many_shapes_are_cut_down_to_few(read):
    rng = np.random.default_rng(0)
    rows = [((41, random_expression(rng, 3, 4)), {}, FREE) for _ in range(600)]
    problem = read([0.3, -0.4, 0.9], [], rows)
    assert problem.structure["element types"] < 150
    assert problem.constraints(problem.x0) == pytest.approx(reference(problem.x0, rows))


def test_a_branch_that_is_not_chosen_may_be_undefined(read):
    wide = (54, *((39, (2, 1.0 + k, 0)) for k in range(20)))
    objective = ((35, (29, 0, 0.0), (43, wide), (2, 0, (77, 1))), {})
    problem = read([-1.0, 2.0], [objective])
    assert problem.structure["links"]
    assert_exact(problem, objective, [])


def test_deep_nesting(read):
    depth, nest, total, value, slope = 20_000, 0, 0, 1.0, 1.0
    for _ in range(depth):
        nest, total = (41, nest), (0, total, (77, 0))
        value, slope = np.sin(value), np.cos(value) * slope
    problem = read([1.0], [(nest, {})], [(total, {}, FREE)])
    assert problem.objective([1.0]) == pytest.approx(value)
    assert problem.gradient([1.0]) == pytest.approx([slope])
    assert problem.jacobian([1.0])[0, 0] == 1 + 2 * depth


def test_shared_definitions_are_not_written_out(read):
    """Written out, the last would have 2^300 operations."""
    defined = [((2, 0.5, (0, (41, k + 1), (2, 0, (46, k + 1)))), {}) for k in range(300)]
    problem = read([0.9, 0.2], [(301, {})], defined=defined)
    assert problem.structure["elements"] < 1000
    assert_exact(problem, (301, {}), [], defined)


def test_a_wide_sum_inside_each_term_is_stored_once(read):
    n = 300
    mean = (0.0, dict.fromkeys(range(n), 1 / n))
    spread = (54, *((77, (1, j, n)) for j in range(n)))
    rows = [(0.0, {0: 1.0}, (1, 1)), ((44, n), {}, (None, 1))]
    problem = read(np.linspace(-1, 1, n), [(spread, {})], rows, defined=[mean])
    assert problem.structure["links"] == 1
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert result.fun == pytest.approx(1 + 1 / (n - 1), rel=1e-5)


def test_matrices_too_large_to_store_are_operators(read, monkeypatch):
    monkeypatch.setattr(nested, "MAX_ENTRIES", 20)
    objective = ((77, (54, *((41, j) for j in range(30)))), {})
    rows = [((2, 0, (54, *range(30))), {}, FREE)]
    problem = read(np.linspace(0, 1, 30), [objective], rows)
    matrices = problem.jacobian(problem.x0), problem.hessian(problem.x0, [1.0])
    assert not any(map(scipy.sparse.issparse, matrices))
    assert_exact(problem, objective, rows)


@pytest.mark.parametrize(
    ("code", "a", "places", "expected"),
    [
        (57, 0.15, 1, 0.1),  # it lies just below the half
        (57, -0.45, 1, -0.5),
        (57, 1250, -2, 1200),
        (57, 1e300, 20, 1e300),
        (58, 0.29, 2, 0.29),
        (58, -1.15, 2, -1.15),
        (58, -0.299, 2.7, -0.29),
        (58, 1299, -2, 1200),
        (80, -3, 2, -9),
        (80, -4, 0.5, -2),
    ],
)
def test_decimals_and_signed_powers_are_ampls(read, code, a, places, expected):
    problem = read([a], [((code, 0, float(places)), {})])
    assert problem.objective(problem.x0) == expected


@pytest.mark.parametrize("a", [-800, -40, -1, 0, 2, 800])
def test_the_logistic_function(read, a):
    problem, value = read([a], [((79, 0), {})]), expit(a)
    x, slope = problem.x0, value * expit(-a)
    found = problem.objective(x), problem.gradient(x)[0], problem.hessian(x).toarray()[0, 0]
    assert found == pytest.approx((value, slope, slope * (1 - 2 * value)), rel=1e-12, abs=1e-300)


def test_derivatives_that_a_shared_sum_would_fill_are_operators(read):
    n = 3500
    total = (54, *((77, i) for i in range(n)))
    rows = [((3, i, n), {}, (None, 1)) for i in range(n)]
    problem = read(np.ones(n), [(0.0, {})], rows, defined=[(total, {})])
    assert is_operator(problem.jacobian(problem.x0))
    assert is_operator(problem.hessian(problem.x0, np.ones(n)))
