"""The bound-constrained Lagrangian method of Conn, Gould and Toint.

See Nocedal and Wright, Numerical Optimization, Algorithm 17.4. The targets for the infeasibility
follow the progress made rather than powers of mu, which keeps mu lower on degenerate problems.
"""

import math

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.lagrangian.subproblems import CONTRACTION, Subproblems
from largepen.methods.penalties import FIRST_TOLERANCE, TOLERANCE_DECAY
from largepen.methods.run import Run
from largepen.problem.model import Point


def solve_bcl(run: Run, point: Point, y: Vector | None) -> Status:
    """Update y while the infeasibility meets its target eta, and raise mu when it does not."""
    subproblems = Subproblems(run, point, y)
    y, eta, omega = subproblems.multipliers, math.inf, FIRST_TOLERANCE
    while (status := subproblems.minimise(y, omega)) is None:
        if subproblems.infeasibility <= eta:
            y = subproblems.multipliers
            eta = max(CONTRACTION * subproblems.infeasibility, run.options.tol)
            omega *= TOLERANCE_DECAY
        else:
            subproblems.raise_penalty()
            eta = max(eta, subproblems.infeasibility / 2)
    return status
