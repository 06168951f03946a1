"""The model ``g.d + d.H d / 2 + mu |excess of c + J d|`` of an exact penalty, and its minimiser."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.shifts import NoDirection, Shifts
from largepen.linalg.space import Space
from largepen.methods.linearised.elastic import (
    FULL_PRICE,
    ElasticStep,
    Linearisation,
    largest,
    squared,
    summed,
)
from largepen.methods.run import ROUND_OFF
from largepen.problem.model import Point

DUAL_ORDER = {1: math.inf, 2: 2.0, math.inf: 1.0}
STEERING_SHARE = 0.1  # of the attainable gain in feasibility, which a step must achieve
SECULAR_STEPS = 4
REGULARISATION = 1e-7  # of both blocks, in the test for convexity
ACTIVE_DISTANCE = 1e-2  # a bound this near, relative to the force on it, counts as active


def norm(space: Space, v: Vector, order: float) -> float:
    """The 1-, 2- or max-norm."""
    if order == 1:
        return space.sum(np.abs(v).sum())
    return space.norm(v) if order == 2 else space.max_norm(v)


@dataclass
class Quadratic:
    """``g.d + d.H d / 2``."""

    space: Space
    g: Vector
    matrix: Matrix

    def value(self, d: Vector) -> float:
        return self.space.dot(self.g + 0.5 * self.matrix.dot(d), d)

    def gradient(self, d: Vector) -> Vector:
        return self.g + self.matrix.dot(d)

    def hessian(self, d: Vector) -> Matrix:
        return self.matrix


@dataclass
class PenaltyModel:
    """A quadratic, plus mu times the norm of that `order` of the linearised violation."""

    quadratic: Quadratic
    rows: Linearisation
    order: float
    mu: float

    def norm(self, v: Vector) -> float:
        return norm(self.quadratic.space, v, self.order)

    def dual_norm(self, y: Vector) -> float:
        return norm(self.quadratic.space, y, DUAL_ORDER[self.order])

    def value(self, step: ElasticStep) -> float:
        return self.quadratic.value(step.d) + self.mu * self.norm(step.excess)

    @property
    def noise(self) -> float:
        """The change of the penalty function that rounding alone might cause."""
        point = self.rows.point
        rounding = max(ROUND_OFF, point.model.problem.rounding("objective", "constraints"))
        return rounding * (abs(point.f) + self.mu * (1 + self.norm(point.c)))

    def gain(self, step: ElasticStep) -> float:
        """How much a step reduces the linearised violation."""
        return self.norm(self.rows.point.excess) - self.norm(step.excess)

    def attainable_gain(self) -> float:
        return attainable_gain(self.rows, self.order)

    def minimiser(self, y: Vector | None = None) -> ElasticStep:
        """The l1 step serves any norm in whose dual ball of radius mu its multipliers lie."""
        step = self.rows.minimise(self.quadratic, summed, self.mu, y)
        if self.order == 1 or self.dual_norm(step.y) <= self.mu:
            return step
        if self.order == 2:
            return self._euclidean_minimiser(step)
        return self.rows.minimise(self.quadratic, largest, self.mu)

    def _euclidean_minimiser(self, first: ElasticStep) -> ElasticStep:
        """Price the excess at ``|excess|^2 / (2 sigma)``, and seek the sigma with ``|y| = mu``."""
        steps, known = [first], (0.0, 1 / self.norm(first.y))
        sigma = (self.norm(self.rows.point.excess) or self.rows.radius) / self.mu
        for _ in range(SECULAR_STEPS):
            steps.append(self.rows.minimise(self.quadratic, squared, 1 / sigma))
            size = self.norm(steps[-1].y)
            if not size or FULL_PRICE < size / self.mu < 1 / FULL_PRICE:
                break
            # 1 / |y| is nearly linear in sigma, as in a trust-region subproblem.
            slope = (1 / size - known[1]) / (sigma - known[0])
            secant = sigma + (1 / self.mu - 1 / size) / slope if slope > 0 else 0.0
            known, sigma = (sigma, 1 / size), secant if secant > 0 else sigma * size / self.mu
        return min(steps, key=self.value)


def attainable_gain(rows: Linearisation, order: float) -> float:
    """The most that a step in the box can reduce the linearised violation."""
    space, n = rows.run.space, len(rows.point.x)
    violation = norm(space, rows.point.excess, order)
    if not violation:
        return 0.0
    nothing = Quadratic(space, np.zeros(n), SparseMatrix.zero(n, n))
    if order == 2:
        step = rows.minimise(nothing, squared, 1 / violation)
    else:
        step = rows.minimise(nothing, summed if order == 1 else largest, 1.0)
    return max(0.0, violation - norm(space, step.excess, order))


def is_irreducible(rows: Linearisation, gain: float) -> bool:
    """Whether, with that attainable gain, the point is an infeasible stationary point."""
    point, space, tol = rows.point, rows.run.space, rows.run.options.tol
    violation = space.max_norm(point.excess, point.excess / point.model.row_scale)
    real = violation > rows.run.violation_from_rounding(point.x)
    return real and gain <= tol * min(1.0, rows.radius) * min(1.0, violation)


class Convexifier:
    """Shifts a Hessian until it is convex along the constraints that seem active.

    Negative curvature there would send each step to a corner of the trust region, which is slow to
    find and gives poor multipliers. Near a minimiser no shift is needed. The test needs a
    factorisation, so without a `solver` the Hessian stays as it is.
    """

    def __init__(self, solver: AugmentedSolver | None) -> None:
        self._solver, self._shifts = solver, Shifts()

    def hessian(self, point: Point, y: Vector) -> Matrix:
        model, solver = point.model, self._solver
        hessian = model.hessian(point, y)
        if solver is None or not isinstance(hessian, SparseMatrix):
            return hessian
        push = point.lagrangian_gradient(y)
        room = np.where(push > 0, point.x - model.lower, model.upper - point.x)
        held = model.fixed | (room < ACTIVE_DISTANCE * np.minimum(np.abs(push), ACTIVE_DISTANCE))
        room = np.where(y > 0, model.c_upper - point.c, point.c - model.c_lower)
        active = (model.c_lower == model.c_upper) | (np.abs(y) > room.clip(REGULARISATION))
        e = np.where(active, REGULARISATION, np.inf)

        def prepare(shift: float) -> None:
            d = np.where(held, np.inf, shift + REGULARISATION)
            solver.prepare(hessian, point.jacobian, d, e)

        try:
            _, shift = self._shifts.climb(prepare)
        except NoDirection:
            return hessian
        if not shift:
            return hessian
        return SparseMatrix.from_scipy(hessian.to_scipy() + shift * scipy.sparse.eye_array(model.n))
