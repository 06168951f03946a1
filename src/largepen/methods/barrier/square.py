"""Newton's method for as many equations as unknowns, whose root leaves nothing to minimise.

Its directions do not depend on the scale of the rows or the variables, and need no barrier and no
regularisation. So a start that is nearly a solution stays one.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import cast

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver, NotConvex, SolverUnfit
from largepen.linalg.matrices import SparseMatrix
from largepen.methods.barrier.homotopy import follow_homotopy
from largepen.methods.barrier.inverse import Inverse
from largepen.methods.barrier.line_search import FRACTIONS
from largepen.methods.barrier.newton_phase import SHORT_STEP
from largepen.methods.barrier.path import POLISH_PATIENCE
from largepen.methods.linear_solvers import direct_solver, multigrid_split
from largepen.methods.penalties import MAX_PENALTY
from largepen.methods.run import Run
from largepen.problem.box import pushed_inside
from largepen.problem.model import Point
from largepen.problem.names import variables_listed
from largepen.stalling import HALF, Stall
from largepen.trust_region.radius import GOOD_RATIO

IDLE_STEPS = 10  # that may fail to cut the residual
LEAST_REACH = 1e-3  # a step that the bounds would cut shorter than this is bent along them


def is_square(run: Run, point: Point) -> bool:
    """Whether the rows are equations, one for each free variable, and J may be factorised."""
    model, options = point.model, run.options
    if run.space.distributed or options.linear_solver == "cg" or options.penalty is not None:
        return False
    square = 0 < model.m == np.count_nonzero(~model.fixed)
    square = square and np.array_equal(model.c_lower, model.c_upper)
    stored = square and isinstance(point.jacobian, SparseMatrix)
    return stored and multigrid_split(run, point, stored=True) is None


def find_root(run: Run, point: Point) -> bool:
    """Take damped Newton steps, or else follow the homotopy. Say whether either succeeded."""
    model = point.model
    solver = direct_solver(run, point, SparseMatrix.zero(model.n, model.n))
    if solver is None:
        return False
    if (push := run.options.bound_push) is not None:
        inside = model.evaluate(pushed_inside(point.x, model.lower, model.upper, push))
        point = inside if inside.smooth else point
    if _converges(run, solver, point):
        return True
    nearby = follow_homotopy(run, solver, point)
    return nearby is not None and _converges(run, solver, nearby)


def _converges(run: Run, solver: AugmentedSolver, point: Point) -> bool:
    """A small residual does not end the steps: the next must be small beside each variable too."""
    model, tol = point.model, run.options.tol
    progress, polish = Stall(IDLE_STEPS), Stall(POLISH_PATIENCE, HALF)
    largest = change = errors = np.zeros(model.n)
    solved = False
    for here, y, step in _newton_steps(solver, point):
        passed = run.record(here, y, MAX_PENALTY)
        solved |= passed
        # A variable whose root is zero has no size but the one that it came from.
        largest = np.maximum(largest, np.abs(here.x))
        tiny = tol * np.where(largest > 0, largest, 1.0)
        change, before = np.abs(model.project(here.x + step) - here.x), change
        errors = change / (np.abs(here.x) + tiny)
        if passed and errors.max() <= tol:
            break
        # On the way down to a small root the steps shrink, but no faster than their variable.
        j = errors.argmax()
        falling = tiny[j] < change[j] < GOOD_RATIO * before[j]
        if solved and polish.observe(errors[j], falling):
            break
        if not solved and progress.observe(max(_residual(here), tol)):
            break
    if solved and (loose := errors > np.sqrt(tol)).any():
        names = variables_listed(run.problem, run.space, loose)
        run.note(f"the equations hold, but determine {names} only roughly")
    return solved


def _newton_steps(solver: AugmentedSolver, point: Point) -> Iterator[tuple[Point, Vector, Vector]]:
    """Each point with its y and a Newton step from it, until J is singular or no step helps.

    Without an objective y is zero, and the last factors serve to judge the point.
    """
    following: Vector | None = None
    with suppress(NotConvex, SolverUnfit):
        while True:
            if early := following is not None and not point.gradient.any():
                yield point, np.zeros(len(point.c)), cast(Vector, following)
            inverse = Inverse(solver, point)
            step = inverse.step(point.excess)
            if not early:
                yield point, inverse.multipliers(point.gradient), step
            if (found := _damped(inverse, step)) is None:
                return
            point, following = found


def _damped(inverse: Inverse, step: Vector) -> tuple[Point, Vector] | None:
    """The next point, and the step from it by the same factors.

    A point is taken if that step is shorter, which is Deuflhard's test, or the residual smaller.
    """
    point = inverse.point
    size, residual = np.linalg.norm(step / inverse.sizes), _residual(point)
    length = first = _first_length(point, step)
    while length >= SHORT_STEP * first:
        trial = point.model.evaluate(_within_bounds(point, length * step))
        if trial.finite:
            following = inverse.step(trial.excess)
            shorter = np.linalg.norm(following / inverse.sizes) < size
            if (shorter or _residual(trial) < residual) and trial.smooth:
                return trial, following
        length /= 2
    return None


def _residual(point: Point) -> float:
    return float(np.abs(point.excess).sum())


def _first_length(point: Point, step: Vector) -> float:
    """As far as the first bound, unless that would jam the step."""
    x = point.x + step
    inside = point.model.project(x)
    reach = ((inside - point.x) / step)[inside != x].min(initial=1.0)
    return float(reach) if LEAST_REACH < reach < FRACTIONS[0] else 1.0


def _within_bounds(point: Point, step: Vector) -> Vector:
    """A variable that would cross a bound stops short of it, by no more than it would cross."""
    x = point.x + step
    bound = point.model.project(x)
    gap = point.x - bound
    return bound + np.sign(gap) * np.minimum(np.abs(x - bound), (1 - FRACTIONS[0]) * np.abs(gap))
