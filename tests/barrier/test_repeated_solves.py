"""What a warm start inherits from the solve before it."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
from support import assert_solved

import largepen
from largepen.linalg.ldl import solver
from largepen.methods.barrier import newton
from largepen.methods.run import Run

N = 100


def tracking(target, reach=1):
    """The nearest x >= 0 to a target that may change in place, with bounded differences."""
    rows = scipy.sparse.csr_array(
        scipy.sparse.eye_array(N - reach, N, k=reach) - scipy.sparse.eye_array(N - reach, N)
    )
    unit = scipy.sparse.eye_array(N, format="csr")
    return largepen.Problem(
        lambda x: (x - target) @ (x - target) / 2,
        np.ones(N),
        gradient=lambda x: x - target,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        hessian=lambda x, y: unit,
        lower=0,
        c_upper=0.5,
    )


@pytest.fixture
def analyses(monkeypatch):
    made, analysis = [], solver.Analysis
    monkeypatch.setattr(solver, "Analysis", lambda matrix: made.append(1) or analysis(matrix))
    return made


def test_a_loop_analyses_its_pattern_once_and_takes_few_steps(analyses):
    target = np.sin(np.arange(N))
    problem = tracking(target)
    result = cold = largepen.solve(problem)
    for _ in range(3):
        target += 1e-3
        result = largepen.solve(problem, warm_start=result)
        assert_solved(problem, result)
        assert result.evaluations.hessian == result.iterations < cold.iterations
    assert len(analyses) == 1


def test_the_last_hessian_serves_again_if_only_a_right_hand_side_has_moved():
    radius, target = np.ones(1), np.sin(np.arange(N))
    problem = largepen.Problem(
        lambda x: (x - target) @ (x - target) / 2,
        np.ones(N),
        gradient=lambda x: x - target,
        constraints=lambda x: x @ x - radius**2,
        jacobian=lambda x: 2 * x,
        hessian=lambda x, y: (1 + 2 * y[0]) * scipy.sparse.eye_array(N),
    )
    first = largepen.solve(problem)
    radius += 0.01
    moved = largepen.solve(problem, warm_start=first)
    assert moved.x == pytest.approx(radius * target / np.linalg.norm(target), abs=1e-7)
    assert moved.evaluations.hessian == moved.iterations - 1 <= 2
    in_other_units = largepen.solve(problem, warm_start=first, x_scale=2.0)
    assert in_other_units.evaluations.hessian == in_other_units.iterations


def test_a_problem_built_anew_shares_the_ordering_only_if_its_pattern_is_the_same(analyses):
    target = np.sin(np.arange(N))
    first = largepen.solve(tracking(target))
    assert largepen.solve(tracking(target + 0.01), warm_start=first).success
    assert len(analyses) == 1
    other = tracking(target, reach=2)
    first.y = first.y[:-1]
    assert_solved(other, largepen.solve(other, warm_start=first))
    assert len(analyses) == 2


def test_the_scaling_is_kept_until_the_objective_has_drifted_far(monkeypatch):
    scalings, start_at = [], Run.start_at
    monkeypatch.setattr(Run, "start_at", lambda run, x: scalings.append(1) or start_at(run, x))
    target = np.sin(np.arange(N)) - 2
    problem, result, counts = tracking(target), None, []
    for _ in range(5):
        result = largepen.solve(problem, warm_start=result)
        assert_solved(problem, result)
        counts.append(len(scalings))
        target *= 2.5
    assert counts == [1, 1, 1, 2, 2]


def test_a_result_carries_its_ordering_however_old_it_is_but_a_copy_does_not(analyses):
    target = np.sin(np.arange(N))
    problem = tracking(target)
    first, *_others = [largepen.solve(problem, max_iterations=1) for _ in range(12)]
    before = len(analyses)
    assert largepen.solve(problem, warm_start=first).success and len(analyses) == before
    for twin in (copy.copy(first), pickle.loads(pickle.dumps(first))):
        assert largepen.solve(problem, warm_start=twin).success
    assert len(analyses) == before + 2


def test_a_warm_step_far_from_its_bounds_needs_no_predictor(monkeypatch):
    target = 2 + np.sin(np.arange(N)) / 10
    problem = tracking(target)
    first, tolerances, solve = largepen.solve(problem), [], solver.DirectSolver.solve
    monkeypatch.setattr(
        solver.DirectSolver, "solve", lambda *given: tolerances.append(given[-1]) or solve(*given)
    )
    target += 0.02
    result = largepen.solve(problem, warm_start=first)
    assert result.x == pytest.approx(target, abs=1e-6)
    assert tolerances[0] < newton.PREDICTOR_TOLERANCE
