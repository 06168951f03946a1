"""Newton and Krylov counts stay flat, and the answers are the exact discrete ones."""

import numpy as np
import pytest
from pde_support import error, linear_control, shuffled, solve_by_multigrid
from support import assert_solved

import largepen
from largepen.gallery import pde


@pytest.mark.parametrize(
    ("make", "sizes", "most_steps"),
    [
        (pde.control2d, (24, 48, 96), 75),
        (pde.control3d, (10, 20), 75),
        (pde.convection_control, (32, 96), 110),
        (pde.boundary_control, (32, 96), 90),
        (pde.state_constrained, (32, 96), 120),
        (pde.heat_control, (10, 20), 75),
        (pde.inverse_coefficient, (24, 48), 170),
    ],
)
def test_counts_stay_flat_under_refinement(make, sizes, most_steps):
    results = []
    for problem in map(make, sizes):
        results.append(result := solve_by_multigrid(problem))
        assert_solved(problem, result)
        assert error(result.x, problem.solution, problem.m) < 1e-4
        assert result.cg_iterations <= most_steps
    coarse, fine = results[0], results[-1]
    assert fine.iterations <= coarse.iterations + 4
    assert fine.cg_iterations <= 1.6 * coarse.cg_iterations


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("alpha", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("linear_solver", ["cg", "ldl"])
def test_defaults_are_accurate_however_the_problem_is_scaled(linear_solver, alpha, weighted):
    problem = pde.control2d(40, alpha, weighted)
    result = largepen.solve(problem, linear_solver=linear_solver)
    assert_solved(problem, result)
    assert error(result.x, problem.solution, problem.m) < 1e-4
    assert result.cg_iterations <= 140


def test_a_state_bound_whose_multiplier_is_a_measure():
    for k in (32, 96):
        problem = linear_control(k, state_bound=0.5, control_bound=1e3)
        result = solve_by_multigrid(problem)
        assert_solved(problem, result)
        assert (result.x[: problem.m] > 0.5 - 1e-6).any()
        assert result.cg_iterations <= 9 * result.iterations <= 9 * 22


def test_order_sign_and_size_of_the_rows_cost_nothing():
    problem = pde.control2d(48)
    disguised, order = shuffled(problem)
    plain, result = solve_by_multigrid(problem), solve_by_multigrid(disguised)
    assert error(result.x[np.argsort(order)], problem.solution, problem.m) < 1e-4
    assert result.cg_iterations <= 1.3 * plain.cg_iterations


def test_convection_that_dwarfs_diffusion():
    problem = pde.convection_control(48, diffusion=1e-5)
    result = solve_by_multigrid(problem)
    assert error(result.x, problem.solution, problem.m) < 1e-4
    assert result.cg_iterations <= 110
