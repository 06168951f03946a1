"""What `auto` picks, and how it hands over."""

import dataclasses
import itertools

import numpy as np
import pytest
from support import as_operators, assert_solved

import largepen
from largepen import Status, gallery
from largepen.driver import supervisor
from largepen.linalg.space import Space
from largepen.methods.barrier import loop as barrier
from largepen.methods.run import Run
from largepen.options import Options
from largepen.problem.model import Model


@pytest.mark.parametrize(
    ("disguise", "options", "method", "linear_solver"),
    [
        (lambda problem: problem, {}, "barrier", "ldl"),
        (lambda problem: problem, {"linear_solver": "cg"}, "bcl", "cg"),
        (as_operators, {}, "bcl", "cg"),
    ],
)
def test_the_choice_follows_what_the_problem_offers(disguise, options, method, linear_solver):
    problem = disguise(gallery.spins(n=100))
    result = largepen.solve(problem, **options)
    assert_solved(problem, result)
    assert (result.attempts[0].method, result.linear_solver) == (method, linear_solver)
    assert result.notes[0].startswith(f"method: {method} ")


def test_more_equations_than_unknowns_go_to_least_squares():
    t = np.linspace(0, 1, 5)
    problem = largepen.Problem(None, [1, 1], constraints=lambda x: x[0] * np.exp(x[1] * t) - 2**t)
    result = largepen.solve(problem)
    assert result.method == "bcl"
    np.testing.assert_allclose(result.x, [1, np.log(2)], atol=1e-5)


def test_a_stalled_method_hands_over_its_best_point(monkeypatch):
    problem, starts = gallery.spins(n=100), []

    steps = barrier._steps
    monkeypatch.setattr(barrier, "_steps", lambda path: itertools.islice(steps(path), 2))
    result = largepen.solve(problem, callback=starts.append)
    assert_solved(problem, result)
    assert "barrier ended stalled at step 2: bcl takes over" in result.notes
    assert [row.method for row in result.history[:4]] == ["barrier"] * 3 + ["bcl"]
    best = min(starts[:3], key=lambda step: max(step.violation, step.optimality))
    np.testing.assert_array_equal(starts[3].x, best.x)


def test_a_gain_in_feasibility_is_handed_over_whatever_the_multipliers(monkeypatch):
    problem, seen = gallery.spins(n=100), []
    steps = barrier._steps

    def one_long_step_to_wild_multipliers(path):
        for new in itertools.islice(steps(path), 8):
            path.jump(new)
        yield dataclasses.replace(new, y=new.y + 1e6)

    monkeypatch.setattr(barrier, "_steps", one_long_step_to_wild_multipliers)
    assert_solved(problem, largepen.solve(problem, callback=seen.append))
    assert [step.method for step in seen[:3]] == ["barrier", "barrier", "bcl"]
    assert seen[2].violation == seen[1].violation < seen[0].violation / 2


def test_a_slow_method_is_cut_short_and_the_patience_grows(monkeypatch):
    monkeypatch.setattr(supervisor, "FIRST_PATIENCE", 1)
    problem = gallery.rosenbrock(n=4)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    slow = [attempt.steps for attempt in result.attempts if attempt.ending == "too slow"]
    assert len(slow) >= 2 and slow[-1] > slow[0]


def test_a_higher_solution_does_not_replace_one_that_only_rounding_spoils(monkeypatch):
    """The slope jumps by 1e-4 between neighbouring floats, and is zero at none of them."""
    problem = largepen.Problem(
        lambda x: min((1e12 * x[0] - 1) ** 2 / 2, 50.0),
        [3e-12],
        gradient=lambda x: 1e12 * (1e12 * x - 1 + 5e-17) * (x < 11e-12),
        hessian=lambda x, y: [[1e24]],
    )
    attempts, attempt = [], supervisor.run_method

    def the_third_strays_to_the_plateau(method, run, point, y):
        attempts.append(method)
        return attempt(method, run, run.start_at(20 + point.x) if attempts[2:] else point, y)

    monkeypatch.setattr(supervisor, "run_method", the_third_strays_to_the_plateau)
    result = largepen.solve(problem, x_scale=1e-12)
    assert result.status is Status.STALLED and "from rounding" in result.message
    assert len(attempts) == 3 and result.x == pytest.approx(1e-12, rel=1e-9, abs=0)


def test_a_flat_spot_is_no_solution_once_the_iterates_are_far_below_it():
    problem = largepen.Problem(lambda x: x[0] ** 3 + 5e-7 * x[0], [0.0], lower=-2)
    run = Run(problem, Options(), Space())
    model, no_rows = Model(run.derivatives, 512.0, np.zeros(0)), np.zeros(0)
    verdicts = []
    for x in (0.0, -0.01, -1.0):
        run.record(model.evaluate(np.array([x])), no_rows, 1.0)
        verdicts.append(run.at_round_off())
    assert verdicts == [True, True, False] and run.best.x == 0


def test_a_huge_scale_at_a_flat_start_does_not_make_an_ordinary_value_a_plunge():
    run = Run(largepen.Problem(lambda x: -(x[0] ** 30), [0.1]), Options(), Space())
    for x, scale in ((0.1, 2.0**80), (1.0, 1.0), (2.0, 2.0**-40)):
        run.record(
            Model(run.derivatives, scale, np.zeros(0)).evaluate(np.array([x])), np.zeros(0), 1
        )
    assert run.has_plunged(-1e8) and not run.has_plunged(-1e10)


def test_infeasibility_is_confirmed_from_the_start():
    problem = largepen.Problem(lambda x: x[0], [3, 1], constraints=lambda x: x @ x + 1)
    result = largepen.solve(problem)
    assert result.status is Status.INFEASIBLE
    assert result.violation == pytest.approx(1, abs=1e-4)
    assert [attempt.reason for attempt in result.attempts[-2:]] == [
        "least violation",
        "second start",
    ]


def test_a_wrong_gradient_ends_without_success():
    problem = largepen.Problem(lambda x: x @ x, [1, 2], gradient=lambda x: [1, 1] - x * 0)
    result = largepen.solve(problem)
    assert result.status is Status.STALLED
    assert "check_derivatives" in result.message
