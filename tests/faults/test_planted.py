"""Seeded random problems with a known solution, solved from cold and from warm starts."""

import functools

import numpy as np
import pytest
from planted import (
    BIG,
    METHODS,
    SMALL,
    every_form,
    every_method,
    every_solver,
    hs71,
    planted,
)
from support import assert_solved

import largepen

ALREADY = "the warm start is already a solution"


def random_case(seed):
    rng = np.random.default_rng([seed, 1])
    n = int(rng.integers(1, 30))
    return planted(seed, n, int(rng.integers(0, n // 2 + 1)))


def check_solution(case, result):
    problem, x = case.problem(), result.x
    case.check(result)
    assert_solved(problem, result)
    assert result.y == pytest.approx(case.y, abs=1e-4)
    assert result.fun == problem.objective(x)
    assert np.abs(problem.gradient(x) + problem.jacobian(x).T @ result.y + result.z).max() < 1e-5


@every_solver
def test_the_planted_solution_is_found(options):
    for seed in range(10):
        case = random_case(seed)
        check_solution(case, case.solve(**options))


@every_solver
def test_a_large_planted_solution_is_found(options):
    case = planted(2, 150, 60)
    form = case.operators() if options["linear_solver"] == "cg" else case.sparse()
    check_solution(case, form.solve(**options))


@pytest.mark.parametrize("case", [SMALL, BIG.operators()], ids=["arrays", "operators"])
def test_a_warm_start_from_the_same_problems_solution_runs_no_method(case):
    earlier = case.solve(method="bcl")
    again = case.solve(warm_start=earlier, method="barrier")
    case.check(again)
    assert (again.iterations, again.method) == (0, "bcl") and ALREADY in again.notes


def check_warm_start(case, earlier, options):
    """A constant is added to f, lest the solve see the same problem and call no method."""
    again = case.converted(lambda f: f + earlier.fun, ["objective"]).solve(
        warm_start=earlier, **options
    )
    case.check(again)
    assert ALREADY not in again.notes and options["method"] in ("auto", again.method)
    assert again.iterations <= 1, earlier.method


@every_method
@every_form
def test_a_warm_start_from_a_solution_takes_at_most_one_iteration(case, options):
    """The first solve is the more accurate, so that its answer is not at the edge of the test."""
    for first in {"auto", options["method"]}:
        check_warm_start(case, case.solve(method=first, tol=1e-7), options)


@functools.cache
def solutions_by_differences(objective, row):
    case = hs71().scaled(objective, [1, row]).without("gradient")
    return [case.solve(method=method, tol=1e-7) for method in METHODS]


@every_method
@pytest.mark.parametrize(("objective", "row"), [(1, 1), (1e-8, 1e5), (1e8, 1e-8)])
def test_so_does_one_from_another_form_of_the_problem(objective, row, options):
    for earlier in solutions_by_differences(objective, row):
        check_warm_start(hs71().scaled(objective, [1, row]), earlier, options)


@every_solver
def test_so_does_a_start_from_the_exact_x_and_y(options):
    for case in SMALL, hs71():
        result = case.changed(x0=case.x).solve(y0=case.y, **options)
        case.check(result)
        assert result.iterations <= 1


@every_method
@pytest.mark.parametrize("case", [SMALL, hs71(), BIG.operators()], ids=["small", "hs71", "large"])
def test_a_warm_start_from_a_nearby_problem_saves_steps(case, options):
    shifted = {side: case.given[side] + 1e-3 for side in ("c_lower", "c_upper")}
    nearby = case.changed(**shifted).problem()
    cold = largepen.solve(nearby, **options)
    warm = largepen.solve(nearby, warm_start=case.solve(**options), **options)
    assert_solved(nearby, warm)
    assert warm.x == pytest.approx(cold.x, abs=1e-5) and warm.iterations < cold.iterations


@every_method
def test_a_warm_start_is_no_excuse_to_stop_on_another_flat_problem(options):
    free = dict.fromkeys(["constraints", "jacobian", "hessian", "c_lower", "c_upper"])
    first, second = (
        planted(seed, 1, 0).scaled(1e-8).changed(**free, x0=[0.0]) for seed in range(2)
    )
    second.check(second.solve(warm_start=first.solve(**options), **options))


@every_method
def test_a_warm_start_with_a_smaller_tol_goes_on(options):
    result = SMALL.solve(warm_start=SMALL.solve(tol=1e-2, **options), tol=1e-9, **options)
    SMALL.check(result, 1e-8)
