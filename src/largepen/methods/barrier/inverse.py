"""Solves with a square Jacobian, by the augmented system of the equilibrated matrix."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.matrices import SparseMatrix
from largepen.methods.barrier.newton import TOLERANCE
from largepen.methods.penalties import MAX_PENALTY
from largepen.problem.model import Point

DIAGONAL = 1e-8  # D. With E it damps only the singular values that are lost in round-off


class Inverse:
    """The factors of J at a `point`. `sizes` are those by which to measure a step from it."""

    def __init__(self, solver: AugmentedSolver, point: Point) -> None:
        model, jacobian = point.model, point.jacobian
        assert isinstance(jacobian, SparseMatrix)
        self.point, self._solver = point, solver
        magnitudes, self.sizes = jacobian.magnitudes(), 1 + np.abs(point.x)
        self._rows = _inverted(magnitudes.dot(self.sizes * ~model.fixed))
        self._columns = _inverted(magnitudes.tdot(self._rows))
        scaled = jacobian.data * self._rows[jacobian.rows] * self._columns[jacobian.indices]
        d, e = np.where(model.fixed, np.inf, DIAGONAL), np.full(model.m, 1 / MAX_PENALTY)
        solver.prepare(SparseMatrix.zero(model.n, model.n), jacobian.with_data(scaled), d, e)

    def step(self, residual: Vector) -> Vector:
        """``-J^-1 residual``."""
        dx, _ = self._solver.solve(np.zeros(len(self.sizes)), -self._rows * residual, TOLERANCE)
        return self._columns * dx

    def multipliers(self, gradient: Vector) -> Vector:
        """``-J^-T gradient``."""
        zero = np.zeros(len(self._rows))
        if not gradient.any():
            return zero
        return self._rows * self._solver.solve(-self._columns * gradient, zero, TOLERANCE)[1]


def _inverted(sizes: Vector) -> Vector:
    return 1 / np.where(sizes > 0, sizes, 1.0)
