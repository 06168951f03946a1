"""The line-search test of Waechter and Biegler (2006), whose exponents it keeps.

A long descent turns nonmonotone, as with Grippo, Lampariello and Lucidi, so that steps may cut the
corners of a curved valley. Sooner, they would leap to plateaus as high as the start.
"""

import math
from collections import deque

import numpy as np

from largepen.methods.barrier.interior import Direction, Interior
from largepen.methods.filter import Entry, Filter
from largepen.methods.penalties import GROWTH
from largepen.methods.run import CANCELLATION, ROUND_OFF
from largepen.trust_region.radius import ACCEPTABLE_RATIO

THETA_RANGE = 1e4  # above and below the first violation: too large, and small
LARGEST_RISE = 1e5  # of phi, relative to its size
MEMORY = 20  # after twice this many steps of descent, one need only beat the worst of this many
EXPONENTS = 2.3, 1.1  # of the slope and the violation, which decide if a step is for descent


class Acceptance:
    """Judges trial points by their violation theta and their barrier objective phi."""

    def __init__(self, start: Interior) -> None:
        self._first_theta = max(1.0, start.theta)
        self._filter = Filter(max(THETA_RANGE, GROWTH * start.theta))
        self._cleared_at = math.inf
        self._recent: deque[Entry] = deque(maxlen=2 * MEMORY)

    def aim(self, here: Interior, step: Direction, tau: float) -> None:
        """Prepare to judge trial points along a step."""
        if tau < self._cleared_at / 2:
            self._filter.entries, self._cleared_at = [], tau
            self._recent.clear()
        if here.theta > self._first_theta / THETA_RANGE:
            self._recent.clear()
        self._from, self._step, self._tau, self._slope = here, step, tau, step.slope(tau)
        self._here = Entry(here.theta, here.point.f, here.barrier)
        self._recent.append(self._here)
        self._noise = ROUND_OFF * (abs(here.point.f) + tau * abs(here.barrier))

    def clear(self) -> bool:
        """Empty the filter, and say whether it held anything."""
        had_any, self._filter.entries = bool(self._filter.entries), []
        return had_any

    def accepts(self, trial: Interior, length: float) -> bool:
        return self._improves(self._entry(trial), length) or self._is_negligible()

    def remember(self, accepted: Interior, length: float) -> None:
        """Bar a return to the point just left, unless the step was one of plain descent."""
        if not (self._is_for_descent(length) and self._descends(self._entry(accepted), length)):
            self._filter.entries.append(self._here)
        del self._from, self._step  # so that the next solve has their memory

    def _improves(self, trial: Entry, length: float) -> bool:
        here, tau = self._here, self._tau
        if not self._filter.admits(trial, tau):
            return False
        if here.violation <= self._first_theta / THETA_RANGE and self._is_for_descent(length):
            return self._descends(trial, length)
        rise = trial.objective(tau) - here.objective(tau)
        return rise <= LARGEST_RISE * max(1.0, abs(here.objective(tau))) and trial.beats(here, tau)

    def _is_negligible(self) -> bool:
        """Whether the step is too short for values to judge it."""
        x, space = self._from.point.x, self._from.bounds.space
        return not space.any((np.abs(self._step.x) > CANCELLATION * np.abs(x)).any())

    def _entry(self, trial: Interior) -> Entry:
        return Entry(trial.theta, trial.point.f - self._noise, trial.barrier)

    def _descends(self, trial: Entry, length: float) -> bool:
        promised = ACCEPTABLE_RATIO * length * self._slope
        rivals = list(self._recent)[MEMORY:] if len(self._recent) == 2 * MEMORY else [self._here]
        worst = max(entry.objective(self._tau) for entry in rivals)
        return trial.objective(self._tau) <= worst + promised

    def _is_for_descent(self, length: float) -> bool:
        gain = length * np.float64(max(-self._slope, 0.0)) ** EXPONENTS[0]
        return bool(gain > np.float64(self._here.violation) ** EXPONENTS[1])
