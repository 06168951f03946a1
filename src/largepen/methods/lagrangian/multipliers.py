"""The method of multipliers of Hestenes and Powell, with Rockafellar's term for inequalities.

There are no slacks: ``g <= 0`` enters as ``(max(0, y + mu g)^2 - y^2) / (2 mu)``. See Nocedal and
Wright, Numerical Optimization, Framework 17.3.
"""

import math

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.lagrangian.subproblems import CONTRACTION, Subproblems
from largepen.methods.penalties import FIRST_TOLERANCE, PRICE_LIMITS, TOLERANCE_DECAY
from largepen.methods.run import Run
from largepen.problem.model import Point


def solve_multipliers(run: Run, point: Point, y: Vector | None) -> Status:
    """Update y after every subproblem, and raise mu while the infeasibility falls slowly."""
    subproblems = Subproblems(run, point, y)
    y, previous, tolerance = subproblems.multipliers, math.inf, FIRST_TOLERANCE
    while (status := subproblems.minimise(y, tolerance)) is None:
        # The limit keeps the subproblems meaningful where no multipliers exist.
        y = np.clip(subproblems.multipliers, -PRICE_LIMITS[1], PRICE_LIMITS[1])
        if subproblems.infeasibility > CONTRACTION * previous:
            subproblems.raise_penalty()
        previous = subproblems.infeasibility
        tolerance *= TOLERANCE_DECAY
    return status
