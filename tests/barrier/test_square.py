"""As many equations as unknowns, and the tolerance for feasibility."""

import numpy as np
import pytest
from support import assert_solved

import largepen
from largepen.methods.barrier import square


def system(residuals, jacobian, x0, objective=None, **changes):
    """The Hessian is declared but must not matter."""
    slope = np.zeros(len(x0)) if objective is None else np.array(objective, float)
    return largepen.Problem(
        lambda x: slope @ x,
        x0,
        gradient=lambda x: slope,
        constraints=residuals,
        jacobian=jacobian,
        hessian=lambda x, y: np.zeros((len(x), len(x))),
        **changes,
    )


def linear(matrix, root, x0, **changes):
    return system(lambda x: matrix @ (x - root), lambda x: matrix, x0, **changes)


@pytest.mark.parametrize("backend", ["dense", "multifrontal"])
def test_an_ill_conditioned_linear_system_takes_one_step(backend):
    matrix, root = np.eye(9) - 8 * np.eye(9, k=-1), np.linspace(1, 2, 9)  # condition 1e8
    result = largepen.solve(linear(matrix, root, np.ones(9), lower=0), ldl_backend=backend)
    assert result.success and result.iterations == result.factorizations == 1
    assert result.x == pytest.approx(root, rel=1e-6)


def test_a_small_residual_does_not_end_the_steps():
    # The second row holds to 1e-9 at the start, where x1 is thirty times too large.
    problem = system(
        lambda x: [x[0] - 1, x[0] - 1 + x[1] ** 2 - 1e-12],
        lambda x: [[1, 0], [1, 2 * x[1]]],
        [1, 3e-5],
    )
    assert largepen.solve(problem).x == pytest.approx([1, 1e-6], rel=1e-5, abs=0)


def test_variables_that_the_steps_cannot_settle_are_named():
    problem = system(
        lambda x: [x[0] - 1, x[0] - 1 + (x[1] - 1) ** 9],
        lambda x: [[1, 0], [1, 9 * (x[1] - 1) ** 8]],
        [1, 1.2],
    )
    result = largepen.solve(problem)
    assert result.success and any("determine x[1] only roughly" in note for note in result.notes)


def test_a_start_near_a_root_beside_its_bounds_is_not_pushed_away():
    root, visited = np.array([1e-9, 1.0]), []
    problem = system(
        lambda x: visited.append(x.copy()) or np.log(x / root),
        lambda x: np.diag(1 / x),
        1.001 * root,
        lower=0,
    )
    result = largepen.solve(problem, scaling=False)
    assert result.success and result.iterations <= 2
    assert np.max(visited / root) < 1.002


def test_a_step_stops_at_a_bound_and_so_finds_the_root_inside():
    problem = system(lambda x: np.sqrt(x) - 0.1, lambda x: np.diag(0.5 / np.sqrt(x)), [4], lower=0)
    result = largepen.solve(problem)
    assert result.x == pytest.approx([0.01]) and result.iterations <= 12


def test_an_objective_gets_its_multipliers():
    matrix = np.array([[2.0, 1, 5], [1, 3, 7]])
    box = {"lower": [-9, -9, 1], "upper": [9, 9, 1]}
    problem = linear(matrix, np.ones(3), [0, 0, 1], objective=[1, -2, 0], **box)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert result.iterations == 1 and result.y == pytest.approx([-1, 1])


@pytest.mark.parametrize("x0", [[0.0, 0.0], [3.0, 1.0]])
def test_dependent_rows_are_solved_too(x0):
    problem = system(lambda x: [x @ x - 1, 2 * (x @ x - 1)], lambda x: [2 * x, 4 * x], x0)
    assert_solved(problem, largepen.solve(problem))


def balance():
    """Its terms are 1e10, and no float makes it smaller than 4e-7."""
    return system(lambda x: 1e10 * x**2 - 2e10 + 4e-7, lambda x: np.diag(2e10 * x), [1.0])


def test_feasibility_tol_excuses_a_violation_that_is_due_to_rounding():
    assert not largepen.solve(balance(), tol=1e-8, max_iterations=30).success
    result = largepen.solve(balance(), tol=1e-8, feasibility_tol=1e-4)
    assert result.success and result.iterations <= 6
    assert result.violation == abs(balance().constraints(result.x)[0]) > 1e-8
    assert not largepen.solve(balance(), tol=1e-8, feasibility_tol=1e-7, max_iterations=30).success


@pytest.mark.parametrize(("tol", "limit"), [(1e-8, 0.1), (0.1, 1e-8)])
def test_otherwise_the_lesser_tolerance_holds(tol, limit):
    problem = system(lambda x: 90 * x**2, lambda x: np.diag(180 * x), [1.0])
    result = largepen.solve(problem, tol=tol, feasibility_tol=limit)
    assert result.success and result.violation <= 1e-8


def folded():
    """The residual has a positive local minimum between the start and the root."""
    return system(lambda x: x**3 - 2 * x + 2, lambda x: np.diag(3 * x**2 - 2), [1.5])


def test_the_homotopy_passes_a_fold_at_which_newtons_method_stops(monkeypatch):
    options = {"method": "barrier", "max_attempts": 1}
    result = largepen.solve(folded(), **options)
    assert result.success and result.x == pytest.approx([-1.769292354])
    monkeypatch.setattr(square, "follow_homotopy", lambda *_: None)
    assert largepen.solve(folded(), **options).iterations > 1.2 * result.iterations


def test_the_homotopy_keeps_to_the_bounds_and_gives_up():
    visited, problem = [], folded()
    bounded = system(
        lambda x: visited.append(x[0]) or problem.constraints(x), problem.jacobian, [1.5], lower=-1
    )
    assert largepen.solve(bounded).status == "infeasible" and min(visited) >= -1
