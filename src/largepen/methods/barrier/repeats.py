"""Further steps with the factors of a shifted system, as in Shamanskii's method.

A shifted step is short, and each grows only by a fixed factor along negative curvature. Where the
factors are dense, several more steps with them cost less than one with new ones.
"""

import numpy as np

from largepen.linalg.augmented import NotConvex
from largepen.methods.barrier.filter import Acceptance
from largepen.methods.barrier.interior import Interior
from largepen.methods.barrier.newton import TOLERANCE
from largepen.methods.barrier.path import CentralPath

REPEATS = 8
DENSE_FACTORS = 100.0  # flops for each entry: a factorisation then costs dozens of solves


def repeated(path: CentralPath, at: Interior, acceptance: Acceptance) -> Interior:
    """The point after a full step, carried on while the Lagrangian falls and the filter agrees."""
    space = path.space
    for _ in range(REPEATS if _suits(path) else 0):
        try:
            step = path.newton.direction(np.zeros(0), at.residual, TOLERANCE, at)
        except NotConvex:
            break
        trial = at.moved(step, 1.0)
        rise = trial.point.f - at.point.f + space.dot(at.y, trial.residual - at.residual)
        if not (rise < 0 and acceptance.accepts(trial, 1.0) and trial.point.smooth):
            break
        at = trial
    return at


def _suits(path: CentralPath) -> bool:
    """A bound's barrier would change the system too much from one step to the next."""
    newton, plan = path.newton, path.run.work.plan
    if not (newton.delta and newton.solver.abilities.knows_inertia) or path.here.bounds.count:
        return False
    return plan is not None and plan.fill.flops > DENSE_FACTORS * plan.fill.nonzeros
