"""Leave a first-order point along a direction of negative curvature, if it has one."""

import numpy as np

from largepen.linalg.augmented import NotConvex
from largepen.methods.barrier.newton import TOLERANCE
from largepen.methods.barrier.path import CentralPath
from largepen.methods.barrier.start import recentred
from largepen.problem.box import NEARBY

INVERSE_ITERATIONS = 12
LEAST_CURVATURE = 1e-4  # less than this, on the scaled problem, is taken for round-off
TAU = 1e-4  # to resume from


def leave_saddle(path: CentralPath) -> bool:
    """Move the path off a saddle point, and say whether it was on one.

    The last factorisation was shifted by delta to make it convex, so inverse iteration with it
    finds the most negative curvature in the null space of the active constraints.
    """
    newton, space, here = path.newton, path.space, path.here
    if not newton.solver.abilities.knows_inertia or not LEAST_CURVATURE <= newton.delta < np.inf:
        return False
    if path.only_feasibility:
        return False
    x = here.point.x
    direction = space.random(len(x), seed=0)
    for _ in range(INVERSE_ITERATIONS):
        unit = direction / space.norm(direction)
        try:
            direction, _ = newton.solver.solve(unit, np.zeros_like(here.y), TOLERANCE)
        except NotConvex:
            return False
    if space.dot(unit, direction) * (newton.delta - LEAST_CURVATURE) <= 1:
        return False
    direction /= space.max_norm(direction)
    direction *= NEARBY * max(1.0, space.max_norm(x * direction))
    sides = [path.model.evaluate(x + sign * direction) for sign in (1.0, -1.0)]
    sides = [point for point in sides if point.smooth]
    if not sides:
        return False
    lower = min(sides, key=lambda point: point.f + space.dot(here.y, point.c))
    path.run.leave_solution()
    path.resume(recentred(here.bounds, lower, here.y, TAU), TAU)
    return True
