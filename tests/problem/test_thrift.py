"""Few calls of the user's functions, and an early end where no more can be had."""

import numpy as np
import pytest
import scipy.sparse
from planted import DERIVATIVES, SMALL, every_method, hs71, rosenbrock

import largepen
from largepen.driver.roughness import roughness_between
from largepen.linalg.space import Space
from largepen.methods.run import Run
from largepen.options import Options

TARGET = np.linspace(1, 2, 60)


def projection(constraints, **more):
    return largepen.Problem(
        lambda x: (x - TARGET) @ (x - TARGET),
        np.zeros(60),
        gradient=lambda x: 2 * (x - TARGET),
        hessian=lambda x, y: 2 * np.eye(60),
        constraints=constraints,
        lower=0,
        **more,
    )


def test_linear_constraints_are_differenced_once_and_without_the_objective():
    result = largepen.solve(projection(lambda x: [x.sum() - 30, x[::2].sum() - 10]))
    assert result.success and result.iterations >= 4
    assert result.evaluations.objective <= 2 * result.iterations + 8
    assert result.evaluations.constraints <= 3 * 60 + 4 * result.iterations + 20


@pytest.mark.parametrize("stateful", [None, True])
def test_constraints_that_read_the_objectives_state_still_get_it(stateful):
    state, ahead = {}, []

    def objective(x):
        state["x"] = x
        return (x[0] - 2) ** 2 + (x[1] - 2) ** 2

    def constraints(x):
        ahead.append(not np.array_equal(x, state["x"]))
        return state["x"] @ state["x"] - 2

    result = largepen.solve(
        largepen.Problem(objective, [1.0, 0.5], constraints=constraints, stateful=stateful)
    )
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-5)
    assert sum(ahead) == (stateful is None)


def test_a_small_problem_takes_about_one_gradient_a_step():
    exact, bare = hs71().without("hessian").solve(), hs71().without(*DERIVATIVES).solve()
    hs71().check(exact)
    hs71().check(bare)
    assert exact.evaluations.gradient <= 15 and bare.evaluations.objective <= 70


def test_slow_updates_give_way_to_differences():
    result = rosenbrock(np.tile([-12.0, 10], 3)).without("hessian").solve()
    assert result.success and any("from differences" in note for note in result.notes)


@pytest.mark.parametrize(("size", "x0"), [(1e-9, 3e-9), (1e9, 3e9), (1e9, 0.0), (1.0, 1e-12)])
def test_steps_follow_the_size_of_a_variable(size, x0):
    problem = largepen.Problem(lambda x: np.cosh(x[0] / size - 1) + (x[1] - 1) ** 2, [x0, 0.0])
    result = largepen.solve(problem)
    assert result.x == pytest.approx([size, 1], rel=1e-4)


def test_forward_differences_alone_make_no_success():
    """Their zero lies half a step from the minimum, where the true gradient is 1e-2."""
    result = largepen.solve(largepen.Problem(lambda x: 1e6 * (x[0] - 1) ** 2, [1.5]))
    assert result.success and abs(2e6 * (result.x[0] - 1)) <= 3e-6


def bowl(x):
    return 1 + np.sum((x - [1, 2]) ** 2)


@pytest.mark.parametrize(
    "noisy",
    [lambda x: bowl(x) + 1e-5 * np.sin(1e10 * (x[0] + 1.7 * x[1])), lambda x: np.round(bowl(x), 6)],
    ids=["ripple", "rounded"],
)
def test_noise_ends_the_solve_soon_and_near(noisy):
    result = largepen.solve(largepen.Problem(noisy, [4.0, 0.5]))
    assert result.x == pytest.approx([1, 2], abs=1e-2) and result.evaluations.objective < 2500
    assert result.status == "stalled" and "the objective is noisy" in result.message


@pytest.mark.parametrize("gradient", [None, lambda x: np.sign(x - [1, 2]) * [1, 3] + 0.2 * x])
def test_a_kink_is_named(gradient):
    problem = largepen.Problem(
        lambda x: np.abs(x - [1, 2]) @ [1, 3] + 0.1 * x @ x, [4.0, 0.5], gradient=gradient
    )
    result = largepen.solve(problem)
    assert result.x == pytest.approx([1, 2], abs=1e-3) and result.evaluations.objective < 5000
    assert result.status == "stalled" and "the objective has a kink" in result.message


def test_a_kink_in_a_constraint_is_named():
    problem = largepen.Problem(
        bowl,
        [0.1, 0.1],
        constraints=lambda x: np.abs(x).sum(),
        c_upper=0.5,
        constraint_names=["budget"],
    )
    result = largepen.solve(problem)
    assert result.x == pytest.approx([0, 0.5], abs=1e-3) and result.evaluations.objective < 5000
    assert result.status == "stalled" and "budget has a kink" in result.message


@every_method
@pytest.mark.parametrize("limit", [1, 9, 40])
def test_max_evaluations_is_never_passed(limit, options):
    calls = []
    case = SMALL.without(*DERIVATIVES).wrapped(
        lambda _, f: lambda x: calls.append(1) or f(x), ["objective"]
    )
    problem = case.problem()
    result = largepen.solve(problem, max_evaluations=limit, **options)
    assert result.status == "iteration_limit" and "max_evaluations" in result.message
    assert len(calls) == result.evaluations.objective <= limit


def test_rounding_in_one_of_many_rows_is_not_called_noise():
    """Some row is all but flat in any one direction, which makes its rounding look large."""
    x = 50 + np.random.default_rng(0).normal(0, 1e-6, 100_000)
    problem = largepen.Problem(
        np.sum,
        x,
        gradient=np.ones_like,
        constraints=lambda x: np.diff(x**2),
        jacobian=lambda x: scipy.sparse.diags_array(
            [-2 * x[:-1], 2 * x[1:]], offsets=[0, 1], shape=(len(x) - 1, len(x))
        ),
    )
    run = Run(problem, Options(), Space())
    assert roughness_between(run, x - 1, x + 1) is None
