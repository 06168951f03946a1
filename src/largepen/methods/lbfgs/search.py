"""The nonmonotone Armijo search of Grippo, Lampariello and Lucidi. It asks for values alone."""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from largepen.arrays import Vector
from largepen.methods.lbfgs.memory import MOST_PAIRS, RECENT
from largepen.methods.run import ROUND_OFF, Run
from largepen.problem.box import NEARBY
from largepen.problem.model import Point
from largepen.stalling import HALF, Stall
from largepen.trust_region.loop import NOISE, ROUNDINGS
from largepen.trust_region.radius import ACCEPTABLE_RATIO

Merit = Callable[[Point], float]


class LineSearch:
    """Compares a trial point with the worst of the recent iterates, by the present merit function.

    Attributes
    ----------
    stalled : bool
        Whether many steps in a row have lowered neither the merit function nor the error.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._space = run, run.space
        self._recent: deque[Point] = deque(maxlen=RECENT)
        self._longest = math.inf  # of a step, after one that left the functions' domain
        self._lowest: Point | None = None
        self._stall = Stall(MOST_PAIRS)

    @property
    def stalled(self) -> bool:
        return self._stall.stalled

    def forget(self) -> None:
        self._recent.clear()

    def trials(self, point: Point, d: Vector, merit: Merit, slope: float) -> Iterator[Point]:
        """Points along d that are low enough. Ask for another if one has no finite derivatives."""
        space, model, latest = self._space, point.model, self._run.latest
        assert latest is not None
        self._recent.append(values := Point(model, np.zeros(0), point.f, point.c))
        here, highest = merit(point), max(map(merit, self._recent))
        rounding = space.max(model.problem.rounding("objective", "constraints"))
        size = max(abs(point.f), abs(here))
        noise = max(NOISE, ROUNDINGS * rounding) * size
        descended = self._lowest is None or here < merit(self._lowest) - rounding * size
        self._lowest = values if descended else self._lowest
        self._stall.observe(latest.errors.worst, descended)
        length, shortest = space.max_norm(d), ROUND_OFF * space.max_norm(point.x * (d != 0))
        if not (0 < length < math.inf and slope < noise):
            return
        share = min(1.0, self._longest / length)
        self._longest *= 2
        shortest = max(shortest, ROUND_OFF * share * length)
        while share * length > shortest:
            trial = model.evaluate(_destination(point, share * d))
            value = merit(trial) if trial.finite else math.nan
            if value <= highest + ACCEPTABLE_RATIO * share * slope + noise:
                yield trial
                value = math.nan
            if math.isnan(value):
                share *= HALF if share * length <= self._longest < math.inf else HALF**2
                self._longest = 2 * share * length
            elif -share * slope <= noise and share < NEARBY:  # far cut back, and no gain can show
                return
            else:
                lowest = -slope * share / (2 * (value - here - slope * share))
                share *= min(max(lowest, NEARBY), HALF)


def _destination(point: Point, d: Vector) -> Vector:
    """``x + d``, exactly on each bound that d reaches."""
    x, lower, upper = point.x, point.model.lower, point.model.upper
    return np.where(d <= lower - x, lower, np.where(d >= upper - x, upper, x + d))
