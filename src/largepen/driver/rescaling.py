"""Judge a solution by the problem's scale there, and go on if the scale at x0 was too lenient.

A function in small units passes an absolute test anywhere, so it is held to the size of its own
gradient. That size may be far smaller near the solution than at the start.
"""

from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.methods.run import Run
from largepen.problem.model import Model, Point
from largepen.problem.optimality import kkt_errors
from largepen.problem.scaling import (
    FLAT_GRADIENT,
    LARGEST_GRADIENT,
    gradient_size,
    gradient_sizes,
    power_of_two_scales,
)

LEEWAY = 3.0  # times tol: a smaller error under the new scale is not worth a new start
SCALE_CHANGE = 8.0  # a smaller one is left to the barrier method's own test of its steps
FIRST_GRADIENT_MARGIN = 100.0  # the error must fall to this times tol of the gradient at x0,
NEGLIGIBLE_GRADIENT = 1e-9  # unless that is less than this share of the gradient nearby


class Origin(NamedTuple):
    """f and the size of its gradient where the solve began, in the `units` that it began with."""

    fun: float
    gradient: float
    units: Vector | None

    @classmethod
    def at(cls, point: Point, y: Vector | None) -> "Origin":
        """A start that comes with multipliers is meant to be nearly stationary."""
        model, gradient = point.model, gradient_size(point) if y is None else 0.0
        scale = model.objective_scale
        return cls(point.f / scale, gradient / scale, model.derivatives.units)


def stricter_scaling(run: Run, point: Point, old: Model, origin: Origin) -> Point | None:
    """The best `point` in a model scaled there, if it fails the test so."""
    best, space = run.best, run.space
    assert best is not None
    own, nearby = gradient_sizes(point)
    scales = power_of_two_scales(np.where(own < FLAT_GRADIENT, nearby, own))
    rows = scales[1:] if run.options.penalty is None else old.row_scale
    growth = space.max((rows / old.row_scale).max(initial=scales[0] / old.objective_scale))
    if best.method == "barrier" and growth < SCALE_CHANGE:
        return None
    first_gradient = origin.gradient if origin.units is run.derivatives.units else 0.0
    objective_scale = _objective_scale(old, own[0], nearby[0], first_gradient)
    point = Model(run.derivatives, objective_scale, rows).adopt(point)
    y = point.model.scaled_multipliers(best.y)
    error = kkt_errors(point, y, point.lagrangian_gradient(y)).scaled
    return None if error <= LEEWAY * run.options.tol else point


def _objective_scale(old: Model, own: float, nearby: float, first_gradient: float) -> float:
    """The scale for the sizes of the gradient at the solution, near it, and at x0."""
    unit = nearby / LARGEST_GRADIENT if nearby < FLAT_GRADIENT else 1.0
    if first_gradient > NEGLIGIBLE_GRADIENT * nearby:
        unit = min(unit, FIRST_GRADIENT_MARGIN * first_gradient)
    size = max(own, unit)
    if size >= FLAT_GRADIENT:
        return min(old.objective_scale, 1.0)  # the user's own test is strict enough
    return float(power_of_two_scales(np.array([size]))[0])
