"""The trust-region iteration on ``f + penalty(c)`` within the bounds.

It is primal-dual. The Hessian is taken at the multipliers that the last step predicted, not at
``y + mu c``, in which a large mu magnifies both the curvature of c and its rounding errors.
"""

import math
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.matrices import Matrix
from largepen.linalg.threads import kernel
from largepen.problem.model import Point
from largepen.stalling import Stall
from largepen.trust_region.corrections import (
    Trial,
    correct_constraints,
    correct_gradient,
)
from largepen.trust_region.faces import Faces
from largepen.trust_region.penalty import Penalty
from largepen.trust_region.quadratic import QuadraticModel
from largepen.trust_region.radius import ACCEPTABLE_RATIO, GOOD_RATIO, POOR_RATIO, next_radius
from largepen.trust_region.step import Step, trust_region_step

MIN_LENGTH = 1e-20
VALLEY_SETBACKS = 10  # poor steps, after which a factorisation for each correction pays
FORCING_LIMITS = (1e-3, 0.05)
NOISE = 1e-11  # a change of the merit function this small, relatively, may be rounding error
ROUNDINGS = 4.0  # and this many units in the last place, which matters in single precision
MAX_IDLE = 8  # trials in a row that lower neither the merit function nor the error


@kernel
def _stationarity(x: Vector, lower: Vector, upper: Vector, residual: Vector) -> float:
    largest = 0.0
    for j in range(len(x)):
        room = x[j] - lower[j] if residual[j] > 0 else upper[j] - x[j]
        error = abs(residual[j]) * min(room, 1.0)
        largest = math.inf if math.isnan(error) else max(largest, error)
    return largest


class Estimate(NamedTuple):
    """A smooth point with multipliers, and how far they are from solving the subproblem.

    `residual` is ``g + J^T multipliers`` and `stationarity` the part of it that no bound holds
    back. `mismatch` is the change of c that would make these multipliers the first-order ones.
    """

    point: Point
    multipliers: Vector
    penalty: Penalty
    residual: Vector
    stationarity: float
    mismatch: float

    @classmethod
    def at(cls, point: Point, multipliers: Vector, y: Vector, mu: float) -> "Estimate":
        model, penalty = point.model, Penalty(point, y, mu)
        residual = point.lagrangian_gradient(multipliers)
        stationarity = model.space.max(_stationarity(point.x, model.lower, model.upper, residual))
        mismatch = model.space.max_norm(multipliers - penalty.multipliers()) / mu
        return cls(point, multipliers, penalty, residual, stationarity, mismatch)

    @property
    def error(self) -> float:
        return max(self.stationarity, self.mismatch)


class TrustRegion:
    """Minimises successive subproblems, and keeps the radius and the shift between them.

    Attributes
    ----------
    estimate : Estimate
    decrease : float
        Of the merit function, since `start`.
    """

    def __init__(
        self, solver: AugmentedSolver, size: int, least_forcing: float = FORCING_LIMITS[0]
    ) -> None:
        self._faces, self._least_forcing = Faces(solver), least_forcing
        self._first_radius = self._radius = math.sqrt(size)  # each variable may double
        self._setbacks = 0
        self.estimate: Estimate

    def start(self, point: Point, multipliers: Vector, y: Vector, mu: float) -> None:
        """Begin the subproblem of (y, mu), from a point and an estimate of the multipliers."""
        self.estimate = Estimate.at(point, multipliers, y, mu)
        self._rounding = point.model.space.max(
            point.model.problem.rounding("objective", "constraints")
        )
        self.decrease, self._stall = 0.0, Stall(MAX_IDLE, least=self.estimate.error)

    def reset(self) -> None:
        """Forget the radius and the shift."""
        self._faces, self._radius = Faces(self._faces.solver), self._first_radius

    def advance(self, hessian: Matrix | None = None) -> bool:
        """Move to a better estimate. Return False if there is none to be found."""
        now = self.estimate
        if hessian is None:
            hessian = now.point.model.hessian(now.point, now.multipliers)
        model = QuadraticModel(now.point, hessian, now.penalty)
        while not self._stall.stalled:
            step = trust_region_step(
                model, self._faces, self._radius, now.multipliers, now.residual
            )
            length = math.sqrt(step.move.square)
            ratio = self._try(model, step, self._noise())
            self._resize(ratio, length)
            if ratio > ACCEPTABLE_RATIO:
                return True
            if not length > MIN_LENGTH:
                break
        return False

    def _try(self, model: QuadraticModel, step: Step, noise: float) -> float:
        """Return the ratio of actual to predicted decrease, and take the step if that allows."""
        now, predicted = self.estimate, -step.move.value
        trial = Trial.at(model, step.move.d, step.multipliers)
        if trial.decrease < GOOD_RATIO * predicted and predicted > noise:
            trial = correct_constraints(model, self._faces, step, trial)
            self._setbacks += trial.decrease < POOR_RATIO * predicted
            if self._setbacks > VALLEY_SETBACKS:
                trial = correct_gradient(model, self._faces, step, trial)
        ratio = trial.decrease / predicted if predicted > 0 else -math.inf
        uncertain = max(abs(trial.decrease), predicted) <= noise
        if not ((ratio > ACCEPTABLE_RATIO or uncertain) and trial.point.smooth):
            return -math.inf
        new = Estimate.at(trial.point, trial.multipliers, now.penalty.y, now.penalty.mu)
        # A decrease that was foreseen closely is no accident of rounding, however small.
        foreseen = GOOD_RATIO < ratio < 1 / GOOD_RATIO
        self._stall.observe(new.error, trial.decrease > noise or foreseen)
        if uncertain and new.error < now.error:
            ratio = 1.0  # the values say nothing, so the derivatives decide
        if ratio > ACCEPTABLE_RATIO:
            self.estimate, self.decrease = new, self.decrease + trial.decrease
        return ratio

    def _resize(self, ratio: float, length: float) -> None:
        faces = self._faces
        if ratio >= POOR_RATIO:
            faces.relax()
            length = max(length, self._radius * faces.limited)
        if length > MIN_LENGTH:
            self._radius = next_radius(self._radius, ratio, length)
        # There is no use in solving a model more accurately than it predicts.
        faces.forcing = min(max(abs(ratio - 1), self._least_forcing), FORCING_LIMITS[1])

    def _noise(self) -> float:
        """The change of the merit function that rounding alone might cause."""
        point, y = self.estimate.point, self.estimate.multipliers
        size = abs(point.f) + point.model.space.dot(np.abs(y), np.abs(point.c))
        return max(NOISE, ROUNDINGS * self._rounding) * size
