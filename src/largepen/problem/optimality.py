"""The first-order optimality test, in the user's units and in the problem's own."""

import math
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.threads import kernel
from largepen.problem.box import room_ahead
from largepen.problem.model import Point

NARROW_BOX = 1e-6  # a variable with less room than this is measured in units of its room
_NO_UNITS = np.zeros(0)


class Errors(NamedTuple):
    """How far a point is from a solution.

    `violation` is the largest amount by which a constraint leaves its range. `optimality` is the
    largest entry of ``g + J^T y``, or of an inequality's y, times the distance (at most 1) to
    the bound that would hold it back, all divided by ``max(1, |g|)``. `scaled` is the larger of
    the same two measures on the scaled problem. An `excused` violation is due to rounding, and is
    one that the user accepts.
    """

    violation: float
    optimality: float
    scaled: float
    excused: bool = False

    @property
    def unscaled(self) -> float:
        return self.optimality if self.excused else max(self.violation, self.optimality)

    @property
    def worst(self) -> float:
        return max(self.unscaled, self.scaled)


@kernel
def _variable_errors(
    x: Vector, lower: Vector, upper: Vector, gradient: Vector, residual: Vector, units: Vector
) -> tuple[float, float, float, float]:
    """The gradient's size and the unexplained residual: in the user's units, and then scaled."""
    steepest = unexplained = scaled_steepest = scaled_unexplained = 0.0
    for j in range(len(x)):
        unit = units[j] if len(units) else 1.0
        steepest = max(steepest, abs(gradient[j]) / unit)
        width = upper[j] - lower[j]
        scaled_steepest = max(
            scaled_steepest, abs(gradient[j]) * (width if width < NARROW_BOX else 1)
        )
        room = room_ahead(x[j], lower[j], upper[j], residual[j])
        error = abs(residual[j]) * min(room, 1.0 / unit)
        unexplained = math.inf if math.isnan(error) else max(unexplained, error)
        scaled_unexplained = max(scaled_unexplained, abs(residual[j]) * min(room, 1.0))
    return steepest, unexplained, scaled_steepest, scaled_unexplained


@kernel
def _row_errors(
    c: Vector, lower: Vector, upper: Vector, y: Vector, scale: Vector
) -> tuple[float, float, float, float]:
    violation = scaled_violation = unexplained = scaled_unexplained = 0.0
    for i in range(len(c)):
        excess = max(lower[i] - c[i], c[i] - upper[i])
        violation = max(violation, excess / scale[i])
        scaled_violation = max(scaled_violation, excess)
        if lower[i] < upper[i]:
            room = room_ahead(c[i], lower[i], upper[i], -y[i])
            unexplained = max(unexplained, abs(y[i]) * min(room, scale[i]))
            scaled_unexplained = max(scaled_unexplained, abs(y[i]) * min(room, 1.0))
    return violation, scaled_violation, unexplained, scaled_unexplained


def kkt_errors(point: Point, y: Vector, residual: Vector) -> Errors:
    """The errors at a finite point, where `residual` is ``g + J^T y`` for the scaled y."""
    model = point.model
    units = _NO_UNITS if model.derivatives.units is None else model.derivatives.units
    steepest, dual, scaled_steepest, scaled_dual, violation, scaled_violation, rows, scaled_rows = (
        model.space.maxima(
            *_variable_errors(point.x, model.lower, model.upper, point.gradient, residual, units),
            *_row_errors(point.c, model.c_lower, model.c_upper, y, model.row_scale),
        )
    )
    optimality = max(dual, rows) / max(model.objective_scale, steepest)
    scaled = max(scaled_violation, max(scaled_dual, scaled_rows) / max(1.0, scaled_steepest))
    return Errors(violation, optimality, scaled)
