"""The answer is the same in any units of the variables, the rows and the objective."""

from dataclasses import replace

import numpy as np
import pytest
from planted import BIG, DERIVATIVES, SMALL, every_method, hs71, planted, rosenbrock

import largepen


def in_units(case, seed, spread=6):
    """The case in z = x / units, with f and the rows rescaled too; and those units."""
    rng, problem = np.random.default_rng(seed), case.problem()
    units = 10.0 ** rng.uniform(-spread, spread, problem.n)
    scaled = case.scaled(10.0 ** rng.uniform(-6, 0), 10.0 ** rng.uniform(-6, 2, problem.m))
    given = scaled.given
    changes = {
        "objective": lambda z: given["objective"](units * z),
        "gradient": lambda z: units * given["gradient"](units * z),
        "hessian": lambda z, y: units[:, None] * given["hessian"](units * z, y) * units,
        **{name: getattr(problem, name) / units for name in ("x0", "lower", "upper")},
    }
    if problem.m:
        changes["constraints"] = lambda z: given["constraints"](units * z)
        changes["jacobian"] = lambda z: given["jacobian"](units * z) * units
    return scaled.changed(**changes), units


def assert_same_answer(case, result, units, distance=1e-4):
    assert result.success, result.message
    assert units * result.x == pytest.approx(case.x, abs=distance)


@every_method
@pytest.mark.parametrize("seed", range(3))
def test_every_method_in_random_units(seed, options):
    case = planted(seed)
    other, units = in_units(case, seed)
    assert_same_answer(case, other.solve(**options), units)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("case", "form"),
    [
        (hs71(), lambda case: case),
        (rosenbrock([-1.2, 1, 1.5]), lambda case: case),
        (BIG, lambda case: case.sparse()),
        (BIG, lambda case: case.operators()),
        (SMALL, lambda case: case.without("hessian")),
        (SMALL, lambda case: case.without(*DERIVATIVES)),
    ],
    ids=["hs71", "rosenbrock", "sparse", "operators", "no-hessian", "no-derivatives"],
)
def test_every_form_in_random_units(case, form, seed):
    other, units = in_units(case, seed, spread=4)
    assert_same_answer(case, form(other).solve(), units)


def test_callbacks_results_and_checkpoints_are_in_the_users_units(tmp_path):
    other, units = in_units(SMALL, seed=0)
    seen, problem, path = [], other.problem(), tmp_path / "saved"
    result = largepen.solve(problem, callback=lambda p: seen.append(p.x), checkpoint=path)
    assert any("variables were scaled" in note for note in result.notes)
    assert np.abs(np.log10(result.x_scale * units)).max() < 2
    assert units * seen[-1] == pytest.approx(SMALL.x, abs=1e-4)
    residual = problem.gradient(result.x) + result.y @ problem.jacobian(result.x) + result.z
    assert np.abs(residual).max() <= 1e-6 * max(1, np.abs(problem.gradient(result.x)).max())
    saved = largepen.Result.load(path, problem)
    assert np.array_equal(saved.x, result.x) and np.array_equal(saved.x_scale, result.x_scale)
    assert largepen.solve(problem, warm_start=saved).iterations == 0


def test_good_units_are_kept():
    assert SMALL.solve().x_scale is None


def test_zeros_that_assembly_left_as_round_off_do_not_call_for_new_units():
    size, units = 30, 16.0 ** (np.arange(30) % 2)
    exact = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))[1:]
    rows = exact + 1e-17 * (np.arange(size) % 2) * (exact == 0)
    for matrix in (exact, rows):
        problem = largepen.Problem(
            lambda x: x @ x / 2,
            units,
            gradient=lambda x: x,
            constraints=lambda x, matrix=matrix: matrix @ x - 1,
            jacobian=lambda x, matrix=matrix: matrix,
            hessian=lambda x, y: np.eye(size),
        )
        result = largepen.solve(problem)
        assert result.success and result.x_scale is None


def test_x_scale_is_heeded():
    other, units = in_units(SMALL, seed=1)
    result = other.solve(x_scale=1 / units)
    assert_same_answer(SMALL, result, units)
    assert np.abs(np.log2(result.x_scale * units)).max() <= 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x_scale": [1, 2]}, "x_scale has 2 entries"),
        ({"x_scale": 0}, r"x_scale\[0\] is 0"),
        ({"x_scale": np.nan}, "positive and finite"),
        ({"x_scale": 2, "preconditioner": lambda r: r}, "of your own"),
    ],
)
def test_a_bad_x_scale_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        SMALL.solve(**options)


def gibbs(costs, **options):
    """The distribution of least free energy, and the exact one."""
    n = len(costs)
    problem = largepen.Problem(
        lambda p: p @ (np.log(p) + costs),
        np.full(n, 1 / n),
        gradient=lambda p: np.log(p) + costs + 1,
        constraints=lambda p: p.sum() - 1,
        jacobian=lambda p: np.ones(n),
        lower=1e-100,
        **options,
    )
    return problem, np.exp(-costs) / np.exp(-costs).sum()


@pytest.mark.parametrize("method", ["auto", "barrier", "exact-penalty"])
@pytest.mark.parametrize("hessian", [None, lambda p, y: np.diag(1 / p)], ids=["updated", "exact"])
def test_tiny_probabilities_are_right_in_relative_terms(hessian, method):
    problem, exact = gibbs(np.array([0.0, 1, 18, 25, 60]), hessian=hessian)
    result = largepen.solve(problem, method=method)
    assert result.success, result.message
    assert result.x == pytest.approx(exact, rel=1e-2, abs=0)


def test_a_faint_peak_does_not_hide_its_position():
    t, height = np.linspace(0, 1, 30), 1e-7

    def misfit(p):
        return p[0] * np.exp(-20 * (t - p[1]) ** 2) - height * np.exp(-20 * (t - 0.4) ** 2)

    def gradient(p):
        bell = np.exp(-20 * (t - p[1]) ** 2)
        return 2 * np.array([bell, 40 * p[0] * bell * (t - p[1])]) @ misfit(p)

    problem = largepen.Problem(
        lambda p: misfit(p) @ misfit(p), [2 * height, 0.55], gradient=gradient
    )
    result = largepen.solve(problem)
    assert result.success and result.x == pytest.approx([height, 0.4], rel=1e-4)


def test_a_variable_in_doubt_is_named_and_denies_success():
    """The second variable is far from its minimum at 1e9, and may not be rescaled."""
    weights, centre = np.array([1.0, 1e-18]), np.array([1.0, 1e9])
    problem = largepen.Problem(
        lambda x: weights @ (x - centre) ** 2,
        [3.0, 2e9],
        gradient=lambda x: 2 * weights * (x - centre),
        hessian=lambda x, y: np.diag(2 * weights),
        variable_names=["near", "far"],
    )
    held = largepen.solve(problem, method="bcl", linear_solver="cg", preconditioner=lambda r: r)
    assert not held.success and "far may be far off" in held.message
    assert largepen.solve(problem).x == pytest.approx(centre, rel=1e-5)


def test_a_solve_that_rounding_keeps_from_success_ends_and_says_so():
    """The first variable's minimum lies between two doubles, at which its slope is over 1e-4."""
    units, weights = np.array([1e-9, 1e7]), np.array([1e4, 1])

    def misfit(z):
        return (z / units - 1) + [5e-17, 0]

    problem = largepen.Problem(
        lambda z: weights @ misfit(z) ** 2,
        units * [-1.2, 2],
        gradient=lambda z: 2 * weights * misfit(z) / units,
    )
    result = largepen.solve(problem, x_scale=units)
    assert result.x / units == pytest.approx(1, abs=1e-8) and result.iterations < 300
    assert result.status == "stalled" and "from rounding" in result.message


def test_units_that_no_longer_fit_are_replaced_on_the_way():
    case = rosenbrock(np.full(20, -1.2))
    start = replace(case.solve(max_iterations=0), x_scale=2.0 ** np.tile([-20, 20], 10))
    result = case.solve(warm_start=start, method="bcl", preconditioner="none", max_iterations=300)
    assert result.success and result.x_scale.max() <= 2**10 * result.x_scale.min()


@pytest.mark.parametrize("x_scale", [None, [1e-10, 1, 1]])
def test_a_tiny_variable_with_no_curvature_of_its_own_is_not_excused(x_scale):
    """The steep third variable hides the first one's slope of -1 from the first-order test."""
    problem = largepen.Problem(
        lambda x: x[0] ** 4 / 4 - x[0] * x[1] + x[1] ** 4 / 4 + 1e8 * x[2],
        [1e-10, 1, 0],
        gradient=lambda x: [x[0] ** 3 - x[1], x[1] ** 3 - x[0], 1e8],
        hessian=lambda x, y: [[3 * x[0] ** 2, -1, 0], [-1, 3 * x[1] ** 2, 0], [0, 0, 0]],
        lower=[0, 1, 0],
    )
    result = largepen.solve(problem, method="bcl", x_scale=x_scale)
    if x_scale is None:
        assert result.success and result.x == pytest.approx([1, 1, 0], abs=1e-2)
    else:
        assert not result.success and "x[0] may be far off" in result.message


@pytest.mark.parametrize("n", [40, 60])
def test_probabilities_near_their_bound_are_found_from_values_alone(n):
    costs = 30 * np.linspace(0, 1, n) ** 2
    problem = largepen.Problem(
        lambda p: p @ (np.log(p) + costs),
        np.full(n, 1 / n),
        constraints=lambda p: p.sum() - 1,
        lower=1e-12,
    )
    result, exact = largepen.solve(problem), np.exp(-costs) / np.exp(-costs).sum()
    assert result.success and "finer tolerance" not in [each.reason for each in result.attempts]
    assert result.x == pytest.approx(np.maximum(exact, 1e-12), rel=0.5, abs=0)


@pytest.mark.parametrize(("lower", "upper"), [(0.0, 1e6), (1e-8, np.inf)])
def test_bounds_that_stand_for_zero_or_infinity_do_not_choose_the_units(lower, upper):
    """Flows and concentrations, with no first guess."""
    n, ring = 20, np.roll(np.arange(20), 1)

    def jacobian(x):
        products = np.diag(x[ring]) + np.eye(n)[ring] * x[:, None]
        return np.vstack([products[::2] - np.eye(n)[1::2], np.ones(n)])

    problem = largepen.Problem(
        np.sum,
        np.zeros(n),
        gradient=np.ones_like,
        constraints=lambda x: np.append((x * x[ring])[::2] - x[1::2], x.sum() - n),
        jacobian=jacobian,
        lower=lower,
        upper=upper,
    )
    assert largepen.solve(problem, max_iterations=0).x_scale is None
