"""Multipliers that show the linearised constraints to have no solution, by Farkas's lemma."""

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.methods.run import CANCELLATION
from largepen.problem.model import Point

REACH = 100.0  # times max(1, |x|): the steps that a certificate must rule out
NEGLIGIBLE = 1e-8  # of the largest multiplier: what a barrier leaves on a row that plays no part


def reach_of(point: Point) -> Vector:
    return REACH * np.maximum(np.abs(point.x), 1.0)


def rules_out_steps(point: Point, y: Vector, pull: Vector, tol: float) -> bool:
    """Whether no step within the bounds and the reach meets the linearised rows to `tol`.

    y is scaled, and `pull` is ``J^T y``. Such a step d would have ``y.(c - side) + pull.d <= 0``.
    """
    model = point.model
    side = np.where(y > 0, model.c_upper, model.c_lower)
    beyond = np.where(np.isfinite(side), point.c - side, 0.0)
    gap = y @ beyond - tol * (np.abs(y) @ model.row_scale)
    room = np.where(pull > 0, point.x - model.lower, model.upper - point.x)
    return model.space.sum(gap - np.abs(pull) @ np.minimum(room, reach_of(point))) > 0


def certificate_at(point: Point, y: Vector, tol: float) -> Vector | None:
    """The scaled y, or the gradient of the squared violation, if either rules out all steps."""
    model = point.model
    y = np.where(np.isfinite(np.where(y > 0, model.c_upper, model.c_lower)), y, 0.0)
    for weights in (y, point.excess, point.excess / model.row_scale**2):
        if rules_out_steps(point, weights, point.jacobian.tdot(weights), tol):
            return weights
    return None


def support(point: Point, y: Vector) -> Mask:
    """The rows that a certificate uses."""
    return np.abs(y) > NEGLIGIBLE * point.model.space.max_norm(y)


def linear_rows(point: Point) -> Mask:
    """Those that follow their tangents to a distant point, chosen at random."""
    space, far = point.model.space, point.model.near(point.x, 1.0, seed=0)
    change = point.jacobian.dot(far.x - point.x)
    terms = np.abs(far.c) + np.abs(point.c) + np.abs(change) + space.max_norm(far.x)
    return np.isfinite(far.c) & (np.abs(far.c - point.c - change) <= CANCELLATION * terms)


def is_global(point: Point, y: Vector, linear: Mask) -> bool:
    """Whether a certificate uses only `linear` rows, and so holds far from the point too."""
    return not point.model.space.count(support(point, y) & ~linear)
