"""The trust region of the methods that descend on an exact penalty function."""

import math
from collections import deque
from collections.abc import Callable

from largepen.methods.barrier.interior import NEGLIGIBLE
from largepen.methods.linearised.elastic import ElasticStep
from largepen.methods.linearised.penalty_model import (
    PenaltyModel,
    norm,
)
from largepen.methods.penalties import RUNAWAY
from largepen.methods.run import ROUND_OFF, Run
from largepen.problem.model import Point
from largepen.trust_region.radius import (
    ACCEPTABLE_RATIO,
    GOOD_RATIO,
    NEAR_BOUNDARY,
    POOR_RATIO,
    next_radius,
)

MEMORY = 4  # a step must improve on the worst of this many points


class PenaltyRegion:
    """Judges steps by the penalty function, and sets the radius.

    Attributes
    ----------
    settled : bool
        The latest step was taken and lay inside the region, so its y is a good start.
    is_flat, ran_away : bool
        It promised no more than rounding errors, or it led far from feasibility.
    has_collapsed : bool
        The radius is lost in the rounding of x.
    """

    def __init__(self, run: Run, start: Point) -> None:
        self._space, self._tol = run.space, run.options.tol
        self.radius = max(1.0, run.space.max_norm(start.x))
        self._ceiling = RUNAWAY * max(1.0, norm(run.space, start.excess, run.options.norm))
        self._recent: deque[tuple[float, float]] = deque(maxlen=MEMORY)  # f and the violation
        self.settled = self.is_flat = self.ran_away = self.has_collapsed = False

    def advance(
        self, model: PenaltyModel, step: ElasticStep, correct: Callable[[Point], Point]
    ) -> Point | None:
        """The point that the step, or its second-order correction, leads to, if it is better."""
        point, mu, length = model.rows.point, model.mu, self._space.max_norm(step.d)
        violation = model.norm(point.excess)
        predicted = mu * violation - model.value(step)
        # A subproblem is solved only to within a violation that is negligible beside tol.
        noise = model.noise + NEGLIGIBLE * self._tol * min(1.0, self.radius)

        def ratio(trial: Point, allowance: float = 0.0) -> float:
            if not (trial.finite and model.norm(trial.excess) <= self._ceiling):
                return -math.inf
            actual = point.f - trial.f + mu * (violation - model.norm(trial.excess))
            return (actual + allowance + noise) / (predicted + allowance + noise)

        trial = point.model.evaluate(point.x + step.d)
        self.is_flat = predicted <= noise
        self.ran_away = trial.finite and model.norm(trial.excess) > self._ceiling
        if predicted <= -noise:  # the subproblem was not solved
            self._reject(point, self.radius)
            return None
        if -math.inf < ratio(trial) < GOOD_RATIO and _is_bent(model, step, trial, predicted):
            trial = max(trial, correct(trial), key=ratio)
        rises = (f - point.f + mu * (old - violation) for f, old in self._recent)
        if not (ratio(trial, max([0.0, *rises])) >= ACCEPTABLE_RATIO and trial.smooth):
            self._reject(point, self.radius if self.is_flat else length)
            return None
        self._recent.append((point.f, violation))
        # A step that only the memory let through is no reason to shrink as after a rejection.
        gain = max(ratio(trial), 2 * ACCEPTABLE_RATIO)
        self.radius = next_radius(self.radius, gain, length) or self.radius
        self.settled = length < NEAR_BOUNDARY * self.radius
        return trial

    def _reject(self, point: Point, length: float) -> None:
        self.radius, self.settled = next_radius(self.radius, -math.inf, length), False
        self.has_collapsed = self.radius < ROUND_OFF * max(1.0, self._space.max_norm(point.x))


def _is_bent(model: PenaltyModel, step: ElasticStep, trial: Point, predicted: float) -> bool:
    """Whether the curvature of the constraints took a fair part of the predicted decrease."""
    return model.mu * (model.norm(trial.excess) - model.norm(step.excess)) > POOR_RATIO * predicted
