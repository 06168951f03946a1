"""Newton directions from the primal-dual augmented system, with its inertia corrected."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver, NotConvex
from largepen.linalg.matrices import Matrix
from largepen.linalg.shifts import NoDirection, Shifts
from largepen.methods.barrier import kernels
from largepen.methods.barrier.interior import Bounds, Direction, Interior

Found = TypeVar("Found")

LONGEST_STEP = 1e7  # relative to max(1, |x|)
# Relative errors of a step, which iterative solvers heed. A predictor only steers.
PREDICTOR_TOLERANCE, LOOSE_TOLERANCE, TOLERANCE = 0.1, 1e-2, 1e-4
RETRY_UNSHIFTED = 3  # while shifts are needed, try without one every so many iterations


class NewtonSystem:
    """The system below, in which Sigma sums ``z / gap`` and ds has been eliminated.

    ::

        [ H + Sigma + delta I    J^T     ] [dx]     [ grad phi + J^T y       ]
        [ J                   -sigma I   ] [dy] = - [ c - s + sigma (u - y)  ]

    Attributes
    ----------
    delta : float
        The shift in use. It is infinite if none would do, and there are no factors.
    """

    def __init__(self, bounds: Bounds, solver: AugmentedSolver) -> None:
        self.bounds, self.solver = bounds, solver
        self.forget_shifts()

    def forget_shifts(self) -> None:
        """Let the next system be tried without a shift first."""
        self.delta, self._shifts, self._shifted_in_a_row = 0.0, Shifts(), 0

    def solve_convexified(
        self,
        here: Interior,
        hessian: Matrix,
        sigma: float,
        find: Callable[[], Found],
        least_shift: float = 0.0,
    ) -> Found | None:
        """Call `find`, which asks for directions, under the least shift that works, if any does."""
        bounds, n = self.bounds, len(here.point.x)
        self._here, self._sigma = here, sigma
        self._longest = LONGEST_STEP * max(1.0, bounds.space.max_norm(here.point.x))
        self._curvature, e = np.zeros(bounds.size), np.empty(len(here.y))
        kernels.diagonals(
            bounds.column, bounds.inequalities, bounds.model.fixed, here.gap, here.z, sigma,
            self._curvature, e,
        )  # fmt: skip

        def attempt(delta: float) -> Found:
            bounds.space.poll()
            self.delta, d = delta, self._curvature[:n]
            self.solver.prepare(hessian, here.point.jacobian, d + delta if delta else d, e)
            return find()

        skip_zero = self._shifted_in_a_row > 1 and self._shifted_in_a_row % RETRY_UNSHIFTED != 0
        first = max(least_shift, self._shifts.above(0.0) if skip_zero else 0.0)
        try:
            found, _ = self._shifts.climb(attempt, first)
        except NoDirection:
            self.delta = math.inf
            return None
        self._shifted_in_a_row = self._shifted_in_a_row + 1 if self.delta else 0
        return found

    def direction(
        self, target: Vector, residual: Vector, tolerance: float, start: Interior | None = None
    ) -> Direction:
        """The step towards ``gap * z = target`` that removes `residual` from the constraints.

        It is from the system's own point, unless another `start` is given.
        """
        here, bounds, curvature = start or self._here, self.bounds, self._curvature
        point, n, rows = here.point, len(here.point.x), bounds.inequalities
        rv, ry = self._right_hand_side(here, target, residual)
        dx, dy = self.solver.solve(rv[:n], ry, tolerance)
        ds, dgap, dz = rv[n:].copy(), np.empty(len(target)), np.empty(len(target))
        if bounds.has_slacks:
            jdx = point.jacobian.dot(dx)
            kernels.slack_step(rows, curvature[n:], jdx, residual, self._sigma, dy, ds)
        shares = kernels.bound_step(
            bounds.sides, point.gradient, here.gap, here.z, target, dx, ds, dy, dgap, dz
        )
        largest = bounds.space.maxima(*shares[:3])
        if not largest[0] <= self._longest:
            raise NotConvex("the system is singular to working precision")
        return Direction(dx, ds, dy, dgap, dz, largest[1:], bounds.space.sums(*shares[3:]))

    def distance_left(self, new: Interior) -> float:
        """The length of an affine step from the next point, by the factors of the last one.

        It is infinite unless those are at hand, and unshifted.
        """
        if self.delta or not self.solver.abilities.knows_inertia:
            return math.inf
        rv, ry = self._right_hand_side(new, np.zeros(len(new.z)), new.residual)
        try:
            dx, _ = self.solver.solve(rv[: len(new.point.x)], ry, PREDICTOR_TOLERANCE)
        except NotConvex:
            return math.inf
        return self.bounds.space.norm(dx)

    def _right_hand_side(
        self, at: Interior, target: Vector, residual: Vector
    ) -> tuple[Vector, Vector]:
        bounds = self.bounds
        rv, ry = np.empty(bounds.size), np.empty(len(residual))
        kernels.right_hand_side(
            bounds.sides, bounds.inequalities, at.lagrangian_gradient, at.y, at.gap,
            self._curvature, target, residual, rv, ry,
        )  # fmt: skip
        return rv, ry
