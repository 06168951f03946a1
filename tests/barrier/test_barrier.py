"""The barrier method: its two phases, its end game and each way that it ends."""

import numpy as np
import pytest
import scipy.sparse
from support import ROOT, assert_solved
from textbook import quadratic_program

import largepen
from largepen import gallery

both_solvers = pytest.mark.parametrize("linear_solver", ["ldl", "cg"])


def barrier(problem, **options):
    return largepen.solve(problem, method="barrier", **options)


@both_solvers
def test_multipliers_have_the_documented_signs(linear_solver):
    # x0 rests on its lower bound, x1 on its upper one, and the row on its upper side.
    problem = quadratic_program(
        np.eye(3), [1, -3, -2], [[0, 0, 1]], [0.5] * 3, lower=0, upper=[1, 1, 9], c_upper=0.5
    )
    result = barrier(problem, linear_solver=linear_solver)
    assert_solved(problem, result)
    np.testing.assert_allclose(result.x, [0, 1, 0.5], atol=1e-5)
    np.testing.assert_allclose(result.y, [1.5], atol=1e-5)
    np.testing.assert_allclose(result.z, [-1, 2, 0], atol=1e-5)


def test_a_long_chain_of_equalities_takes_newton_steps():
    # The multipliers sum to 15,000, so a residual within tol would still spoil the objective.
    n = 5000
    problem = largepen.read_sif(ROOT / "problems/cutest_like/DOCKING.SIF", params={"N": n})
    result = barrier(problem)
    assert_solved(problem, result)
    assert result.iterations <= 6
    assert result.fun == pytest.approx(12 * n**2 / (n**2 - 1), rel=1e-5)


@pytest.mark.parametrize("n", [100, 10_000])
def test_steps_on_a_convex_program_hardly_grow_with_its_size(n):
    problem = gallery.isotonic(n=n)
    result = barrier(problem)
    assert_solved(problem, result)
    assert result.iterations <= 25


def test_corrections_keep_full_steps_on_a_curved_constraint():
    # Maratos's example: an uncorrected Newton step raises both f and the violation.
    problem = largepen.Problem(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(0.5), np.sin(0.5)],
        gradient=lambda x: 4 * x - [1, 0],
        constraints=lambda x: x @ x - 1,
        jacobian=lambda x: 2 * x,
        hessian=lambda x, y: (4 + 2 * y[0]) * np.eye(2),
    )
    result = barrier(problem)
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)
    assert result.iterations <= 4


def test_the_merit_phase_rescues_newton_steps_that_jam():
    # Waechter and Biegler's example: no step that solves the linearisation can reach x0 >= 1.
    problem = largepen.Problem(
        lambda x: x[0],
        [-2, 3, 1],
        gradient=lambda x: [1, 0, 0],
        constraints=lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5],
        jacobian=lambda x: [[2 * x[0], -1, 0], [1, 0, -1]],
        hessian=lambda x, y: np.diag([2 * y[0], 0, 0]),
        lower=[-np.inf, 0, 0],
    )
    result = barrier(problem)
    assert_solved(problem, result)
    np.testing.assert_allclose(result.x, [1, 0, 0.5], atol=1e-5)


def test_a_saddle_point_is_left():
    problem = largepen.Problem(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        [1, 0],
        gradient=lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
        hessian=lambda x, y: np.diag([2, 12 * x[1] ** 2 - 4]),
    )
    result = barrier(problem)
    assert_solved(problem, result)
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=1e-6)


def test_a_weakly_curved_variable_is_found_accurately():
    # Every x1 in its box passes the first-order test.
    problem = quadratic_program(
        np.diag([1, 1e-8]), [-1, -0.9e-8], None, [0, 0.1], lower=-1, upper=2
    )
    np.testing.assert_allclose(barrier(problem).x, [1, 0.9], atol=1e-4)


def test_a_bound_far_from_zero_with_a_huge_multiplier():
    # The central gap tau / z is far below the spacing of floats at the bound.
    problem = quadratic_program(np.eye(2), [1e9, 0], None, [2e6, 1], lower=[1e6, -5])
    result = barrier(problem, tol=1e-10)
    assert_solved(problem, result, 1e-10)
    assert result.x[0] == pytest.approx(1e6, abs=1e-9)


@both_solvers
def test_constraints_that_leave_no_interior(linear_solver):
    problem = quadratic_program(np.eye(3), [-1, -1, -1], [[1, 1, 0]], [1, 1, 1], lower=0, c_upper=0)
    result = barrier(problem, linear_solver=linear_solver)
    assert_solved(problem, result)
    np.testing.assert_allclose(result.x, [0, 0, 1], atol=1e-5)


@both_solvers
def test_a_row_without_bounds_has_no_multiplier(linear_solver):
    rows, open_side = [[1, 1], [1, -1]], np.array([np.inf, 0])
    problem = quadratic_program(
        np.eye(2), [-2, 0], rows, [3, 0], c_lower=-open_side, c_upper=open_side
    )
    result = barrier(problem, linear_solver=linear_solver)
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-5)
    assert result.y[0] == 0


@both_solvers
def test_infeasible(linear_solver):
    problem = quadratic_program(np.eye(2), [0, 0], [[1, 1]], [0, 0], upper=1, c_lower=3)
    result = barrier(problem, linear_solver=linear_solver)
    assert result.status == "infeasible"
    assert result.violation == pytest.approx(1, abs=1e-4)


@both_solvers
def test_unbounded(linear_solver):
    problem = quadratic_program(np.zeros((2, 2)), [-1, 0], [[1, -1]], [0, 0], lower=0)
    assert barrier(problem, linear_solver=linear_solver).status == "unbounded"


def test_cg_factorises_nothing():
    problem = gallery.spins(n=300)
    result = barrier(problem, linear_solver="cg", preconditioner="limited-memory")
    assert_solved(problem, result)
    assert result.factorizations == result.preconditioner_factorizations == 0 < result.cg_iterations


def test_a_warm_start_from_a_nearby_problem_saves_steps():
    def ramp(shift):
        n = 200
        target, unit = np.sin(np.arange(n)) + shift, scipy.sparse.eye_array(n)
        return largepen.Problem(
            lambda x: (x - target) @ (x - target) / 2,
            np.ones(n),
            gradient=lambda x: x - target,
            hessian=lambda x, y: unit,
            lower=0,
        )

    cold = barrier(ramp(1e-4))
    warm = barrier(ramp(1e-4), warm_start=barrier(ramp(0)))
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-4)
    assert warm.success and warm.iterations < cold.iterations
