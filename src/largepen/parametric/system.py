"""The KKT system on an active set, solved through the regularised one that the methods use."""

import sys
import warnings

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import NotConvex
from largepen.linalg.matrices import Matrix
from largepen.linalg.multigrid.gmres import gmres
from largepen.linalg.shifts import Shifts
from largepen.methods.linear_solvers import augmented_solver
from largepen.methods.run import Run
from largepen.problem.model import Point

ROUNDING = 1e-12  # relative to the terms of a scaled sum, less than this is taken for zero
CONDENSED_REGULARISATION = 1e-4  # CG works on H + J^T J / E, which a smaller E would spoil
MOST_STEPS = 40  # of GMRES, each of which is a solve with the regularised matrix


class SensitivityWarning(RuntimeWarning):
    """The solution may have no derivative, or the one that was computed is inaccurate."""


def warn(text: str) -> None:
    """Warn, as from the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals["__name__"].startswith("largepen."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, SensitivityWarning, stacklevel=level)


class KKTSystem:
    """``K = [H J^T; J 0]`` on the free variables and the active rows. Vectors are (x, y), joined.

    The linear solvers invert ``P = K + diag(shift, -E)``, in which the shift is zero unless H is
    not positive definite on the null space of J. GMRES on ``P^-1 K`` removes the difference.
    """

    def __init__(self, run: Run, point: Point, hessian: Matrix) -> None:
        self._space, self._n = run.space, len(point.x)
        self.hessian, self.jacobian = hessian, point.jacobian
        self._solver = augmented_solver(run, point, hessian)
        self._shifts = Shifts()

    def restrict(self, active: Mask) -> None:
        """Hold the active variables, and drop the rows that are not active."""
        self.unknowns = np.concatenate((~active[: self._n], active[self._n :]))
        self.shift = 0.0
        self._prepared: tuple[float, float] | None = None

    def product(self, u: Vector) -> Vector:
        """The product with the whole matrix, held variables and dropped rows included."""
        dx, dy = np.split(u, [self._n])
        stretch, push = self.jacobian.dot_and_tdot(dx, dy)
        return np.concatenate((self.hessian.dot(dx) + push, stretch))

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        """``K^-1 rhs``, to that relative error."""

        def attempt(shift: float) -> Vector:
            self._prepare(shift)
            return self._unregularised(np.where(self.unknowns, rhs, 0.0), tolerance)

        u, self.shift = self._shifts.climb(attempt, self.shift)
        return u

    def _prepare(self, shift: float) -> None:
        condensed = self._solver.abilities.condensed
        rows = max(self._space.count(self.unknowns[self._n :]), 1)
        # Longer chains of rows have smaller singular values.
        e = CONDENSED_REGULARISATION if condensed else ROUNDING / rows
        if self._prepared != (shift, e):
            self._prepared = None
            sizes = np.repeat([shift, e], [self._n, len(self.unknowns) - self._n])
            d, e_rows = np.split(np.where(self.unknowns, sizes, np.inf), [self._n])
            self._solver.prepare(self.hessian, self.jacobian, d, e_rows)
            sizes[self._n :] *= -1
            self._prepared, self._difference = (shift, e), sizes

    def _unregularised(self, rhs: Vector, tolerance: float) -> Vector:
        u = self._inverse(rhs, tolerance)
        dx_size = self._space.max_norm(u[: self._n])
        if self._space.max_norm(self._difference * u) <= ROUNDING * dx_size:
            return u

        def excess(v: Vector) -> Vector:
            return self._inverse(self._difference * v, tolerance)

        gmres(self._space, lambda v: v - excess(v), excess(u), u, tolerance, MOST_STEPS)
        return u

    def _inverse(self, rhs: Vector, tolerance: float) -> Vector:
        solver = self._solver
        if solver.abilities.exact or solver.abilities.condensed:
            tolerance **= 2  # these stop on the residual, which understates the error
        rx, ry = np.split(rhs, [self._n])
        solver.solve(0 * rx, 0 * ry, tolerance)  # lest it start from an unrelated solution
        u = np.concatenate(solver.solve(rx, ry, tolerance))
        if not self._space.all_finite(u):
            raise NotConvex("the system is singular")
        return u
