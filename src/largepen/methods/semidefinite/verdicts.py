"""Evidence that a problem with matrix inequalities is infeasible, or unbounded."""

import math

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.methods.infeasibility import NEGLIGIBLE_OBJECTIVE
from largepen.methods.semidefinite.state import State
from largepen.problem.model import Model, Point

CERTAINTY = 1e7  # the ratio that either kind of evidence must reach
FAR = 1e6  # times the way so far: where a ray is tested


class NearestPoint(Model):
    """The same constraints, with ``|x - start|^2 / 2`` for f.

    With no objective at all, the penalty would push x along any ray that raises an eigenvalue.
    """

    def __init__(self, start: Point) -> None:
        super().__init__(start.model.derivatives, NEGLIGIBLE_OBJECTIVE, start.model.row_scale)
        self._start = start.x

    def evaluate(self, x: Vector) -> Point:
        point = super().evaluate(x)
        point.gradient = point.x - self._start
        point.f = self.space.dot(point.gradient, point.gradient) / 2 if point.finite else math.nan
        return point

    def hessian(self, point: Point, y: Vector) -> Matrix:
        rows = super().hessian(point, y)
        if isinstance(rows, SparseMatrix):
            return SparseMatrix.from_scipy(rows.to_scipy() + scipy.sparse.eye_array(self.n))
        return Operator(lambda v: rows.dot(v) + v, lambda v: rows.dot(v) + v, rows.shape)


def proves_infeasible(state: State, weights: Vector) -> bool:
    """Whether the multipliers weigh the constraints into one that is broken, and nearly constant.

    This is Farkas's certificate if the constraints are linear, and otherwise a local one.
    """
    point, y, model = state.point, state.y, state.point.model
    limits = np.where(y > 0, model.c_upper, model.c_lower)
    breach = y[y != 0] @ (point.c - limits)[y != 0] - state.multipliers @ state.values.a
    if not breach > 0:
        return False
    room = np.where(state.pull > 0, point.x - model.lower, model.upper - point.x)
    slopes = CERTAINTY * np.abs(state.pull)
    remedy = np.fmin(slopes * np.maximum(1.0, np.abs(point.x)), 2 * np.abs(state.pull) * room)
    largest = model.space.max_norm(y, state.multipliers / weights)
    return bool(remedy.sum() < breach and (slopes * (room > 1)).max() < largest)


def proves_unbounded(state: State, start: Point, weights: Vector) -> bool:
    """Whether f keeps falling along the ray from the start, while the constraints all but hold."""
    point, model = state.point, state.point.model
    fall = start.f - point.f
    if not fall > CERTAINTY * max(1.0, model.space.max_norm(point.excess)):
        return False
    far = model.evaluate(point.x + FAR * (point.x - start.x))
    values = state.values.matrices.at(far.x)
    if not (far.f < point.f - FAR * fall / 2 and model.space.all_finite(far.c, values.a)):
        return False
    rows = model.space.max_norm(far.excess, far.excess / model.row_scale)
    violation = max(values.scaled_violation(weights), rows)
    return CERTAINTY * violation < FAR * min(fall, model.space.max_norm(point.x - start.x))
