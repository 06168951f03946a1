"""Problems given by operators, with the user's own state solves."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from pde_support import error, linear_control, lu_solves, matrix_free, rebuilt, solve_by_multigrid

import largepen
from largepen import PDEHints
from largepen.gallery import pde
from largepen.gallery.pde.grid import Grid


@pytest.mark.parametrize("k", [32, 64])
def test_one_cycle_of_the_users_own_needs_about_as_many_steps(k):
    problem = pde.control2d(k)

    def cycle(x, shift):
        operator = problem.jacobian(x)[:, : problem.m] + sp.diags_array(shift)
        solve = pyamg.ruge_stuben_solver(operator).aspreconditioner().matvec
        return solve, solve

    stored = solve_by_multigrid(problem)
    result = solve_by_multigrid(matrix_free(problem, shifted_state_solver=cycle))
    assert error(result.x, problem.solution, problem.m) < 1e-4
    assert result.iterations <= stored.iterations + 2
    assert result.cg_iterations <= 2 * stored.cg_iterations


@pytest.mark.parametrize(
    ("problem", "kind", "most_steps"),
    [
        (pde.control2d(24), "state_solver", 100),
        (pde.control2d(24, 1e-8, weighted=True), "shifted_state_solver", 240),
        (pde.convection_control(24), "shifted_state_solver", 320),
        (pde.state_constrained(24), "shifted_state_solver", 200),
    ],
)
def test_exact_state_solves(problem, kind, most_steps):
    result = solve_by_multigrid(matrix_free(problem, **{kind: lu_solves(problem)}))
    assert error(result.x, problem.solution, problem.m) < 1e-4
    assert result.cg_iterations <= most_steps


def test_the_shift_takes_the_sign_of_the_operator():
    steps = []
    for sign in (1, -1):
        problem = linear_control(24, sign * Grid(24, 2).laplacian(), cost=1e-6, control_bound=50)
        hinted = matrix_free(problem, shifted_state_solver=lu_solves(problem))
        steps.append(solve_by_multigrid(hinted).cg_iterations)
    assert steps[1] <= 1.1 * steps[0]


def test_a_mass_matrix_stands_in_for_a_hessian_operator():
    grid = Grid(24, 2)
    mass = grid.stencil(0.24, 0.5, 0.24)
    problem = linear_control(24, cost=1e-3 * mass)
    solver = lu_solves(problem)
    masses = {"variable_mass": sp.block_diag((mass, mass)), "constraint_mass": mass.diagonal()}
    plain = solve_by_multigrid(matrix_free(problem, shifted_state_solver=solver))
    helped = solve_by_multigrid(matrix_free(problem, shifted_state_solver=solver, **masses))
    assert error(helped.x, plain.x, problem.m) < 1e-4
    assert helped.cg_iterations < 0.9 * plain.cg_iterations


def test_equations_single_out_the_pde_among_other_operator_rows():
    problem = linear_control(24, extra=(sp.csr_array(np.full((1, 576), 1 / 576)), 0.2, 0.2))
    hidden = matrix_free(linear_control(24))
    hints = PDEHints(slice(576), np.arange(576), shifted_state_solver=lu_solves(linear_control(24)))
    operators = rebuilt(
        problem,
        jacobian=lambda x: sp.linalg.aslinearoperator(problem.jacobian(x)),
        hessian=lambda x, y: hidden.hessian(x, y[:-1]),
        pde=hints,
    )
    result = solve_by_multigrid(operators)
    assert error(result.x, largepen.solve(problem).x, 576) < 1e-4


def test_a_state_solver_that_gives_nan_is_dropped():
    problem = matrix_free(pde.control2d(8), state_solver=lambda x: (lambda r: r * np.nan,) * 2)
    result = largepen.solve(problem, max_iterations=2)
    assert any("gave NaN" in note for note in result.notes)
    assert np.isfinite(result.x).all()


def identity(x):
    return np.copy, np.copy


@pytest.mark.parametrize(
    ("hints", "kind", "message"),
    [
        ({"state_solver": identity}, ValueError, "need pde.states"),
        ({"states": [0], "state_solver": np.eye(2)}, TypeError, "must be a function"),
        (
            {"states": [0], "state_solver": identity, "shifted_state_solver": identity},
            ValueError,
            "not both",
        ),
        ({"states": [0, 1], "state_solver": identity}, ValueError, "2 variables, but there are 16"),
        ({"states": [0.5]}, TypeError, "a slice, a list of indices or a mask"),
        ({"states": [32]}, ValueError, "holds 32, outside the range 0 to 31"),
        ({"states": [3, 3]}, ValueError, "holds 3 more than once"),
        ({"states": [True]}, ValueError, "1 entries, but must have 32"),
        ({"variable_mass": np.ones(16)}, ValueError, r"must have shape \(32, 32\)"),
        ({"constraint_mass": np.zeros(16)}, ValueError, "positive diagonal"),
    ],
)
def test_bad_hints_are_refused(hints, kind, message):
    with pytest.raises(kind, match=message):
        rebuilt(pde.control2d(4), pde=PDEHints(**hints))


@pytest.mark.parametrize(
    ("solver", "kind", "message"),
    [
        (lambda x: np.copy, TypeError, "must return two functions"),
        (lambda x: (np.diff, np.diff), ValueError, "state_solver has 143 entries"),
    ],
)
def test_a_bad_state_solver_is_named(solver, kind, message):
    with pytest.raises(kind, match=message):
        largepen.solve(matrix_free(pde.control2d(12), state_solver=solver))
