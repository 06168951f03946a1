"""Backtracking from the boundary, with second-order corrections."""

from collections.abc import Callable
from dataclasses import dataclass

from largepen.arrays import Vector
from largepen.linalg.augmented import NotConvex
from largepen.methods.barrier.interior import Direction, Interior
from largepen.stalling import PROGRESS
from largepen.trust_region.corrections import MAX_CORRECTIONS

FRACTIONS = 0.99, 1 - 1e-8  # of the way to the boundary: the least and the largest
SHORTEST_STEP = 1e-8  # of the longest within the bounds


@dataclass
class Search:
    """What a line search needs to know.

    Attributes
    ----------
    step : Direction
    residual_at : callable
        The constraint residual at a point. `step` removes the current one.
    correct : callable
        The direction that removes another residual instead.
    accepts : callable
        Whether a trial point, reached with a given step length, is good enough.
    slack_shift : ndarray, optional
        See `Interior.moved`.
    y_follows_z : bool
        Whether y takes the dual step length, which keeps a linear program's dual residual falling.
    """

    step: Direction
    residual_at: Callable[[Interior], Vector]
    correct: Callable[[Vector], Direction]
    accepts: Callable[[Interior, float], bool]
    slack_shift: Vector | None = None
    y_follows_z: bool = False


def backtrack(here: Interior, search: Search, tau: float) -> tuple[Interior, float] | None:
    """The first acceptable point and its step length, if there is one."""
    longest, dual_length = search.step.longest(_fraction(tau))
    length = longest
    while length > SHORTEST_STEP * longest:
        trial = here.moved(search.step, length, search.slack_shift)
        if trial.point.finite:
            if search.accepts(trial, length) and trial.point.smooth:
                trial.move_multipliers(search.step, dual_length, tau)
                if search.y_follows_z:
                    trial.y = here.y + dual_length * search.step.y
                return trial, length
            if length == longest and (bent := _corrected(here, trial, search, length, tau)):
                return bent, length
        length /= 2
    return None


def _fraction(tau: float) -> float:
    return min(max(FRACTIONS[0], 1 - tau), FRACTIONS[1])


def _corrected(
    here: Interior, trial: Interior, search: Search, length: float, tau: float
) -> Interior | None:
    """Bend a rejected step to follow the curvature of the constraints."""
    space, reached = here.bounds.space, length
    residual, left = search.residual_at(here), search.residual_at(trial)
    size = space.norm(left)
    if size <= space.norm(residual) / 2:
        return None  # the constraints were not the trouble
    for _ in range(MAX_CORRECTIONS):
        residual = reached * residual + left
        try:
            step = search.correct(residual)
        except NotConvex:
            return None
        reached, dual_length = step.longest(_fraction(tau))
        trial = here.moved(step, reached, search.slack_shift)
        if not trial.point.finite:
            return None
        if search.accepts(trial, length) and trial.point.smooth:
            trial.move_multipliers(step, dual_length, tau)
            return trial
        left = search.residual_at(trial)
        size, previous = space.norm(left), size
        if size > PROGRESS * previous:
            return None
    return None
