"""The line-search filter of Waechter and Biegler (2006), whose exponents and margins it keeps."""

import math

import numpy as np

from largepen.methods.barrier.interior import Direction, Interior
from largepen.methods.barrier.line_search import ARMIJO, ROUND_OFF

THETA_RANGE = 1e4  # above and below the first theta: too large, and small
THETA_MARGIN, PHI_MARGIN = 1e-5, 1e-8
PHI_EXPONENT, THETA_EXPONENT = 2.3, 1.1
LARGEST_RISE = 1e5  # of phi, relative to its size
NEGLIGIBLE_STEP = 1e-12  # relative to x: values cannot judge it, so it is taken


class Filter:
    """Pairs of infeasibility theta and barrier objective phi that later points must beat."""

    def __init__(self, start: Interior) -> None:
        self._first_theta = max(1.0, _theta(start))
        self._entries: list[tuple[float, float, float]] = []  # theta, f and the barrier term
        self._cleared_at = math.inf

    def aim(self, here: Interior, step: Direction, tau: float) -> None:
        """Prepare to judge trial points along a step."""
        if tau < self._cleared_at / 2:
            self._entries, self._cleared_at = [], tau
        space = here.bounds.space
        self._tau, self._slope = tau, here.slope(step, tau)
        self._here = _theta(here), here.point.f, here.barrier
        self._theta, self._phi = self._here[0], here.point.f + tau * here.barrier
        self._noise = ROUND_OFF * (abs(here.point.f) + tau * abs(here.barrier))
        self._negligible = not space.any(
            (np.abs(step.x) > NEGLIGIBLE_STEP * np.abs(here.point.x)).any()
        )

    def clear(self) -> bool:
        """Forget every pair, and say whether there were any."""
        had_any, self._entries = bool(self._entries), []
        return had_any

    def accepts(self, trial: Interior, length: float) -> bool:
        if self._negligible:
            return True
        theta, phi = _theta(trial), self._phi_at(trial)
        if theta > THETA_RANGE * self._first_theta:
            return False
        if any(theta >= t and phi >= f + self._tau * b for t, f, b in self._entries):
            return False
        if self._theta <= self._first_theta / THETA_RANGE and self._is_for_descent(length):
            return self._descends(phi, length)
        if phi - self._phi > LARGEST_RISE * max(1.0, abs(self._phi)):
            return False
        less_infeasible = theta < (1 - THETA_MARGIN) * self._theta
        return less_infeasible or phi <= self._phi - PHI_MARGIN * self._theta

    def remember(self, accepted: Interior, length: float) -> None:
        """Bar a return to the point just left, unless the step was one of plain descent."""
        if not (self._is_for_descent(length) and self._descends(self._phi_at(accepted), length)):
            self._entries.append(self._here)

    def _phi_at(self, trial: Interior) -> float:
        return trial.point.f + self._tau * trial.barrier - self._noise

    def _descends(self, phi: float, length: float) -> bool:
        return phi <= self._phi + ARMIJO * length * self._slope

    def _is_for_descent(self, length: float) -> bool:
        gain = length * np.float64(max(-self._slope, 0.0)) ** PHI_EXPONENT
        return bool(gain > np.float64(self._theta) ** THETA_EXPONENT)


def _theta(at: Interior) -> float:
    return at.bounds.space.sum(np.abs(at.residual).sum())
