"""Regularised least-squares multipliers as a smooth function of the point, and their derivative.

With a slack s for each inequality, write v = (x, s), ``r = c - s``, and A for the Jacobian of r::

    y(v) minimises  |g + A^T y|_Q^2 + delta |y|^2

The diagonal Q falls smoothly to zero at each bound, where the gradient need not vanish. delta
grows by the mean of ``r^2``, which keeps y moderate far from feasibility.
"""

from functools import cached_property

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.augmented import AugmentedSolver, NotConvex
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.methods.nested import inner_preconditioner
from largepen.methods.penalties import FINAL_TOLERANCE
from largepen.methods.run import Run
from largepen.problem.model import Model, Point

LEAST_DELTA = 1e-3


class Transposer:
    """Transposes successive matrices, and sorts the entries only when the pattern changes."""

    def __init__(self) -> None:
        self._given: SparseMatrix | None = None
        self._order: Indices
        self._transpose: SparseMatrix

    def __call__(self, matrix: SparseMatrix) -> SparseMatrix:
        if matrix is self._given:
            return self._transpose
        if self._given is None or matrix.indices is not self._given.indices:
            m, n = matrix.shape
            self._order = np.argsort(matrix.indices, kind="stable").astype(np.int32)
            indptr = np.zeros(n + 1, np.int32)
            indptr[1:] = np.cumsum(np.bincount(matrix.indices, minlength=n))
            self._transpose = SparseMatrix(indptr, matrix.rows[self._order], matrix.data, (n, m))
        self._given, self._transpose = matrix, self._transpose.with_data(matrix.data[self._order])
        return self._transpose


class LeastSquares:
    """Makes the `Estimate` at each v, and keeps the latest.

    Attributes
    ----------
    slacks : ndarray
        The rows that have a slack.
    lower, upper : ndarray
        The bounds on v.
    """

    def __init__(self, run: Run, model: Model) -> None:
        self.model, self.space = model, run.space
        self.slacks = np.flatnonzero(model.c_lower < model.c_upper)
        self.lower = np.concatenate([model.lower, model.c_lower[self.slacks]])
        self.upper = np.concatenate([model.upper, model.c_upper[self.slacks]])
        self.growth = 1 / max(run.space.size(model.c_lower), 1)
        self.solver: AugmentedSolver = (
            DirectSolver(run.work, backend=run.options.ldl_backend)
            if run.linear_solver == "ldl"
            else CondensedSolver(run.space, run.work, inner_preconditioner(run))
        )
        # The gradient of y needs true curvature, which a quasi-Newton matrix does not have.
        self.curvature = Model(
            run.derivatives.by_products(), model.objective_scale, model.row_scale
        )
        self._zero, self._transposer = SparseMatrix.zero(model.m, model.m), Transposer()
        self._latest: Estimate | None = None

    def at(self, v: Vector) -> "Estimate":
        if self._latest is None or self.space.any((v != self._latest.v).any()):
            self._latest = Estimate(self, v)
        return self._latest

    def factorise(self, jacobian: Matrix, weights: Vector, delta: float) -> None:
        """Prepare for ``A Q A^T + delta I``: the augmented system, with J^T in the place of J."""
        n = self.model.n
        diagonal = np.full(self.model.m, delta)
        diagonal[self.slacks] += weights[n:]
        transpose: Matrix = Operator(jacobian.tdot, jacobian.dot, jacobian.shape[::-1])
        if isinstance(jacobian, SparseMatrix):
            transpose = self._transposer(jacobian)
        self.solver.prepare(self._zero, transpose, diagonal, 1 / weights[:n])


class Estimate:
    """The point, the residual r and the multipliers y at v. y is NaN where it does not exist."""

    def __init__(self, owner: LeastSquares, v: Vector) -> None:
        model, self._owner, self.v = owner.model, owner, v
        self.point: Point = model.evaluate(v[: model.n])
        self.residual = self.point.c - model.c_lower
        self.residual[owner.slacks] = self.point.c[owner.slacks] - v[model.n :]
        self._weights, self._weight_slopes = _weights(v - owner.lower, owner.upper - v)
        self.y = np.full(model.m, np.nan)
        if self.point.smooth:
            delta = LEAST_DELTA + owner.growth * owner.space.dot(self.residual, self.residual)
            try:
                owner.factorise(self.point.jacobian, self._weights, delta)
                self.y = owner.solver.solve(
                    np.zeros(model.m), -self.point.gradient, FINAL_TOLERANCE
                )[0]
            except NotConvex:
                pass

    @cached_property
    def gradient(self) -> Vector:
        """The gradient of ``f + y(v).r(v)``.

        Differentiating the normal equations gives ``(dy/dv)^T r`` from one more solve, for w.
        """
        owner, point, y = self._owner, self.point, self.y
        n, space = owner.model.n, owner.space
        if not space.all_finite(y):  # then there are no factors either
            return np.full(len(self.v), np.nan)
        try:
            w = owner.solver.solve(self.residual, np.zeros(n), FINAL_TOLERANCE)[0]
        except NotConvex:
            return np.full(len(self.v), np.nan)
        unbalanced, pull = self._transposed(y), self._transposed(w)
        unbalanced[:n] += point.gradient
        total = unbalanced - self._weight_slopes * unbalanced * pull
        total -= 2 * owner.growth * space.dot(w, y) * self._transposed(self.residual)
        if size := space.max_norm(w):
            # The Hessian of w.c is a difference of two Hessians, in which w must not be lost.
            scale, p = (1 + space.max_norm(y)) / size, (self._weights * unbalanced)[:n]
            total[:n] -= owner.curvature.hessian(point, y + scale * w).dot(p) / scale
            total[:n] -= owner.curvature.hessian(point, y).dot(
                (self._weights * pull)[:n] - p / scale
            )
        return total

    def _transposed(self, w: Vector) -> Vector:
        return np.concatenate([self.point.jacobian.tdot(w), -w[self._owner.slacks]])


def _weights(below: Vector, above: Vector) -> tuple[Vector, Vector]:
    """``Q = 1 / (1 + 1/below + 1/above)`` for the distances to the bounds, and its derivative."""
    weights = 1 / (1 + 1 / np.abs(below) + 1 / np.abs(above))
    rising, falling = 1 / (1 + below + below / above), 1 / (1 + above + above / below)
    return weights, np.nan_to_num(rising) ** 2 - np.nan_to_num(falling) ** 2
