"""The bound-constrained Lagrangian method of Conn, Gould and Toint.

See Nocedal and Wright, Numerical Optimization, Algorithm 17.4. The targets for the infeasibility
follow the progress made rather than powers of mu, which keeps mu lower on degenerate problems.
"""

import math

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.lagrangian.subproblems import Subproblems
from largepen.methods.run import Run
from largepen.problem.model import Point

FIRST_OMEGA = 0.1
OMEGA_DECAY = 0.3
CONTRACTION = 0.2  # of the infeasibility, which earns an update of the multipliers
GROWTH, FAST_GROWTH = 10.0, 100.0  # of mu, after a hard and after an easy subproblem


def solve_bcl(run: Run, point: Point, y: Vector | None) -> Status:
    """Update y while the infeasibility meets its target eta, and raise mu when it does not."""
    subproblems = Subproblems(run, point, y)
    y, eta, omega = subproblems.multipliers, math.inf, FIRST_OMEGA
    while (status := subproblems.minimise(y, omega)) is None:
        if subproblems.infeasibility <= eta:
            y = subproblems.multipliers
            eta = max(CONTRACTION * subproblems.infeasibility, run.options.tol)
            omega *= OMEGA_DECAY
        else:
            subproblems.raise_penalty(FAST_GROWTH if subproblems.easy else GROWTH)
            eta = max(eta, subproblems.infeasibility / 2)
    return status
