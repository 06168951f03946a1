"""The first interior point and its multipliers."""

import contextlib

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.augmented import AugmentedSolver, NotConvex
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.methods.barrier.interior import Bounds, Interior
from largepen.problem.box import BOUND_PUSH, pushed_inside
from largepen.problem.model import Point
from largepen.problem.optimality import kkt_errors

FIRST_TAU = 0.1
OFF_CENTRE = 1e3  # gap * z starts at most this far above tau
LEAST_PUSH = 1e-10
LARGEST_FIRST_MULTIPLIER = 1e3
LEAST_SQUARES_SHIFT = 1e-8


def cold_start(bounds: Bounds, point: Point, tau: float = FIRST_TAU) -> Interior:
    """A point well inside the bounds, with y = 0."""
    point, s, gap = _inside(bounds, point, BOUND_PUSH)
    z = np.minimum(1.0, OFF_CENTRE * tau / gap)
    return Interior(bounds, point, s, np.zeros(len(point.c)), gap, z)


def recentred(bounds: Bounds, point: Point, y: Vector, tau: float) -> Interior:
    """A point near the central path for tau."""
    point, s, gap = _inside(bounds, point, min(BOUND_PUSH, tau))
    return Interior(bounds, point, s, y, gap, tau / gap)


def warm_start(bounds: Bounds, point: Point, y: Vector) -> Interior:
    """A point as near the given one as its error allows, with z to balance its gradient."""
    y = np.where(bounds.free_rows, 0.0, y)
    residual = point.lagrangian_gradient(y)
    push = min(BOUND_PUSH, max(kkt_errors(point, y, residual).scaled, LEAST_PUSH))
    force = np.concatenate([residual, -y[bounds.inequalities]])
    point, s, gap = _inside(bounds, point, push)
    central = push**1.5 / gap
    return Interior(
        bounds,
        point,
        s,
        y,
        gap,
        np.clip(bounds.matrix.dot(force), central, OFF_CENTRE * push / gap),
    )


def least_squares_multipliers(here: Interior, solver: AugmentedSolver, hessian: Matrix) -> Vector:
    """The y that best balances the gradient, or zero if that y is large."""
    bounds, point = here.bounds, here.point
    n, rows = len(point.x), bounds.inequalities
    force = bounds.matrix.tdot(here.z)
    e, ry = np.full(len(here.y), LEAST_SQUARES_SHIFT), np.zeros(len(here.y))
    e[rows], ry[rows] = 1.0, force[n:]
    e[bounds.free_rows] = np.inf
    zero: Matrix = Operator(np.zeros_like, np.zeros_like, hessian.shape)
    if isinstance(hessian, SparseMatrix):
        zero = hessian.with_data(np.zeros_like(hessian.data))
    with contextlib.suppress(NotConvex):
        solver.prepare(zero, point.jacobian, np.where(bounds.model.fixed, np.inf, 1.0), e)
        _, y = solver.solve(force[:n] - point.gradient, ry, 1e-2)
        if bounds.space.max_norm(y) <= LARGEST_FIRST_MULTIPLIER:
            return y
    return here.y


def _inside(bounds: Bounds, start: Point, push: float) -> tuple[Point, Vector, Vector]:
    model = bounds.model
    for share in (1.0, 1e-2, 1e-4, 1e-8):  # a function may be undefined not far inside
        x = pushed_inside(start.x, model.lower, model.upper, share * push)
        point = model.evaluate(x) if model.space.any((x != start.x).any()) else start
        if point.smooth:
            s = pushed_inside(point.c[bounds.inequalities], bounds.s_lower, bounds.s_upper, push)
            return point, s, bounds.gaps(point.x, s, np.ones_like(bounds.offset))
    raise Halt(Status.EVALUATION_ERROR, "a function is not finite just inside the bounds at x0")
