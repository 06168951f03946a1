"""The primal-dual augmented Lagrangian method, with a logarithmic barrier on the bounds.

The barrier parameter is tau, and sigma is 1/mu. Both phases solve the system of `NewtonSystem`.
"""

import math
from dataclasses import replace

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.methods.barrier import start
from largepen.methods.barrier.interior import Bounds
from largepen.methods.barrier.merit_phase import merit_phase
from largepen.methods.barrier.newton import NewtonSystem, NoDirection
from largepen.methods.barrier.newton_phase import first_sigma, newton_phase
from largepen.methods.barrier.path import Arrived, CentralPath
from largepen.methods.barrier.saddle import leave_saddle
from largepen.methods.infeasibility import has_objective
from largepen.methods.linear_solvers import augmented_solver
from largepen.methods.run import Run
from largepen.problem.model import Point

FIRST_PENALTY = 100.0  # of the merit phase
RETURNS = 2  # to the Newton phase; after that the merit phase runs to the end
RETURN_GAIN = 1e-2  # of the error, which the infeasibility must reach for a return
SADDLES = 3
NEAR_SOLUTION = 1e-3  # with a smaller error than this, a point is kept as it is


def solve_barrier(run: Run, point: Point, y: Vector | None) -> Status:
    """Follow the central path to a solution, and on from it while that is a saddle point."""
    path = _first_path(run, point, y)
    sigma = 1 / run.first_penalty(point.model, FIRST_PENALTY)
    # A tiny sigma would ruin CG on the condensed system, and would ignore the user's penalty.
    fast = not path.newton.solver.abilities.condensed and run.options.penalty is None
    path.record(first_sigma(path.here) if fast else sigma)
    status = _follow(path, sigma, fast)
    if status is Status.STALLED and _passes_with_small_multipliers(path, sigma):
        return Status.SOLVED
    for _ in range(SADDLES if status is Status.SOLVED else 0):
        if not leave_saddle(path) or _follow(path, sigma, fast) is not Status.SOLVED:
            break
    return status


def _follow(path: CentralPath, sigma: float, fast: bool) -> Status:
    """Alternate Newton steps with descent on the augmented Lagrangian."""
    first, limit = path.here.point, 10 * max(1.0, path.here.infeasibility)
    goal, status = math.inf, None
    try:
        for attempt in range(RETURNS + 1 if fast else 0):
            newton_phase(path)
            if path.solved:
                return Status.SOLVED
            goal = RETURN_GAIN * min(goal, path.here.error, 1.0)
            _recover(path, first if path.here.infeasibility > limit else path.here.point)
            if attempt < RETURNS and (status := merit_phase(path, sigma, goal)):
                break
        status = status or merit_phase(path, sigma)
    except NoDirection:
        status = Status.STALLED
    except Arrived:
        pass
    return Status.SOLVED if path.solved or status is None else status


def _recover(path: CentralPath, point: Point) -> None:
    """Undo what a failed Newton phase leaves behind: tiny gaps and huge multipliers."""
    here = path.here
    if here.error <= NEAR_SOLUTION:
        return
    path.tau = min(start.FIRST_TAU, max(path.tau, 0.1 * here.error))
    new = start.cold_start(here.bounds, point, path.tau)
    sane = path.space.max_norm(here.y) < start.LARGEST_FIRST_MULTIPLIER
    path.jump(replace(new, y=here.y if sane and point is here.point else np.zeros_like(here.y)))


def _passes_with_small_multipliers(path: CentralPath, sigma: float) -> bool:
    """Dependent rows let y grow until its rounding errors alone fail the test."""
    here, solver = path.here, path.newton.solver
    huge = path.space.max_norm(here.y) > start.LARGEST_FIRST_MULTIPLIER
    if not (huge and solver.abilities.exact and path.is_feasible()):
        return False
    path.jump(replace(here, y=start.least_squares_multipliers(here, solver, path.hessian())))
    return path.record(sigma)


def _first_path(run: Run, point: Point, y: Vector | None) -> CentralPath:
    model = point.model
    bounds = Bounds(model, run.options.tol)
    if y is None:
        here, tau = start.cold_start(bounds, point), start.FIRST_TAU
    else:
        here = start.warm_start(bounds, point, y)
        tau = min(start.FIRST_TAU, here.complementarity or start.FIRST_TAU)
    if here.point is not point:
        point.release()
    only_feasibility = not has_objective(here.point)
    if only_feasibility and run.derivatives.has_stored_hessian(here.point.x):
        hessian: Matrix = SparseMatrix.zero(model.n, model.n)
    else:
        hessian, only_feasibility = model.hessian(here.point, here.y), False
    solver = augmented_solver(run, here.point, hessian)
    if y is None and solver.abilities.exact and model.m and not only_feasibility:
        here = replace(here, y=start.least_squares_multipliers(here, solver, hessian))
        hessian = model.hessian(here.point, here.y)
    return CentralPath(run, here, NewtonSystem(bounds, solver), hessian, tau, only_feasibility)
