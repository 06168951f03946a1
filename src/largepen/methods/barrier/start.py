"""The first interior point and its multipliers."""

import contextlib
from dataclasses import replace

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver, NotConvex
from largepen.linalg.matrices import LowRank, Matrix, Operator, SparseMatrix
from largepen.methods.barrier import kernels
from largepen.methods.barrier.interior import OFF_CENTRE, Bounds, Interior
from largepen.methods.barrier.newton import LOOSE_TOLERANCE, NewtonSystem
from largepen.methods.barrier.path import CentralPath
from largepen.methods.barrier.quadratic import constant_hessian, mehrotras_start
from largepen.methods.infeasibility import has_objective
from largepen.methods.linear_solvers import augmented_solver
from largepen.methods.run import Run
from largepen.problem.box import BOUND_PUSH, pushed_inside
from largepen.problem.model import Point
from largepen.problem.optimality import kkt_errors
from largepen.problem.undefined import stall_at

FIRST_TAU, LARGEST_TAU = 0.1, 1e3
LEAST_PUSH = 1e-10
TRUSTED_MULTIPLIER = 1e3  # a larger estimate of y is dropped
FIRST_SIGMA = 1e-8  # divided by m for steps: longer chains of rows have smaller singular values


def first_path(run: Run, point: Point, y: Vector | None) -> CentralPath:
    """The path from a start, with the linear solver that suits the problem."""
    model = point.model
    bounds = Bounds(model, run.options.tol)
    push, tau = run.options.bound_push or BOUND_PUSH, run.options.barrier_parameter or FIRST_TAU
    if y is None:
        here = cold_start(bounds, point, push, tau)
    else:
        here = warm_start(bounds, point, y, run.first_bound_multipliers(model), push)
        tau = min(tau, here.dual.mean_product or tau)
    if here.point is not point:
        point.release()
    only_feasibility = not has_objective(here.point)
    only_feasibility = only_feasibility and run.derivatives.has_stored_hessian(here.point.x)
    estimates_y = y is None and not only_feasibility and run.space.size(here.y) > 0
    hessian: Matrix | None = None if run.history else run.first_hessian
    if only_feasibility:
        hessian = SparseMatrix.zero(model.n, model.n)
    # The Hessian at y = 0 would serve only to show its pattern, which may be known.
    known = None if run.space.distributed else run.evaluator.patterns.get("hessian")
    if estimates_y and known is not None and run.derivatives.hessian_kind == "exact":
        pattern = zero_like(known)
    else:
        pattern = hessian = hessian or model.hessian(here.point, here.y)
    solver = augmented_solver(run, here.point, pattern)
    constant = None
    if estimates_y and solver.abilities.exact:
        chosen = run.options.bound_push or run.options.barrier_parameter
        exact = run.derivatives.hessian_kind == "exact" and solver.abilities.knows_inertia
        if exact and bounds.count and not chosen and not run.space.distributed:
            constant = constant_hessian(here.point)
        if constant is not None:
            here = _start_of_program(here, solver, pattern)
            tau = here.dual.mean_product
        else:
            y = least_squares_multipliers(here, solver, pattern, TRUSTED_MULTIPLIER)
            here = here if y is None else replace(here, y=y)
        hessian = constant
    path = CentralPath(run, here, NewtonSystem(bounds, solver), hessian, tau, only_feasibility)
    path.constant_hessian = constant
    return path


def cold_start(bounds: Bounds, point: Point, push: float, tau: float) -> Interior:
    """A point well inside the bounds, with y = 0."""
    point, s, gap = _inside(bounds, point, push)
    z = np.minimum(1.0, OFF_CENTRE * tau / gap)
    return Interior(bounds, point, s, np.zeros(len(point.c)), gap, z)


def recentred(bounds: Bounds, point: Point, y: Vector, tau: float) -> Interior:
    """A point near the central path for tau."""
    point, s, gap = _inside(bounds, point, min(BOUND_PUSH, tau))
    return Interior(bounds, point, s, y, gap, tau / gap)


def warm_start(bounds: Bounds, point: Point, y: Vector, z: Vector | None, most: float) -> Interior:
    """A point as near the given one as its error allows. Without z, that balances its gradient."""
    y = np.where(bounds.free_rows, 0.0, y)
    residual = point.lagrangian_gradient(y)
    push = min(most, max(kkt_errors(point, y, residual).scaled, LEAST_PUSH))
    # A given z says which bounds are active, so the others may start nearer to zero.
    force, least = (residual, push**1.5) if z is None else (-z, push**3.5)
    point, s, gap = _inside(bounds, point, push)
    z = np.empty(len(gap))
    kernels.balance(bounds.sides, bounds.inequalities, force, y, gap, least, OFF_CENTRE * push, z)
    return Interior(bounds, point, s, y, gap, z)


def least_squares_multipliers(
    here: Interior, solver: AugmentedSolver, hessian: Matrix, limit: float
) -> Vector | None:
    """The y that best balances the gradient and z, unless it exceeds the `limit`."""
    bounds, point = here.bounds, here.point
    n, rows = len(point.x), bounds.inequalities
    force = bounds.force(here.z)
    e, ry = np.full(len(here.y), FIRST_SIGMA), np.zeros(len(here.y))
    e[rows], ry[rows] = 1.0, force[n:]
    e[bounds.free_rows] = np.inf
    with contextlib.suppress(NotConvex):
        solver.prepare(
            zero_like(hessian), point.jacobian, np.where(bounds.model.fixed, np.inf, 1.0), e
        )
        _, y = solver.solve(force[:n] - point.gradient, ry, LOOSE_TOLERANCE)
        if bounds.space.max_norm(y) <= limit:
            return y
    return None


def _start_of_program(here: Interior, solver: AugmentedSolver, hessian: Matrix) -> Interior:
    """Mehrotra's start. The factors that give y also project x and s on the rows."""
    y = least_squares_multipliers(replace(here, z=0 * here.z), solver, hessian, np.inf)
    if y is None:
        return here
    try:
        dx, dy = solver.solve(np.zeros(len(here.point.x)), -here.residual, LOOSE_TOLERANCE)
    except NotConvex:
        return here
    return mehrotras_start(here, (here.point.x + dx, here.s + dy[here.bounds.inequalities]), y)


def zero_like(hessian: Matrix) -> Matrix:
    """Zero, in the same pattern, so that a solver need not analyse another."""
    if isinstance(hessian, SparseMatrix):
        return hessian.with_data(np.zeros(len(hessian.indices)))
    form = LowRank.of_diagonal(np.zeros(hessian.shape[0]))
    return Operator(np.zeros_like, np.zeros_like, hessian.shape, low_rank=form)


def _inside(bounds: Bounds, start: Point, push: float) -> tuple[Point, Vector, Vector]:
    model = bounds.model
    for share in (1.0, LEAST_PUSH / push):  # a function may be undefined not far inside
        x = pushed_inside(start.x, model.lower, model.upper, share * push)
        point = model.evaluate(x) if model.space.any((x != start.x).any()) else start
        if point.smooth:
            s = pushed_inside(point.c[bounds.inequalities], bounds.s_lower, bounds.s_upper, push)
            return point, s, bounds.gaps(point.x, s)
    raise stall_at(point)
