"""Find the model's active set from the inside, where changing it face by face takes too long.

With a large mu and thousands of bounds about to change, each face settles only a few of them.
A primal-dual interior method on the model takes some twenty systems, however many change.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.shifts import Shifts
from largepen.problem.box import BOUND_PUSH, interior_step
from largepen.trust_region.faces import EXACT_TOLERANCE
from largepen.trust_region.quadratic import MAX_NEWTON_STEPS, Move, QuadraticModel

FIRST_FORCE = 1e-2  # of a bound at unit distance, relative to the gradient and the multipliers
MIN_CENTRING = 0.05
GAP_SHARE = 1e-5  # of the model's decrease, at which the duality gap is small enough
SPREAD = 10.0  # one variable may move this many times its even share of the radius


class PredictedFace(NamedTuple):
    """An interior move, with the multipliers and the bounds that it is heading for."""

    move: Move
    multipliers: Vector
    at_lower: Mask
    at_upper: Mask


class _Iterates:
    """Iterates of v = (d, s), where the slacks s are such that the multipliers are mu (J d - s).

    `gaps` and `forces` have a row for the lower bounds of v and one for the upper.
    """

    def __init__(self, model: QuadraticModel, radius: float, multipliers: Vector) -> None:
        space, penalty, self.n = model.space, model.penalty, len(model.lower)
        self.model, self.multipliers, self.move = model, multipliers.copy(), model.origin
        reach = radius * min(1.0, SPREAD / math.sqrt(space.size(model.lower))) / model.metric**0.5
        lower = np.concatenate((np.maximum(model.lower, -reach), -penalty.below / penalty.mu))
        upper = np.concatenate((np.minimum(model.upper, reach), -penalty.above / penalty.mu))
        self.pinned = lower >= upper
        self.bounded = np.isfinite([lower, upper]) & ~self.pinned
        margin = BOUND_PUSH * np.minimum(upper - lower, 1.0)
        start = np.concatenate((model.origin.d, -multipliers / penalty.mu))
        self.v = np.clip(start, lower + margin, upper - margin)
        self.gaps = np.where(self.bounded, [self.v - lower, upper - self.v], 1.0)
        size = space.max_norm(model.point.gradient, multipliers, penalty.multipliers()) or 1.0
        self.forces = self.bounded * (FIRST_FORCE * size * np.minimum(BOUND_PUSH / self.gaps, 1.0))
        self.closing = np.zeros_like(self.bounded)
        self.move = model.move(self.v[: self.n].copy())

    def duality_gap(self) -> float:
        return self.model.space.sum((self.gaps * self.forces).sum())

    def advance(self, solver: AugmentedSolver, target: float, shift: float) -> float:
        """A Newton step towards ``gaps * forces = target``. Returns its length."""
        model, n, mu = self.model, self.n, self.model.penalty.mu
        pushes = self.bounded * target / self.gaps
        push = pushes[0] - pushes[1]
        stiffness = np.where(self.pinned, math.inf, (self.forces / self.gaps).sum(axis=0))
        softness = 1 / np.maximum(stiffness[n:], 1e-100)
        drift = (self.multipliers + push[n:]) * softness
        rx = push[:n] - model.gradient(self.move, self.multipliers, shift)
        ry = self.v[n:] + drift + self.multipliers / mu - self.move.jd
        d = stiffness[:n] + shift * model.metric
        solver.prepare(model.hessian, model.jacobian, d, 1 / mu + softness)
        p, dy = solver.solve(rx, ry, EXACT_TOLERANCE)
        dv = np.concatenate((p, drift + dy * softness))
        widening = self.bounded * np.array([dv, -dv])
        rise = pushes - self.forces * (1 + widening / self.gaps)
        rates = widening / self.gaps, rise / np.where(self.bounded, self.forces, 1.0)
        worst = model.space.max(-min(rate.min(initial=0.0) for rate in rates))
        step = interior_step(worst)
        self.closing = self.bounded & (rates[0] < rates[1])  # Tapia's indicator
        self.v += step * dv
        self.gaps += step * widening
        self.forces += step * rise
        self.multipliers = self.multipliers + step * dy
        self.move = model.move(model.project(model.origin.d, self.v[:n].copy()))
        return step


def predict_face(
    model: QuadraticModel, solver: AugmentedSolver, radius: float, shift: float, estimate: Vector
) -> PredictedFace:
    """Minimise the shifted model over the bounds and a box that stands for the trust region."""
    shifts, iterates = Shifts(EXACT_TOLERANCE), _Iterates(model, radius, estimate)
    count, step = max(model.space.count(iterates.bounded), 1), 0.5
    for _ in range(MAX_NEWTON_STEPS):
        model.space.poll()
        gap = iterates.duality_gap()
        if not gap > -GAP_SHARE * iterates.move.value:
            break
        if step < MIN_CENTRING and gap < iterates.move.value:
            # The move is at least this far above the minimum. With a smaller gap, every step jams.
            iterates.forces *= iterates.move.value / gap
            gap = iterates.move.value
        target = max((1 - step) ** 2, MIN_CENTRING) * gap / count
        step, shift = shifts.climb(partial(iterates.advance, solver, target), shift)
    n, d, (low, high) = iterates.n, iterates.move.d, iterates.closing
    multipliers = iterates.multipliers * (low | high | iterates.pinned)[n:]
    # The other sides of the box are the trust region's.
    at_lower = low[:n] & (d - model.lower <= 2 * iterates.gaps[0, :n])
    at_upper = high[:n] & (model.upper - d <= 2 * iterates.gaps[1, :n])
    return PredictedFace(iterates.move, multipliers, at_lower, at_upper)
