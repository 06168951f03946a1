"""A trial of the matrix-free method, for the work of a few expensive factorisations."""

import math

import numpy as np

from largepen.arrays import Vector
from largepen.driver.registry import run_method
from largepen.halt import Status
from largepen.linalg.augmented import NotConvex
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.methods.run import Run
from largepen.problem.model import Point

OPTIONS = {"linear_solver": "cg", "preconditioner": "diagonal"}


def try_without_factors(run: Run, start: Point, y: Vector | None) -> Status:
    """Run `bcl`, but accept no saddle point: projected gradients stop at one more easily."""
    status = run_method("bcl", run, start, y)
    if status is Status.SOLVED and _has_negative_curvature(run):
        run.leave_solution()
        return Status.STALLED
    return status


def _has_negative_curvature(run: Run) -> bool:
    """Whether CG meets any, from a random vector, where no multiplier holds the point back.

    Running out of steps counts as meeting some.
    """
    best, point, space = run.best, run.best_point(), run.space
    assert best is not None
    model, least = point.model, math.sqrt(run.options.tol) * space.max_norm(point.gradient)
    held = model.fixed | (np.abs(best.residual) > least)
    active = (model.c_lower == model.c_upper) | (np.abs(best.y) > least)
    solver = CondensedSolver(space, run.work, run.options.preconditioner)
    d, e = np.where(held, np.inf, run.options.tol), np.where(active, 1 / best.penalty, np.inf)
    try:
        solver.prepare(model.hessian(point, best.y), point.jacobian, d, e)
        solver.solve(space.random(model.n, seed=0), np.zeros(model.m), run.options.tol)
    except NotConvex:
        return True
    return run.work.is_out_of_cg_steps
