"""Descent on the primal-dual augmented Lagrangian, with u, sigma and tau held.

With ``r = c - s`` and ``w = r + sigma (u - y)`` the merit function is (Forsgren and Gill, 1998)::

    f + tau * barrier + u.r + (|r|^2 + |w|^2) / (2 sigma)
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix
from largepen.linalg.shifts import FIRST_SHIFT
from largepen.methods.barrier.interior import Interior
from largepen.methods.barrier.line_search import Search, backtrack
from largepen.methods.barrier.newton import LOOSE_TOLERANCE, TOLERANCE
from largepen.methods.barrier.path import CentralPath
from largepen.methods.barrier.start import FIRST_TAU, TRUSTED_MULTIPLIER, recentred
from largepen.methods.penalties import (
    GROWTH,
    MAX_PENALTY,
    MAX_STEPS,
    PATIENCE,
    PRICE_LIMITS,
    RUNAWAY,
)
from largepen.methods.run import ROUND_OFF
from largepen.problem.box import NEARBY
from largepen.trust_region.radius import ACCEPTABLE_RATIO, POOR_RATIO

TAU_LAG = 30.0  # tau stays this far above the infeasibility: a barrier sharp too soon jams
NUDGES = 2


@dataclass(frozen=True)
class Merit:
    """One subproblem's merit function."""

    u: Vector
    sigma: float
    tau: float

    def shifted_residual(self, at: Interior) -> Vector:
        return at.residual + self.sigma * (self.u - at.y)

    def value(self, at: Interior) -> tuple[float, float]:
        """The merit, and its round-off error."""
        r, w = at.residual, self.shifted_residual(at)
        ur, rr, ww = at.bounds.space.dots((self.u, r), (r, r), (w, w))
        terms = at.point.f, self.tau * at.barrier, ur, (rr + ww) / (2 * self.sigma)
        return sum(terms), ROUND_OFF * sum(map(abs, terms))

    def error(self, at: Interior) -> float:
        off_centre = at.gap * at.z - self.tau
        primal = at.bounds.space.max_norm(self.shifted_residual(at), off_centre)
        return max(at.dual.infeasibility, primal)


class _Ending(Enum):
    MINIMISED = auto()
    STUCK = auto()
    RAN_AWAY = auto()


Steps = Generator[Interior, None, bool]  # which return whether they reached their goal


def merit_steps(path: CentralPath, sigma: float, goal: float = -math.inf) -> Steps:
    """Minimise merit functions, with ever smaller sigma and tau, until the violation is `goal`."""
    merit = Merit(path.here.y, sigma, path.tau)
    eta, omega = path.here.infeasibility, path.tau  # the targets of the violation and the error
    hopeless = nudges = 0
    while hopeless < PATIENCE and merit.sigma * MAX_PENALTY >= 1:
        start, path.sigma = path.here, merit.sigma
        ending = yield from _minimise(path, merit, omega, goal if start.infeasibility > goal else 0)
        if ending is _Ending.RAN_AWAY:
            path.jump(start)
            merit = replace(merit, sigma=merit.sigma / GROWTH)
            continue
        path.run.end_outer_iteration()
        here, hopeless = path.here, hopeless + 1 if ending is _Ending.STUCK else 0
        if here.infeasibility <= goal:
            return True
        feasible = path.is_feasible()
        if feasible and ending is _Ending.STUCK and path.newton.solver.abilities.condensed:
            # A large mu magnifies the noise in c and in the products, and is no longer needed.
            merit = replace(merit, sigma=min(sigma, merit.sigma * GROWTH**2))
        if feasible or here.infeasibility <= max(eta, omega):
            eta = here.infeasibility / 2
            lag = 0.0 if feasible or omega > FIRST_TAU else min(omega, TAU_LAG * here.infeasibility)
            omega = max(min(0.2 * omega, omega**1.5), lag, path.least_tau())
            path.tau = min(path.tau, omega)
            keep = feasible or merit.sigma * PRICE_LIMITS[1] <= 1
            merit = Merit(here.y, merit.sigma / (1.0 if keep else GROWTH), path.tau)
        elif not minimises_violation(path):
            u = here.y if path.space.max_norm(here.y) < TRUSTED_MULTIPLIER else merit.u
            merit = Merit(u, merit.sigma / GROWTH, path.tau)
        elif nudges < NUDGES and _may_be_a_saddle(path):
            nudges, hopeless = nudges + 1, 0
            _nudge(path, nudges)
            merit = Merit(np.zeros_like(here.y), sigma, path.tau)
        else:
            break
    return False


def _minimise(
    path: CentralPath, merit: Merit, omega: float, goal: float
) -> Generator[Interior, None, _Ending]:
    limit, damping = RUNAWAY * max(1.0, path.here.infeasibility), 0.0
    target = min(10 * omega, max(merit.error(path.here) / 2, omega))
    for _ in range(MAX_STEPS):
        found = descend(path, merit, path.hessian(), damping)
        if found is None:
            return _Ending.STUCK
        new, share = found
        yield new
        if new.infeasibility > limit:
            return _Ending.RAN_AWAY
        if path.relative_step < ROUND_OFF:
            return _Ending.STUCK
        if new.infeasibility < goal or merit.error(new) <= target:
            return _Ending.MINIMISED
        damping = next_damping(path, damping, share)
    return _Ending.STUCK


def next_damping(path: CentralPath, damping: float, share: float) -> float:
    """Levenberg and Marquardt's rule: a step that was cut hard makes the next one shorter."""
    if share <= POOR_RATIO:
        return 4 * (path.newton.delta or FIRST_SHIFT)
    return damping / 4 if share >= 1 else damping


def descend(
    path: CentralPath, merit: Merit, hessian: Matrix, damping: float
) -> tuple[Interior, float] | None:
    """The next point, and the share of the longest step within the bounds that it took."""
    here, newton, space = path.here, path.newton, path.space
    w, error = merit.shifted_residual(here), merit.error(here)
    central = np.full(len(here.z), merit.tau)
    tolerance = LOOSE_TOLERANCE * min(max(error, TOLERANCE), 1.0)
    direction = partial(newton.direction, central, tolerance=tolerance)
    find = partial(direction, w)
    step = newton.solve_convexified(here, hessian, merit.sigma, find, damping)
    if step is None:
        return None
    dr = merit.sigma * step.y - w
    along_r, along_y = space.dots((merit.u + (here.residual + w) / merit.sigma, dr), (w, step.y))
    slope = min(step.slope(merit.tau) + along_r - along_y, 0.0)
    value, noise = merit.value(here)

    def accepts(trial: Interior, length: float) -> bool:
        return merit.value(trial)[0] <= value + ACCEPTABLE_RATIO * length * slope + noise

    best_slack = merit.sigma * (merit.u - here.y / 2)
    search = Search(step, merit.shifted_residual, direction, accepts, best_slack)
    found = backtrack(here, search, merit.tau)
    return found and (found[0], found[1] / step.longest()[0])


def minimises_violation(path: CentralPath) -> bool:
    """Whether x is an infeasible stationary point, within the bounds, of the squared violation."""
    point, model, sigma = path.here.point, path.model, path.sigma
    violation = model.space.max_norm(point.excess)
    if sigma > 1e-8 or violation < 1e4 * sigma:
        return False
    descent = point.x - point.jacobian.tdot(point.excess / violation)
    return model.space.max_norm(model.project(descent) - point.x) <= 1e-6


def _may_be_a_saddle(path: CentralPath) -> bool:
    """Only a factorisation that needed no shift rules that out."""
    return bool(path.newton.delta) or not path.newton.solver.abilities.knows_inertia


def _nudge(path: CentralPath, seed: int) -> None:
    here, model, x = path.here, path.model, path.here.point.x
    room = np.minimum(np.minimum(x - model.lower, model.upper - x), np.maximum(1.0, np.abs(x)))
    point = model.evaluate(x + NEARBY * room * path.space.random(len(x), seed))
    if point.smooth:
        path.jump(recentred(here.bounds, point, np.zeros_like(here.y), path.tau))
