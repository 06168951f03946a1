"""Judge a solution by the problem's scale there, and go on if the scale at x0 was too lenient.

A function in small units passes an absolute test anywhere, so it is held to the size of its own
gradient. That size may be far smaller near the solution than at the start.
"""

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.methods.run import Method, Run
from largepen.problem.model import Model, Point
from largepen.problem.optimality import kkt_errors
from largepen.problem.scaling import (
    FLAT_GRADIENT,
    LARGEST_GRADIENT,
    gradient_size,
    gradient_sizes,
    power_of_two_scales,
)

RESCALINGS = 4
LEEWAY = 3.0  # times tol: a smaller error under the new scale is not worth a new start
SCALE_CHANGE = 8.0  # a smaller one is left to the barrier method's own test of its steps
FIRST_GRADIENT_MARGIN = 100.0  # the error must fall to this times tol of the gradient at x0,
NEGLIGIBLE_GRADIENT = 1e-9  # unless that is less than this share of the gradient nearby


def solve_to_scale(method: Method, run: Run, point: Point, y: Vector | None) -> Status:
    """Run a method, and again from its solution for as long as the scale there rejects that."""
    # A start that comes with multipliers is meant to be nearly stationary.
    first_gradient = gradient_size(point) / point.model.objective_scale if y is None else 0.0
    status = _ending(method, run, point, y)
    for _ in range(RESCALINGS if status is Status.SOLVED and run.options.scaling else 0):
        stricter = _rejected_solution(run, point.model, first_gradient)
        if stricter is None:
            break
        run.note("the problem was scaled again, being flatter at the solution than at x0")
        point, y = stricter
        if run.iterations >= run.options.max_iterations:
            return Status.ITERATION_LIMIT
        ending = _ending(method, run, point, y)
        if ending is not Status.SOLVED:
            # Where no method can do better, round-off is the limit and the solution stands.
            return Status.SOLVED if ending in (Status.STALLED, Status.INFEASIBLE) else ending
    return status


def _ending(method: Method, run: Run, point: Point, y: Vector | None) -> Status:
    try:
        return method(run, point, y)
    except Halt as halt:
        if halt.status not in (Status.SOLVED, Status.STALLED, Status.INFEASIBLE):
            raise
        return halt.status


def _rejected_solution(run: Run, old: Model, first_gradient: float) -> tuple[Point, Vector] | None:
    """The best point and its multipliers in a model scaled there, if it fails the test so."""
    best, space = run.best, run.space
    assert best is not None
    point = Model(run.derivatives, 1.0, np.ones(old.m)).evaluate(best.x)
    own, nearby = gradient_sizes(point)
    scales = power_of_two_scales(np.where(own < FLAT_GRADIENT, nearby, own))
    rows = scales[1:] if run.options.penalty is None else old.row_scale
    growth = space.max(np.max(rows / old.row_scale, initial=scales[0] / old.objective_scale))
    if best.method == "barrier" and growth < SCALE_CHANGE:
        return None
    objective_scale = _objective_scale(old, own[0], nearby[0], first_gradient)
    point = Model(run.derivatives, objective_scale, rows).adopt(point)
    y = point.model.from_user(best.y)
    error = kkt_errors(point, y, point.lagrangian_gradient(y)).scaled
    if error <= LEEWAY * run.options.tol:
        return None
    run.rejudge_best(error)
    return point, y


def _objective_scale(old: Model, own: float, nearby: float, first_gradient: float) -> float:
    """The scale for the sizes of the gradient at the solution, near it, and at x0."""
    unit = nearby / LARGEST_GRADIENT if nearby < FLAT_GRADIENT else 1.0
    if first_gradient > NEGLIGIBLE_GRADIENT * nearby:
        unit = min(unit, FIRST_GRADIENT_MARGIN * first_gradient)
    size = max(own, unit)
    if size >= FLAT_GRADIENT:
        return min(old.objective_scale, 1.0)  # the user's own test is strict enough
    return float(power_of_two_scales(np.array([size]))[0])
