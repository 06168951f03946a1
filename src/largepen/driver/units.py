"""Choose the units of the variables: the user's `x_scale`, or Curtis and Reid's if they are needed.

Units that a modeller chose usually serve better than computed ones, so they are kept unless the two
disagree by far.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.driver.memory import first_point
from largepen.driver.survey import may_be_a_simulation, surveyed_start
from largepen.methods.barrier.square import is_square
from largepen.methods.pde_structure import split_of
from largepen.methods.run import Run
from largepen.options import Options
from largepen.problem.box import NEARBY, pushed_inside
from largepen.problem.conversion import as_vector
from largepen.problem.model import Point
from largepen.problem.problem import Problem
from largepen.problem.scaling import nearest_power_of_two
from largepen.problem.units import Evidence

DISAGREEMENT = 4.0  # bits: new units must remove this much of the mean misfit,
EXPLAINED = 0.4  # and this share of it
FINE_GRID = 1000  # variables; powers of a mesh width, which do no harm, may then double the misfit
LARGEST_X = 1e4  # in new units
REFINEMENTS = 3  # passes after the first, each with what the units so far let a nearby point show


def given_units(problem: Problem, options: Options) -> Vector | None:
    """The powers of two nearest to `x_scale`, or to the factors that came with the problem."""
    given, factors = options.x_scale, problem.scaling_factors
    if given is None:
        if factors is None or not factors.variables.any() or not can_rescale(problem, options):
            return None
        given = 1 / np.where(factors.variables > 0, factors.variables, 1.0)
    sizes = as_vector(
        np.full(problem.n, given) if np.ndim(given) == 0 else given, "x_scale", problem.n
    )
    if not (fit := (sizes > 0) & (sizes < np.inf)).all():
        raise ValueError(
            f"x_scale[{fit.argmin()}] is {sizes[fit.argmin()]:g}, but must be positive and finite"
        )
    if problem.matrix_constraints:
        raise ValueError("x_scale cannot go with matrix constraints")
    if _has_own_solver(problem, options):
        raise ValueError(
            "x_scale cannot go with a preconditioner or a state solver of your own, "
            "which work in your units: scale the problem itself instead"
        )
    return nearest_power_of_two(np.log2(sizes))


def can_rescale(problem: Problem, options: Options) -> bool:
    """Whether the solver may choose units of its own."""
    return options.scaling and options.x_scale is None and not _has_own_solver(problem, options)


class Units(NamedTuple):
    """A point in new units of the variables, which the run has yet to adopt."""

    point: Point
    units: Vector
    note: str


def start_in_units(run: Run, x: Vector) -> Point:
    """The first point, at the user's x. The run adopts the units that it is to begin with."""
    options, differences = run.options, run.evaluator.differences
    units, earlier = given_units(run.problem, options), options.warm_start
    free = units is None and can_rescale(run.problem, options)
    if free and earlier is not None:  # a solution says little of its variables' sizes
        units, free = earlier.x_scale, False
    if units is not None:
        run.adopt_derivatives(run.derivatives.in_units(units, None))
    if differences is not None:
        if earlier is None and options.max_attempts != 1:  # else none could confirm the answer
            differences.begin_forward()
        if units is not None and options.x_scale is not None:
            differences.set_typical_sizes(units)
    start = surveyed_start if may_be_a_simulation(run) else first_point
    point = start(run, run.derivatives.from_user(x))
    free &= not (run.account.newton_price or options.method == "lbfgs")  # which fits its own
    if run.derivatives.hessian_kind == "exact" and options.method in ("auto", "barrier"):
        free = free and not is_square(run, point)  # Newton's method does without
    disagreement = DISAGREEMENT * (2 if run.problem.total_n > FINE_GRID else 1)
    if not free or _units_fit(run, point, disagreement):
        return point
    with _true_zeros(run):
        there = point if differences is None else run.start_at(point.x)
        better = _better_units(run, there, disagreement)
    if better is None:
        return point
    run.adopt_derivatives(better.point.model.derivatives)
    run.note(better.note)
    return better.point


def better_units_at(run: Run, x: Vector) -> Units | None:
    """Those that x suggests, if the solver may choose and the present ones fit poorly."""
    if not can_rescale(run.problem, run.options):
        return None
    with _true_zeros(run):
        return _better_units(run, run.start_at(x), DISAGREEMENT / 2)


def with_units_times(run: Run, point: Point, factors: Vector) -> Point:
    """The same point, with its units multiplied by those powers of two.

    No unit falls far below its variable's size, which would then swamp the others in any norm.
    """
    factors = np.maximum(factors, nearest_power_of_two(np.log2(np.abs(point.x) / LARGEST_X)))
    old = point.model.derivatives
    return run.start_at(point.x / factors, old.in_units(old.to_user(factors).copy(), None))


def _units_fit(run: Run, start: Point, disagreement: float) -> bool:
    """At the start or just inside it: on a bound of 1e-8, say, entries are tiny by accident."""
    model, present = start.model, np.zeros(len(start.x))
    if _evidence(run, start, False).misfit(present) < disagreement:
        return True
    on_bound = (start.x == model.lower) | (start.x == model.upper)
    x = np.where(on_bound, pushed_inside(start.x, model.lower, model.upper), start.x)
    if not run.space.count(x != start.x) or not (inside := model.evaluate(x)).smooth:
        return False
    return _evidence(run, inside, False).misfit(present) < disagreement


def _true_zeros(run: Run) -> AbstractContextManager[None]:
    """A forward difference would turn a zero into a tiny entry."""
    differences = run.evaluator.differences
    return nullcontext() if differences is None else differences.centrally()


def _better_units(run: Run, point: Point, disagreement: float) -> Units | None:
    """New units, if they differ from the point's by that many bits."""
    evidence = _evidence(run, point, curvature=True)
    if (before := evidence.misfit(np.zeros(len(point.x)))) < disagreement:
        return None
    exponents = evidence.best_exponents()
    # Entries that are tiny by accident contradict each other, so that no units explain them.
    if before - evidence.misfit(exponents) < max(disagreement, EXPLAINED * before):
        return None
    # Multigrid relies on the states of a PDE having one unit.
    split = split_of(run, point, stored=False)
    for done in range(1 + REFINEMENTS):
        exponents = _refinement(run, point) if done else exponents
        if split is not None:
            exponents[split.states] = np.round(np.median(exponents[split.states]))
        if done and not run.space.any(exponents.any()):
            break
        point = with_units_times(run, point, 2.0**exponents)
    units, space = point.model.derivatives.units, run.space
    assert units is not None
    low, high = space.min(units.min(initial=np.inf)), space.max(units.max(initial=0.0))
    return Units(point, units, f"the variables were scaled, to units from {low:.0e} to {high:.0e}")


def _refinement(run: Run, point: Point) -> Vector:
    """For the variables whose entries vanish at the point, and whose units are still far off."""
    for distance in (NEARBY, NEARBY**4):
        if (nearby := point.model.near(point.x, distance, seed=0)).smooth:
            exponents = _evidence(run, point, curvature=True, nearby=nearby).best_exponents()
            # What a nearby point shows grows with the units, so half of the change is right.
            return np.where(np.abs(exponents) > 2 * DISAGREEMENT, np.round(exponents / 2), 0.0)
    return np.zeros(len(point.x))


def _evidence(run: Run, point: Point, curvature: bool, nearby: Point | None = None) -> Evidence:
    """A Hessian that is only approximated says no more than the gradients that it is made of."""
    model, hessian, slopes = point.model, None, nearby or point
    if curvature and model.derivatives.hessian_kind == "exact":
        y = model.space.random(model.m, seed=0) * (nearby is not None)
        hessian = model.hessian(slopes, y)
    return Evidence(point, slopes, hessian, model.derivatives.from_user(run.problem.x0))


def _has_own_solver(problem: Problem, options: Options) -> bool:
    has_state_solver = problem.pde is not None and problem.pde.has_solver
    return has_state_solver or options.preconditioner_name is None
