"""Each row of the supervisor's table fires on a problem that ends worse without it."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support import as_operators

import largepen
from largepen import gallery
from largepen.driver import rules, supervisor
from largepen.halt import Halt, Status
from largepen.methods import linear_solvers

CASES = {}


def row(name):
    """A case takes `monkeypatch`, and returns a problem, options and a test of a good result."""
    return lambda case: CASES.setdefault(name, case)


def solved(result):
    return result.success


def near(x, rel=1e-4):
    return lambda result: result.success and result.x == pytest.approx(x, rel=rel, abs=0)


def rosenbrock(x0, scale=1.0, **given):
    functions = {
        "gradient": lambda x: scale * scipy.optimize.rosen_der(x),
        "hessian": lambda x, y: scale * scipy.optimize.rosen_hess(x),
    }
    return largepen.Problem(lambda x: scale * scipy.optimize.rosen(x), x0, **functions | given)


def sabotage(monkeypatch, fails, status=Status.STALLED, steps=4):
    """End a method with that status after a few steps, wherever ``fails(name, run, point)``."""
    run_method = supervisor.run_method

    def broken(name, run, point, y):
        last = run.iterations + steps

        def stop(run):
            if run.iterations >= last:
                raise Halt(status)

        run.observers += (added := [stop] * bool(fails(name, run, point)))
        try:
            return run_method(name, run, point, y)
        finally:
            run.observers = [each for each in run.observers if each not in added]

    monkeypatch.setattr(supervisor, "run_method", broken)


def far_circle():
    return largepen.Problem(
        lambda x: x[0] + x[1],
        [300.0, -100.0],
        gradient=np.ones_like,
        constraints=lambda x: x @ x - 2,
        jacobian=lambda x: 2 * x,
        hessian=lambda x, y: 2 * y[0] * np.eye(2),
    )


def scattered_program(curvature, x0, monkeypatch):
    """A quadratic in a box, whose couplings fill the factors. Here each flop counts for much."""
    monkeypatch.setattr(linear_solvers, "FLOPS_PER_PRODUCT_ENTRY", 0.1)
    n = len(x0)
    couplings = scipy.sparse.random_array((n, n), density=3 / n, rng=np.random.default_rng(0))
    hessian = scipy.sparse.csr_array(couplings + couplings.T + scipy.sparse.diags_array(curvature))
    return largepen.Problem(
        lambda x: x @ (hessian @ x) / 2,
        x0,
        gradient=lambda x: hessian @ x,
        hessian=lambda x, y: hessian,
        lower=-1,
        upper=1,
    )


@row("expensive factors")
def a_program_that_cg_solves_in_a_few_steps(monkeypatch):
    problem = scattered_program(np.tile([-20.0, 20], 200), np.full(400, 0.5), monkeypatch)
    return problem, {}, lambda result: result.success and result.factorizations == 0


@row("factors after all")
def a_saddle_point_at_which_projected_gradients_stop(monkeypatch):
    problem = scattered_program(np.tile([-20.0, 20], 200), np.zeros(400), monkeypatch)
    problem.lower[1] = -0.5  # so that the barrier has a step to take
    return problem, {}, lambda result: result.success and result.fun < -1000


@row("operators modelled")
def an_obstacle_problem_known_by_products(monkeypatch):
    problem = as_operators(gallery.load("control2d", k=24))
    return problem, {}, lambda result: result.success and result.method == "barrier"


@row("poor scaling")
def units_that_came_with_a_warm_start_and_do_not_fit(monkeypatch):
    problem = rosenbrock(np.full(20, -1.2))
    start = largepen.solve(problem, max_iterations=0)
    start.x_scale = 2.0 ** np.tile([-20, 20], 10)
    options = {"method": "bcl", "linear_solver": "cg", "preconditioner": "none"}
    options["max_iterations"] = 300
    return problem, options | {"warm_start": start}, solved


@row("Newton steps")
def quasi_newton_steps_that_reach_no_feasible_point(monkeypatch):
    n = 400
    mixing = np.random.default_rng(0).normal(size=(n, n)) / n + np.eye(n)
    problem = largepen.Problem(
        lambda x: np.sum((mixing @ x) ** 2),
        np.zeros(n),
        gradient=lambda x: 2 * mixing.T @ (mixing @ x),
        constraints=lambda x: x.sum() - 1,
        jacobian=np.ones_like,
    )
    sabotage(monkeypatch, lambda name, *_: name == "lbfgs", steps=0)
    return problem, {}, solved


@row("start at an edge")
def powers_of_variables_left_at_zero(monkeypatch):
    problem = largepen.Problem(
        np.sum,
        np.zeros(30),
        gradient=np.ones_like,
        constraints=lambda x: x**1.5,
        jacobian=lambda x: np.diag(1.5 * x**0.5),
        hessian=lambda x, y: np.diag(0.75 * y * x**-0.5),
        c_lower=np.ones(30),
    )
    return problem, {}, near(np.ones(30))


@row("least violation")
def a_wrong_verdict_of_infeasibility(monkeypatch):
    def is_far(name, run, point):
        return name != "elastic" and point.x @ point.x > 3

    sabotage(monkeypatch, is_far, Status.INFEASIBLE, steps=0)
    return far_circle(), {}, solved


@row("second start")
def a_first_path_into_a_local_minimum_of_the_violation(monkeypatch):
    problem = largepen.Problem(
        None, [2.8], constraints=lambda x: (1 + x**2) * (1 - 3 * np.exp(-4 * (x - 3) ** 2))
    )
    run_method = supervisor.run_method

    def strays(name, run, point, y):
        if run.history:
            return run_method(name, run, point, y)
        run.record(point.model.evaluate(np.array([1e-3])), np.zeros(1), 1.0)
        return Status.INFEASIBLE

    monkeypatch.setattr(supervisor, "run_method", strays)
    return problem, {}, solved


@row("handover")
def a_barrier_that_stalls_near_the_solution(monkeypatch):
    sabotage(monkeypatch, lambda name, *_: name == "barrier", steps=15)
    return rosenbrock([-1.2, 1]), {}, lambda result: result.attempts[-1].steps < 15


@row("fresh start")
def a_path_into_a_dead_end(monkeypatch):
    sabotage(monkeypatch, lambda name, *_: name != "exact-penalty", steps=0)
    return far_circle(), {}, solved


@row("more patience")
def steps_that_gain_nothing_for_a_while(monkeypatch):
    run_method = supervisor.run_method

    def dawdles(name, run, point, y):
        for _ in range(10):
            run.record(point, np.zeros(0), 1.0)
        return run_method(name, run, point, y)

    monkeypatch.setattr(supervisor, "run_method", dawdles)
    monkeypatch.setattr(supervisor, "FIRST_PATIENCE", 2)
    return rosenbrock([-1.2, 1]), {}, solved


@row("kink or noise")
def a_sum_of_absolute_values(monkeypatch):
    problem = largepen.Problem(
        lambda x: np.abs(x - [1, 2]) @ [1, 3] + 0.1 * x @ x,
        [4.0, 0.5],
        gradient=lambda x: np.sign(x - [1, 2]) * [1, 3] + 0.2 * x,
    )
    return problem, {}, lambda result: result.x == pytest.approx([1, 2], abs=1e-4)


@row("slow updates")
def a_long_valley_without_a_hessian(monkeypatch):
    problem = rosenbrock(np.tile([-12.0, 10], 3), hessian=None)
    sabotage(monkeypatch, lambda name, run, _: run.derivatives.hessian_kind != "differences")
    return problem, {}, solved


@row("finer differences")
def a_stall_for_want_of_accurate_differences(monkeypatch):
    def is_coarse(name, run, point):
        return run.evaluator.differences.accuracy.name != "FOURTH_ORDER"

    sabotage(monkeypatch, is_coarse, steps=0)
    return rosenbrock([-1.2, 1], gradient=None), {}, solved


@row("scaling after a stall")
def a_stall_in_units_that_do_not_fit(monkeypatch):
    problem = rosenbrock(np.full(6, -1.2))
    start = largepen.solve(problem, max_iterations=0)
    start.x_scale = 2.0 ** np.tile([-20, 20], 3)
    sabotage(monkeypatch, lambda name, run, _: run.derivatives.units.max() > 1e4, steps=0)
    return problem, {"method": "bcl", "warm_start": start}, solved


@row("not confirmed")
def a_zero_of_forward_differences(monkeypatch):
    """It lies half a step from the minimum, where the true slope is 1e-4."""
    # Or else rounding decides whether a last short step makes the differences central in time.
    monkeypatch.setattr("largepen.problem.first_differences.SHORT_MOVE", 0.0)
    problem = largepen.Problem(lambda x: 1e4 * (x[0] - 1) ** 2, [1.5])
    return problem, {}, near([1], rel=1e-10)


@row("flatter at the solution")
def a_tiny_objective_that_is_steep_at_the_start(monkeypatch):
    return rosenbrock([-120, 100], scale=1e-8), {"method": "bcl", "x_scale": 1}, near([1, 1])


def gibbs(costs, weight=1.0):
    costs = np.array(costs, float)
    problem = largepen.Problem(
        lambda p: p @ (np.log(p) + costs),
        np.full(len(costs), 1 / len(costs)),
        gradient=lambda p: np.log(p) + costs + 1,
        constraints=lambda p: weight * (p.sum() - 1),
        jacobian=lambda p: np.full(len(p), weight),
        hessian=lambda p, y: np.diag(1 / p),
        lower=1e-100,
    )
    return problem, near(np.exp(-costs) / np.exp(-costs).sum(), rel=1e-2)


@row("tiny variables")
def probabilities_far_below_the_tolerance(monkeypatch):
    problem, is_right = gibbs([0, 1, 30, 60, 120])
    return problem, {}, is_right


@row("finer tolerance")
def a_tiny_probability_that_the_others_feel(monkeypatch):
    problem, is_right = gibbs([0, 1, 30], weight=1e4)
    return problem, {}, is_right


@row("inaccurate variables")
def a_variable_whose_slope_is_tiny_in_its_units(monkeypatch):
    weights, centre = np.append(np.ones(7), 1e-10), np.append(np.ones(7), 1e3)
    problem = largepen.Problem(
        lambda x: weights @ (x - centre) ** 2,
        2 * centre,
        gradient=lambda x: 2 * weights * (x - centre),
    )
    return problem, {}, near(centre)


@pytest.mark.parametrize("name", [rule.name for rule in rules.RULES])
def test_a_row_fires_and_is_needed(name, monkeypatch):
    problem, options, is_good = CASES[name](monkeypatch)
    result = largepen.solve(problem, **options)
    assert name in [attempt.reason for attempt in result.attempts] and is_good(result), (
        result.attempts
    )
    assert sum(attempt.steps for attempt in result.attempts) == result.iterations
    monkeypatch.setattr(rules, "RULES", [rule for rule in rules.RULES if rule.name != name])
    without = largepen.solve(problem, **options)
    assert not is_good(without), without.attempts


@pytest.mark.parametrize("name", CASES)
def test_one_attempt_is_all_that_a_limit_of_one_allows(name, monkeypatch):
    problem, options, _ = CASES[name](monkeypatch)
    result = largepen.solve(problem, **options | {"max_attempts": 1, "max_iterations": 100})
    assert [attempt.reason for attempt in result.attempts] == ["start"]


def test_the_manual_lists_the_rows_in_order():
    page = (Path(__file__).parents[2] / "docs" / "attempts.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([A-Za-z ]+)` \|.*\| (\d+) \|$", page, re.MULTILINE)
    assert listed == [(rule.name, str(rule.most)) for rule in rules.RULES]


def test_a_fresh_start_returns_to_the_first_units(monkeypatch):
    problem, seen = rosenbrock(np.full(20, -1.2)), []
    start = largepen.solve(problem, max_iterations=0)
    start.x_scale = 2.0 ** np.tile([-20, 20], 10)

    def fails(name, run, point):
        seen.append(run.derivatives.units)
        return len(seen) > 1

    sabotage(monkeypatch, fails, steps=0)
    result = largepen.solve(problem, warm_start=start, linear_solver="cg", preconditioner="none")
    units = {attempt.reason: each for attempt, each in zip(result.attempts, seen, strict=True)}
    assert units["fresh start"] is start.x_scale and units["poor scaling"] is not start.x_scale


def test_a_slow_descent_is_handed_on_and_not_started_again(monkeypatch):
    monkeypatch.setattr(supervisor, "FIRST_PATIENCE", 2)
    result = largepen.solve(rosenbrock([-12, 10]))
    assert result.success and {a.reason for a in result.attempts[1:]} == {"handover"}
    assert len(result.attempts) > 2


@pytest.mark.parametrize(
    "path",
    [[(0.0, 1.0), (0.0, 1e4), (0.0, 1e8)], [(0.0, 0.0), (3.0, 0.0), (2.0, 0.0)]],
    ids=["least error", "lowest feasible"],
)
def test_a_limit_returns_the_best_point_and_not_the_latest(path, monkeypatch):
    def wanders(name, run, point, y):
        for x in path:
            run.record(point.model.evaluate(np.array(x)), np.zeros(1), 1.0)

    monkeypatch.setattr(supervisor, "run_method", wanders)
    problem = largepen.Problem(lambda x: np.tanh(x[0]), [0.0, 1.0], constraints=lambda x: x[1])
    result = largepen.solve(problem, max_iterations=2)
    assert result.status == "iteration_limit" and tuple(result.x) == path[0]


def test_a_stationary_point_that_slow_steps_pass_far_above_the_start_is_no_solution(monkeypatch):
    def wanders(name, run, point, y):
        for x in (0.1, np.pi, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0):
            run.record(point.model.evaluate(np.array([x])), np.zeros(0), 1.0)
        return Status.STALLED

    monkeypatch.setattr(supervisor, "run_method", wanders)
    monkeypatch.setattr(supervisor, "FIRST_PATIENCE", 2)
    problem = largepen.Problem(lambda x: -np.cos(x[0]), [0.1], gradient=np.sin)
    result = largepen.solve(problem, max_iterations=8)
    assert result.attempts[0].ending == "too slow"
    assert len(result.attempts) > 1 and not result.success
