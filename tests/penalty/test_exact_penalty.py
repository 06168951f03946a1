import numpy as np
import pytest
from support import assert_solved
from textbook import INF, circle, corner, quadratic_program, tilted_bowl

import largepen

NORMS = [1, 2, INF]


def solve(problem, **options):
    return largepen.solve(problem, method="exact-penalty", **options)


def minimiser(problem, mu, **options):
    return solve(problem, penalty=mu, max_outer_iterations=1, **options).x


@pytest.mark.parametrize("mu", [0.51, 1, 100])
def test_exact_above_the_multiplier(mu):
    assert minimiser(circle(), mu) == pytest.approx([-1, -1], abs=1e-5)


@pytest.mark.parametrize("mu", [0.1, 0.25, 0.49])
def test_inexact_below_the_multiplier(mu):
    assert minimiser(circle(), mu) == pytest.approx([-0.5 / mu] * 2, abs=1e-4)


def test_threshold_of_the_tilted_bowl():
    assert minimiser(tilted_bowl(), 2.1) == pytest.approx([0, 1], abs=1e-6)
    assert minimiser(tilted_bowl(), 1) == pytest.approx([-0.5, 1.5], abs=1e-6)


@pytest.mark.parametrize(("norm", "x"), [(1, [1, 2]), (2, [1.8, 2.4]), (INF, [2.5, 2.5])])
def test_each_norm_has_its_own_minimiser(norm, x):
    assert minimiser(corner([3, 4]), 2, norm=norm) == pytest.approx(x, abs=1e-4)


@pytest.mark.parametrize(("norm", "dual_norm"), [(1, 4), (2, 5), (INF, 7)])
def test_the_threshold_is_the_dual_norm(norm, dual_norm):
    assert np.abs(minimiser(corner([3, 4]), 1.02 * dual_norm, norm=norm)).max() < 1e-6
    assert np.abs(minimiser(corner([3, 4]), 0.98 * dual_norm, norm=norm)).max() > 1e-2


@pytest.mark.parametrize("size", [0.1, 1, 30])
@pytest.mark.parametrize(("norm", "dual_norm"), [(1, 4), (2, 5), (INF, 7)])
def test_mu_ends_just_above_the_dual_norm(norm, dual_norm, size):
    result = solve(corner([3 * size, 4 * size]), norm=norm)
    assert result.success
    assert 1 < result.penalty / (size * dual_norm) < 2.5


@pytest.mark.parametrize("norm", NORMS)
def test_complementarity(norm):
    """No constraint qualification holds at any point with x >= 0 and x1 x2 = 0."""
    problem = largepen.Problem(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2,
        [1, 1.5],
        constraints=lambda x: [x[0] * x[1]],
        lower=0,
    )
    result = solve(problem, norm=norm)
    assert_solved(problem, result)
    assert result.x == pytest.approx([0, 2], abs=1e-5)


@pytest.mark.parametrize(("norm", "x"), [(1, 0), (2, 1), (INF, 1.5)])
def test_infeasible_at_the_least_violation_in_that_norm(norm, x):
    sides = {"c_lower": [0, 0, 3], "c_upper": [0, 0, 3]}
    result = solve(quadratic_program([[0]], [1], [[1], [1], [1]], [5], **sides), norm=norm)
    assert result.status == "infeasible"
    assert result.x == pytest.approx([x], abs=1e-3)


@pytest.mark.parametrize("norm", NORMS)
def test_infeasible_where_the_jacobian_vanishes(norm):
    problem = largepen.Problem(lambda x: x.sum(), [1, 2], constraints=lambda x: [x @ x + 1])
    result = solve(problem, norm=norm)
    assert result.status == "infeasible"
    assert result.x == pytest.approx([0, 0], abs=1e-3)
