"""The safe phase: descent on the primal-dual augmented Lagrangian, with u, sigma and tau held.

With ``r = c - s`` and ``w = r + sigma (u - y)`` the merit function is (Forsgren and Gill, 1998)::

    f + tau * barrier + u.r + (|r|^2 + |w|^2) / (2 sigma)
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.barrier.interior import Interior
from largepen.methods.barrier.line_search import ARMIJO, ROUND_OFF, Search, backtrack
from largepen.methods.barrier.path import TINY_STEP, CentralPath
from largepen.methods.barrier.start import recentred

SHORTEST_STEP = 1e-12
SIGMA_CUT = 0.1
ROUTINE_SIGMA, SMALLEST_SIGMA = 1e-12, 1e-20  # the least after a good and after a bad subproblem
TAU_LAG = 30.0  # tau stays this far above the infeasibility: a barrier sharp too soon jams
INNER_STEPS = 100
LEAST_DAMPING = 1e-6
RUNAWAY = 100.0  # this growth of the infeasibility means that mu does not bound the subproblem
TRUSTED_MULTIPLIER = 1e4
HOPELESS_SUBPROBLEMS = 15
NUDGES, NUDGE = 2, 0.1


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
        return max(at.dual_infeasibility, primal)


class _Ending(Enum):
    MINIMISED = auto()
    STUCK = auto()
    RAN_AWAY = auto()


def merit_phase(path: CentralPath, sigma: float, goal: float | None = None) -> Status | None:
    """Advance until the infeasibility is under `goal` (and return None), or to the end."""
    merit = Merit(path.here.y, sigma, path.tau)
    eta = max(path.here.infeasibility, 1e-2)
    omega = max(path.tau, 1e-2 * min(1.0, path.here.error))
    hopeless = nudges = 0
    while hopeless < HOPELESS_SUBPROBLEMS and merit.sigma >= SMALLEST_SIGMA:
        start = path.here
        ending = _minimise(path, merit, omega)
        if ending is _Ending.RAN_AWAY:
            path.jump(start)
            merit = replace(merit, sigma=SIGMA_CUT * merit.sigma)
            continue
        path.run.end_outer_iteration()
        here, hopeless = path.here, hopeless + 1 if ending is _Ending.STUCK else 0
        if goal is not None and here.infeasibility <= goal:
            return None
        feasible = path.is_feasible()
        if feasible and ending is _Ending.STUCK and path.newton.solver.abilities.condensed:
            # A large mu magnifies the noise in c and in the products, and is no longer needed.
            merit = replace(merit, sigma=min(sigma, merit.sigma / SIGMA_CUT**2))
        if feasible or here.infeasibility <= max(eta, omega):
            eta = here.infeasibility / 2
            lag = 0.0 if feasible else min(omega, TAU_LAG * here.infeasibility)
            omega = max(min(0.2 * omega, omega**1.5), lag, path.least_tau())
            path.tau = min(path.tau, omega)
            keep = feasible or merit.sigma <= ROUTINE_SIGMA
            merit = Merit(here.y, merit.sigma * (1.0 if keep else SIGMA_CUT), path.tau)
        elif not _minimises_violation(here, merit.sigma):
            u = here.y if path.space.max_norm(here.y) < TRUSTED_MULTIPLIER else merit.u
            merit = Merit(u, SIGMA_CUT * merit.sigma, path.tau)
        elif nudges < NUDGES and (
            path.newton.delta or not path.newton.solver.abilities.knows_inertia
        ):
            nudges += 1  # it may be a saddle point: only a factorisation can rule that out
            _nudge(path, nudges)
            hopeless = 0
            merit = Merit(np.zeros_like(here.y), sigma, path.tau)
        else:
            return Status.INFEASIBLE
    return Status.STALLED


def _minimise(path: CentralPath, merit: Merit, omega: float) -> _Ending:
    limit, damping = RUNAWAY * max(1.0, path.here.infeasibility), 0.0
    target = min(10 * omega, max(merit.error(path.here) / 2, omega))
    for _ in range(INNER_STEPS):
        old = path.here
        found = _descend(path, merit, damping)
        if found is None and not damping:
            damping = 1e3 * max(path.newton.delta, LEAST_DAMPING)
            continue
        if found is None:
            return _Ending.STUCK
        new, share = found
        path.advance(new, merit.sigma)
        if new.infeasibility > limit:
            return _Ending.RAN_AWAY
        if path.relative_step < TINY_STEP:
            return _Ending.STUCK
        if merit.error(new) <= target:
            return _Ending.MINIMISED
        # As in Levenberg and Marquardt's method, a step cut hard makes the next one shorter.
        if share < 0.1:
            curvature = old.dual_infeasibility / path.space.max_norm(new.point.x - old.point.x)
            damping = max(4 * path.newton.delta, LEAST_DAMPING, min(curvature / 100, 1.0))
        else:
            damping = damping / 10 if damping > 1e-10 else 0.0
    return _Ending.STUCK


def _descend(path: CentralPath, merit: Merit, damping: float) -> tuple[Interior, float] | None:
    """The next point, and the share of the longest step within the bounds that it took."""
    here, newton, space = path.here, path.newton, path.space
    w, error = merit.shifted_residual(here), merit.error(here)
    direction = partial(newton.direction, merit.tau, tolerance=1e-2 * min(max(error, 1e-6), 1.0))
    step = newton.solve_convexified(
        here, path.hessian(), merit.sigma, lambda: direction(w), damping
    )
    dr = merit.sigma * step.y - w
    along_r, along_y = space.dots((merit.u + (here.residual + w) / merit.sigma, dr), (w, step.y))
    slope = min(here.slope(step, merit.tau) + along_r - along_y, 0.0)
    value, noise = merit.value(here)

    def accepts(trial: Interior, length: float) -> bool:
        if merit.value(trial)[0] <= value + ARMIJO * length * slope + noise:
            return True
        # When the predicted decrease is lost in round-off, judge by the residual instead.
        if -slope > 1e-9 * max(1.0, abs(value)) or length < 0.5 or not trial.point.smooth:
            return False
        return merit.error(replace(trial, z=here.z + length * step.z)) < 0.9 * error

    best_slack = merit.sigma * (merit.u - here.y / 2)
    search = Search(step, merit.shifted_residual, direction, accepts, best_slack)
    found = backtrack(here, search, merit.tau, SHORTEST_STEP)
    return found and (found[0], found[1] / here.longest_steps(step, 1.0)[0])


def _minimises_violation(here: Interior, sigma: float) -> bool:
    """Whether x is an infeasible stationary point, within the bounds, of the squared violation."""
    point, model = here.point, here.bounds.model
    violation = model.space.max_norm(point.excess)
    if sigma > 1e-8 or violation < 1e4 * sigma:
        return False
    descent = point.x - point.jacobian.tdot(point.excess / violation)
    return model.space.max_norm(model.project(descent) - point.x) <= 1e-6


def _nudge(path: CentralPath, seed: int) -> None:
    here, model, x = path.here, path.model, path.here.point.x
    room = np.minimum(np.minimum(x - model.lower, model.upper - x), np.maximum(1.0, np.abs(x)))
    point = model.evaluate(x + NUDGE * room * path.space.random(len(x), seed))
    if point.smooth:
        path.jump(recentred(here.bounds, point, np.zeros_like(here.y), path.tau))
