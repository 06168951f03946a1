"""Every way in which a solve can end, for every method."""

import time

import numpy as np
import pytest
from planted import (
    BIG,
    DERIVATIVES,
    LARGE,
    SMALL,
    beyond_round_off,
    circle,
    every_form,
    every_method,
    every_solver,
    quadratic,
    written,
)
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator
from support import kkt_error

import largepen

INF, ONES = np.inf, np.ones(LARGE)
APART = {"c_lower": [2, -INF], "c_upper": [INF, 1]}
INFEASIBLE = {
    "parallel-equalities": quadratic(
        [], [], 1, [0, 0], [[1, 1], [1, 1]], x0=[3, 0], c_lower=[1, 2], c_upper=[1, 2]
    ),
    "inequalities": quadratic([], [], 1, [0, 0], [[1, 1], [1, 1]], x0=[3, 0], **APART),
    "negative-square": circle().changed(c_lower=-1, c_upper=-1),
    "bounds": circle().changed(lower=2),
    "all-fixed": circle().changed(lower=2, upper=2),
    "constant-row": quadratic([], [], 1, [0, 0], [[0, 0]], x0=[3, 0], c_lower=1),
    "no-objective": circle().changed(lower=2).without("objective", "gradient"),
}
UNBOUNDED = {
    "slope": quadratic([], [], 0, [1, -1], x0=[0, 0]),
    "concave": quadratic([], [], [-1, 1], [0, 0], x0=[1, 1], lower=0),
    "along-an-equality": quadratic([], [], 0, [-1, -1], [[1, -1]], x0=[1, 0]),
    "within-an-inequality": quadratic([], [], [0, 1], [-1, 0], [[1, 1]], x0=[0, 0], c_lower=1),
}
HOPELESS = {
    f"{status}-{name}": (status, case)
    for status, cases in (("infeasible", INFEASIBLE), ("unbounded", UNBOUNDED))
    for name, case in cases.items()
}
every_hopeless_case = pytest.mark.parametrize(("status", "case"), HOPELESS.values(), ids=HOPELESS)
PATIENCE = 1000  # iterations


@every_solver
@every_hopeless_case
def test_a_problem_with_no_solution(status, case, options):
    result = case.solve(max_iterations=PATIENCE, **options)
    assert result.status == status and not result.success
    if status == "infeasible":
        assert result.violation >= 0.49 and "c[" in result.message
    else:
        assert result.fun < -1e9


@every_method
@pytest.mark.parametrize(
    ("status", "case"),
    [
        ("infeasible", INFEASIBLE["negative-square"].without(*DERIVATIVES)),
        ("unbounded", UNBOUNDED["along-an-equality"].without(*DERIVATIVES)),
        ("infeasible", INFEASIBLE["inequalities"].scaled(1e8, 1e8)),
        ("unbounded", UNBOUNDED["slope"].scaled(1e-8)),
        ("infeasible", quadratic([], [], 1, ONES, [ONES, ONES], x0=ONES, **APART).operators()),
        ("unbounded", quadratic([], [], 0, np.arange(LARGE), [ONES], x0=ONES).operators()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_solution_in_other_forms(status, case, options):
    assert case.solve(max_iterations=PATIENCE, **options).status == status


@every_method
def test_a_wrong_gradient_stalls(options):
    case = written([], objective=lambda x: x @ x, gradient=lambda x: -np.ones(2), x0=[1, 1])
    result = case.solve(max_iterations=PATIENCE, **options)
    assert result.status == "stalled" and "check_derivatives" in result.message


@every_method
def test_a_tolerance_below_round_off_stalls_at_the_solution(options):
    result = beyond_round_off().solve(tol=1e-30, max_iterations=PATIENCE, **options)
    assert result.status == "stalled" and result.x == pytest.approx(SMALL.x, abs=1e-7)


@every_method
@pytest.mark.parametrize("limit", [0, 1, 2])
def test_iteration_limit(limit, options):
    result = SMALL.solve(max_iterations=limit, **options)
    assert result.status == "iteration_limit" and result.iterations == limit
    error = kkt_error(SMALL.problem(), result.x, result.y)
    assert max(result.violation, result.optimality) == pytest.approx(error)
    SMALL.check(SMALL.solve(warm_start=result, **options))


@every_method
@every_form
def test_ctrl_c_returns_a_point(case, options):
    seen = []

    def interrupting(_, function):
        def call(x):
            if len(seen) == 2:
                raise KeyboardInterrupt
            return function(x)

        return call

    result = case.wrapped(interrupting, ["objective"]).solve(callback=seen.append, **options)
    assert result.status == "interrupted"
    assert any(np.array_equal(result.x, progress.x) for progress in seen)


@pytest.fixture
def clock(monkeypatch):
    """Time stands still, except as the test moves it."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    return now


@every_method
def test_the_time_limit_holds_inside_cg(clock, options):
    """Each product takes a second, and a Newton step needs hundreds."""
    curvature, limit = np.logspace(0, 8, 500), 40

    def times_hessian(v):  # dense, so that no diagonal preconditioner helps
        return idct(curvature * dct(v.ravel(), norm="ortho"), norm="ortho")

    def product(v):
        clock[0] += 1
        return times_hessian(v)

    problem = largepen.Problem(
        lambda x: x @ times_hessian(x) / 2,
        np.random.default_rng(0).normal(size=500),
        gradient=times_hessian,
        constraints=lambda x: x[0] - x[1],
        jacobian=lambda x: np.eye(2, 500)[0] - np.eye(2, 500)[1],
        hessian=lambda x, y: LinearOperator((500, 500), product, dtype=float),
    )
    result = largepen.solve(problem, time_limit=limit, preconditioner="none", **options)
    assert result.status == "time_limit" and clock[0] == limit + 1


@every_method
def test_the_time_limit_holds_inside_cg_on_stored_matrices(monkeypatch, options):
    """No callback runs inside CG here, so each look at the clock takes a second."""
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(ticks)))
    case = quadratic([], [], np.logspace(0, 8, 500), np.ones(500), x0=np.zeros(500)).sparse()
    result = case.solve(time_limit=40, linear_solver="cg", preconditioner="none", **options)
    assert result.status == "time_limit" and result.cg_iterations <= 40


@every_method
def test_the_time_limit_holds_inside_differences(clock, options):
    def slow(value):
        clock[0] += 1
        return value

    result = BIG.without(*DERIVATIVES).converted(slow, ["objective"]).solve(time_limit=9, **options)
    assert result.status == "time_limit" and clock[0] == 10
    assert np.isfinite(result.x).all()


@every_method
def test_no_time_at_all(options):
    assert SMALL.solve(time_limit=0, **options).status == "time_limit"


@pytest.mark.parametrize("moved", ["constraints", "jacobian"])
def test_success_rests_on_new_calls_at_the_answer(moved):
    """The model drifts just after its solution is recorded."""
    drift = {"constraints": 0.0, "jacobian": 0.0}
    problem = largepen.Problem(
        np.sum,
        [-2.0, -1.0],
        gradient=np.ones_like,
        constraints=lambda x: x @ x - 2 + drift["constraints"],
        jacobian=lambda x: 2 * x + [drift["jacobian"], 0.0],
        hessian=lambda x, y: 2 * y[0] * np.eye(2),
    )
    steady = largepen.solve(problem)

    def move(progress):
        drift[moved] = 1e-3 * (progress.iteration >= steady.iterations)

    result = largepen.solve(problem, callback=move)
    assert steady.success and result.status == "stalled"
    assert max(result.violation, result.optimality) > 1e-4
