"""Trial points, and corrections that bend a straight step back into a curved valley."""

import math
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.problem.model import Point
from largepen.trust_region.faces import Faces
from largepen.trust_region.quadratic import QuadraticModel
from largepen.trust_region.radius import GOOD_RATIO
from largepen.trust_region.step import Step

MAX_CORRECTIONS = 4
RELEVANT_SHARE = 0.1  # of the predicted decrease, which the error in c must cost to be corrected


class Trial(NamedTuple):
    """The point after a displacement d, with multipliers and the merit function's decrease."""

    d: Vector
    point: Point
    multipliers: Vector
    decrease: float  # -inf where a function is not finite

    @classmethod
    def at(cls, model: QuadraticModel, d: Vector, multipliers: Vector) -> "Trial":
        here = model.point
        point, decrease = here.model.evaluate(model.destination(d)), -math.inf
        if point.finite:
            decrease = here.f - point.f - model.space.sum(model.penalty.change(point.c - here.c))
        return cls(d, point, multipliers, decrease if math.isfinite(decrease) else -math.inf)


def correct_constraints(model: QuadraticModel, faces: Faces, step: Step, trial: Trial) -> Trial:
    """Second-order corrections: chord steps that bring c back to its predicted value."""
    penalty, predicted = model.penalty, -step.move.value
    expected = model.point.c + step.move.jd
    for _ in range(MAX_CORRECTIONS):
        if not -math.inf < trial.decrease < GOOD_RATIO * predicted:
            break
        error = trial.point.c - expected
        if penalty.mu * model.space.dot(error, error) < RELEVANT_SHARE * predicted:
            break
        forces = penalty.multipliers(trial.point.c - model.point.c)
        correction = faces.correction(model, error, forces)
        if correction is None or not model.length(correction[0]) ** 2 < step.move.square:
            break
        p, dy = correction
        side = np.where(trial.multipliers != 0, trial.multipliers, forces)
        multipliers = penalty.on_side(side, trial.multipliers + dy)
        better = Trial.at(model, model.project(trial.d, p), multipliers)
        if not better.decrease > trial.decrease:
            break
        expected, trial = trial.point.c + model.jacobian.dot(p), better
    return trial


def correct_gradient(model: QuadraticModel, faces: Faces, step: Step, trial: Trial) -> Trial:
    """The same for a valley of f itself: bring the gradient back to its predicted value.

    The valley has turned, so part of the error lies along what the old Hessian takes for flat.
    A shift as large as the error over the step's length leaves only the steep directions.
    """
    expected = model.gradient(step.move, trial.multipliers, 0.0)
    for _ in range(MAX_CORRECTIONS):
        if trial.decrease >= -GOOD_RATIO * step.move.value or not trial.point.smooth:
            break
        error = trial.point.lagrangian_gradient(trial.multipliers) - expected
        shift = model.length(error / model.metric) / math.sqrt(step.move.square)
        if (p := faces.stiff_correction(model, error, shift)) is None:
            break
        better = Trial.at(model, model.project(trial.d, p), trial.multipliers)
        if not better.decrease > trial.decrease:
            break
        trial = better
    return trial
