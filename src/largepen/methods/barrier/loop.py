"""The primal-dual augmented Lagrangian method, with a logarithmic barrier on the bounds.

The barrier parameter is tau, and sigma is 1/mu. Every step solves the system of `NewtonSystem`.
The steps come from generators, and `CentralPath` alone judges them.
"""

from collections.abc import Iterator

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.barrier.interior import Interior
from largepen.methods.barrier.merit_phase import merit_steps, minimises_violation
from largepen.methods.barrier.newton_phase import first_sigma, newton_steps
from largepen.methods.barrier.path import CentralPath
from largepen.methods.barrier.restoration import restoration_steps
from largepen.methods.barrier.saddle import leave_saddle
from largepen.methods.barrier.square import find_root, is_square
from largepen.methods.barrier.start import first_path
from largepen.methods.certificate import certificate_at
from largepen.methods.penalties import FIRST_PENALTY, GROWTH, MAX_PENALTY
from largepen.methods.run import Run
from largepen.problem.model import Point

RESTORATIONS = 6  # after which the merit function is followed to the end
SADDLES = 3


def solve_barrier(run: Run, point: Point, y: Vector | None) -> Status:
    """Follow the central path to a solution, and on from it while that is a saddle point."""
    if is_square(run, point) and find_root(run, point):
        return Status.SOLVED
    path = first_path(run, point, y)
    # A tiny sigma would ruin CG on the condensed system, and would ignore the user's penalty.
    fast = not path.newton.solver.abilities.condensed and run.options.penalty is None
    sigma = 1 / run.first_penalty(point.model, GROWTH * FIRST_PENALTY)
    path.sigma = first_sigma(path.here) if fast else sigma
    path.record()
    for saddles in range(SADDLES + 1):
        for new in _steps(path) if fast else merit_steps(path, sigma):
            path.advance(new)
            if path.arrived:
                break
        if not (path.solved and saddles < SADDLES and leave_saddle(path)):
            break
    if path.solved or saddles:
        return Status.SOLVED
    return Status.INFEASIBLE if _is_infeasible(path) else Status.STALLED


def _is_infeasible(path: CentralPath) -> bool:
    """At the largest penalty the steps are too erratic to settle, so a certificate will do.

    That is weak evidence on curved rows, so "auto" leaves the verdict to its other attempts.
    """
    if minimises_violation(path):
        return True
    here, options = path.here, path.run.options
    exhausted = options.method != "auto" and path.sigma * MAX_PENALTY <= GROWTH
    return exhausted and certificate_at(here.point, here.y, options.tol) is not None


def _steps(path: CentralPath) -> Iterator[Interior]:
    """Newton steps, and a restoration each time that they stall short of a solution."""
    for left in reversed(range(RESTORATIONS)):
        start = path.here.point
        blocked = yield from newton_steps(path)
        if path.solved or not (yield from restoration_steps(path, start, blocked, last=not left)):
            return
