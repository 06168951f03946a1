"""Newton directions from the primal-dual augmented system, with its inertia corrected."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver, NotConvex
from largepen.linalg.matrices import Matrix
from largepen.methods.barrier.interior import Bounds, Direction, Interior

Found = TypeVar("Found")

FIRST_SHIFT = 1e-4
SMALLEST_SHIFT, LARGEST_SHIFT = 1e-20, 1e30
FIRST_GROWTH, GROWTH, DECAY = 100.0, 8.0, 3.0
LONGEST_STEP = 1e7  # relative to max(1, |x|)
RETRY_UNSHIFTED = 3  # while shifts are needed, try without one every so many iterations


class NoDirection(Exception):
    """No shift makes the system solvable."""


class NewtonSystem:
    """The system below, in which ``Sigma = G^T diag(z / gap) G`` and ds has been eliminated.

    ::

        [ H + Sigma + delta I    J^T     ] [dx]     [ grad phi + J^T y       ]
        [ J                   -sigma I   ] [dy] = - [ c - s + sigma (u - y)  ]

    Attributes
    ----------
    delta : float
        The shift in use. It follows Waechter and Biegler (2006), Algorithm IC.
    """

    def __init__(self, bounds: Bounds, solver: AugmentedSolver) -> None:
        self.bounds, self.solver = bounds, solver
        self.delta = self._last_shift = 0.0
        self._shifted_in_a_row = 0

    def solve_convexified(
        self,
        here: Interior,
        hessian: Matrix,
        sigma: float,
        find: Callable[[], Found],
        least_shift: float = 0.0,
    ) -> Found:
        """Call `find`, which asks for directions, under the least shift that works."""
        bounds, n = self.bounds, len(here.point.x)
        self._here, self._sigma = here, sigma
        self._longest = LONGEST_STEP * max(1.0, bounds.space.max_norm(here.point.x))
        self._weight = here.z / here.gap
        curvature = bounds.matrix.tdot(self._weight * bounds.matrix.data)
        curvature[:n][bounds.model.fixed] = np.inf
        self._slack_curvature = curvature[n:]
        e = np.full(len(here.y), sigma)
        e[bounds.inequalities] += 1 / self._slack_curvature
        skip_zero = self._shifted_in_a_row > 1 and self._shifted_in_a_row % RETRY_UNSHIFTED != 0
        self.delta = max(least_shift, self._next_shift(0.0) if skip_zero else 0.0)
        while self.delta <= LARGEST_SHIFT:
            bounds.space.poll()
            try:
                self.solver.prepare(hessian, here.point.jacobian, curvature[:n] + self.delta, e)
                found = find()
            except NotConvex:
                self.delta = self._next_shift(self.delta)
                continue
            self._shifted_in_a_row = self._shifted_in_a_row + 1 if self.delta else 0
            self._last_shift = self.delta or self._last_shift
            return found
        raise NoDirection

    def direction(self, target: Vector | float, residual: Vector, tolerance: float) -> Direction:
        """The step towards ``gap * z = target`` that removes `residual` from the constraints."""
        here, bounds = self._here, self.bounds
        n, rows, curvature = len(here.point.x), bounds.inequalities, self._slack_curvature
        central = target / here.gap
        force = bounds.matrix.tdot(central - bounds.damping * target)
        rx, ry = np.subtract(force[:n], here.lagrangian_gradient, out=force[:n]), -residual
        rs = force[n:] + here.y[rows]
        ry[rows] += np.where(curvature > 0, rs / curvature, 0.0)
        dx, dy = self.solver.solve(rx, ry, tolerance)
        if not bounds.space.max_norm(dx, 0 * dy) <= self._longest:
            raise NotConvex("the system is singular to working precision")
        ds = rs
        if bounds.has_slacks:
            # Either block row gives ds; take the one that does not magnify round-off.
            linearised = (here.point.jacobian.dot(dx) + residual - self._sigma * dy)[rows]
            ds = np.where(curvature > 1, (rs + dy[rows]) / curvature, linearised)
        dgap = bounds.matrix.dot(np.concatenate([dx, ds]))
        return Direction(dx, ds, dy, dgap, central - here.z - self._weight * dgap)

    def _next_shift(self, failed: float) -> float:
        last = self._last_shift
        if not failed:
            return max(SMALLEST_SHIFT, last / DECAY) if last else FIRST_SHIFT
        # Try the last shift again before a larger one: too large a shift crawls past saddles.
        return (
            min(last, GROWTH * failed)
            if failed < last
            else failed * (GROWTH if last else FIRST_GROWTH)
        )
