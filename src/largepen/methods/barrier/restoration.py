"""Cut the violation at which Newton steps have stalled, so that they can go on."""

import math

import numpy as np

from largepen.linalg.shifts import FIRST_SHIFT
from largepen.methods.barrier.merit_phase import Merit, Steps, descend, merit_steps, next_damping
from largepen.methods.barrier.newton_phase import BLOCKED_STEPS, NEARLY_FEASIBLE
from largepen.methods.barrier.path import CentralPath
from largepen.methods.barrier.start import (
    FIRST_SIGMA,
    FIRST_TAU,
    LARGEST_TAU,
    TRUSTED_MULTIPLIER,
    recentred,
    zero_like,
)
from largepen.methods.infeasibility import MAX_RESTORATIONS
from largepen.methods.penalties import FIRST_PENALTY, GROWTH, RUNAWAY
from largepen.problem.model import Point
from largepen.stalling import Stall

RESTORED = 0.05  # of the violation, at which Newton steps take over again
BARRIER_PULL = 1e3  # tau over the violation, where the bounds blocked the steps
PENALTY_WEIGHT = 100.0  # mu |c - s|^2, over the barrier's tau for each bound


def restoration_steps(path: CentralPath, start: Point, blocked: bool, last: bool) -> Steps:
    """Go on from the Newton steps that began at `start`; if `last`, to the very end.

    The bounds block steps where the constraints pull far harder than the barrier pushes back. So
    tau is then raised to match the violation, and mu with it. The merit function is now nearly
    that of the violation alone, on a barrier wide and smooth enough for long steps.
    """
    here, space = path.here, path.space
    point, violation = here.point, here.infeasibility
    if violation > RUNAWAY * max(1.0, first := space.max_norm(start.excess)):
        point, violation = start, first
    matched = min(BARRIER_PULL * violation, LARGEST_TAU)
    path.tau = max(matched if blocked else min(path.tau, matched), FIRST_TAU * min(here.error, 1.0))
    if here.error > NEARLY_FEASIBLE:  # undo the tiny gaps and the huge multipliers
        trusted = point is here.point and space.max_norm(here.y) < TRUSTED_MULTIPLIER
        path.jump(recentred(here.bounds, point, here.y * trusted, path.tau))
    mu = max(_balanced_penalty(path), GROWTH * FIRST_PENALTY)
    if violation < NEARLY_FEASIBLE:  # without y, the violation would rise to about y / mu
        mu = max(mu, min(space.max_norm(here.y), 1 / FIRST_SIGMA) / NEARLY_FEASIBLE)
    goal = -math.inf if last else max(RESTORED * violation, path.negligible)
    if violation > NEARLY_FEASIBLE and not last:
        yield from _gauss_newton_steps(path, mu, FIRST_SHIFT * mu * min(violation, 1.0), goal)
        if path.here.infeasibility < violation / 2:
            return True
    return (yield from merit_steps(path, 1 / mu, goal))


def _balanced_penalty(path: CentralPath) -> float:
    """The mu that outweighs the barrier, but not so far that steps run into the bounds."""
    here = path.here
    square = max(path.space.dot(here.residual, here.residual), NEARLY_FEASIBLE**2)
    return PENALTY_WEIGHT * path.tau * max(here.bounds.count, 1) / square


def _gauss_newton_steps(path: CentralPath, mu: float, damping: float, goal: float) -> Steps:
    """Levenberg and Marquardt's method. It leaves out the curvature of the constraints, which so
    large a mu would magnify until the shift against it froze every variable."""
    flat, stall = zero_like(path.hessian()), Stall(BLOCKED_STEPS)
    for _ in range(MAX_RESTORATIONS):
        while not stall.stalled:
            mu = max(mu, _balanced_penalty(path))
            merit, path.sigma = Merit(np.zeros_like(path.here.y), 1 / mu, path.tau), 1 / mu
            if (found := descend(path, merit, flat, damping)) is None:
                break
            new, share = found
            yield new
            if new.infeasibility <= goal:
                return True
            damping = next_damping(path, damping, share)
            path.tau = min(path.tau, BARRIER_PULL * new.infeasibility)
            stall.observe(path.space.norm(new.residual))
        stall.forgive()
        mu *= GROWTH
    return False
