"""The quadratic penalty method: minimise ``f + mu/2 |violation|^2`` for ever larger mu.

The multipliers are estimated as mu times the violation. See Nocedal and Wright, Numerical
Optimization, Framework 17.1.
"""

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.lagrangian.subproblems import Subproblems
from largepen.methods.penalties import FIRST_TOLERANCE, TOLERANCE_DECAY
from largepen.methods.run import Run
from largepen.problem.model import Point


def solve_quadratic_penalty(run: Run, point: Point, y: Vector | None) -> Status:
    """Follow the path of minimisers. A given y only seeds the first Hessian."""
    subproblems = Subproblems(run, point, y)
    no_multipliers, tolerance = np.zeros(point.model.m), FIRST_TOLERANCE
    while (status := subproblems.minimise(no_multipliers, tolerance)) is None:
        subproblems.raise_penalty()
        tolerance *= TOLERANCE_DECAY
    return status
