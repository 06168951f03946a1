"""A quick verdict on an infeasible model, and the constraints that are to blame."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import largepen

INF = np.inf


def program(rows, c_lower, c_upper, lower=-INF, upper=INF, form=scipy.sparse.csr_array, **more):
    rows, n = np.array(rows, float), len(rows[0])
    return largepen.Problem(
        np.sum,
        np.zeros(n),
        gradient=np.ones_like,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: form(rows),
        hessian=lambda x, y: form(np.zeros((n, n))),
        lower=lower,
        upper=upper,
        c_lower=c_lower,
        c_upper=c_upper,
        **more,
    )


def random_program(seed, n=8, m=24):
    """Rows and bounds that each cut a random point off, and so leave nothing between them."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.5)
    low = rng.uniform(0.5, 2, m)
    high = np.where(rng.random(m) < 0.2, low, np.where(rng.random(m) < 0.5, low + 1, INF))
    lower, upper = (np.where(rng.random(n) < 0.6, side * 2.0, side * INF) for side in (-1, 1))
    return rows, low, high, lower, upper


def can_hold(data, rows, lower, upper):
    matrix, low, high, least, most = data
    every = np.arange(len(least))
    bounds = scipy.optimize.Bounds(
        np.where(np.isin(every, lower), least, -INF), np.where(np.isin(every, upper), most, INF)
    )
    kept = [scipy.optimize.LinearConstraint(matrix[i], low[i], high[i]) for i in rows]
    return scipy.optimize.milp(0 * every, constraints=kept, bounds=bounds).success


@pytest.mark.parametrize("method", ["auto", "bcl"])
@pytest.mark.parametrize("seed", range(8))
def test_the_conflict_cannot_hold_but_can_without_any_one_member(seed, method):
    data = random_program(seed)
    result = largepen.solve(program(*data), method=method)
    assert result.status == "infeasible" and result.conflict.irreducible
    members = result.conflict[:3]
    assert not can_hold(data, *members)
    for kind, indices in enumerate(members):
        for dropped in indices:
            rest = [
                [i for i in each if (k, i) != (kind, dropped)] for k, each in enumerate(members)
            ]
            assert can_hold(data, *rest)


@pytest.mark.parametrize("seed", range(4))
def test_linear_rows_are_settled_with_no_second_start(seed):
    result = largepen.solve(program(*random_program(seed, n=30, m=60)))
    assert result.status == "infeasible" and result.iterations <= 120
    assert {attempt.reason for attempt in result.attempts} <= {"start", "least violation"}


def test_the_message_names_rows_and_bounds(tmp_path):
    problem = program(
        [[1, 1, 0], [0, 1, 1], [1, 0, 1]],
        [10, -INF, -INF],
        [INF, 50, 50],
        lower=0,
        upper=[3, 4, INF],
        variable_names=["coal", "gas", "wind"],
        constraint_names=["demand", "north", "south"],
    )
    result = largepen.solve(problem)
    rows, lower, upper, irreducible = result.conflict
    assert (rows, lower, sorted(upper), irreducible) == ((0,), (), [0, 1], True)
    assert "constraint demand cannot hold with the bounds" in result.message
    assert "gas <= 4" in result.message and "coal <= 3" in result.message
    result.save(tmp_path / "saved")
    loaded = largepen.Result.load(tmp_path / "saved", problem)
    assert (loaded.conflict, loaded.attempts) == (result.conflict, result.attempts)


def test_a_solution_has_no_conflict():
    assert largepen.solve(program([[1, 1]], 1, 2, lower=0)).conflict is None


def test_a_conflict_is_found_from_products_for_fewer_than_the_solve_took(monkeypatch):
    from largepen.driver import verdict

    n, before, find = 300, [], verdict.find_conflict
    monkeypatch.setattr(
        verdict,
        "find_conflict",
        lambda run, at: before.append(run.evaluator.counts.jacobian_products) or find(run, at),
    )
    rows = np.diff(np.eye(n), axis=0)
    low, upper = np.full(n - 1, -5.0), np.full(n, 9.0)
    low[100:103], upper[103] = 1, 2
    problem = program(rows, low, INF, lower=0, upper=upper, form=aslinearoperator)
    result = largepen.solve(problem, preconditioner="diagonal")
    rows, lower, upper, irreducible = result.conflict
    assert (sorted(rows), lower, upper, irreducible) == ([100, 101, 102], (100,), (103,), True)
    assert result.evaluations.jacobian_products <= 2 * before[0]


def test_curved_rows_get_one_short_second_start_and_the_idle_ones_are_left_out():
    problem = largepen.Problem(
        lambda x: x[2] ** 2,
        [0.0, 0.5, 1.0],
        constraints=lambda x: [x[2] + x[0], x[0] ** 2 + x[1] ** 2],
        jacobian=lambda x: [[1, 0, 1], [2 * x[0], 2 * x[1], 0]],
        hessian=lambda x, y: np.diag([2 * y[1], 2 * y[1], 2]),
        lower=[2, -9, -9],
        c_upper=[10, 1],
    )
    result = largepen.solve(problem)
    assert result.status == "infeasible" and result.conflict[:3] == ((1,), (0,), ())
    *earlier, last = result.attempts
    assert (earlier[-1].reason, last.reason) == ("least violation", "second start")
    assert last.steps <= max(50, sum(attempt.steps for attempt in earlier)) + 1


def test_a_conflict_within_the_tolerance_is_no_verdict():
    """The l1 minimiser may put all of 1.5e-6 on one row, where half on each would pass."""
    sides = [1, 1 + 1.5e-6]
    assert largepen.solve(program([[1, 1], [1, 1]], sides, sides, lower=0)).status != "infeasible"
