"""Preconditioners of the condensed system that are built on models of its operators."""

import math
from dataclasses import replace

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.cg.preconditioners import Preconditioner
from largepen.linalg.cg.preconditioners.cholesky import Cholesky
from largepen.linalg.cg.preconditioners.diagonal import OperatorDiagonal, geometric_mean
from largepen.linalg.matrices import LowRank, Matrix, Operator, SparseMatrix
from largepen.linalg.probing.structure import STORED, Kind, Structure
from largepen.linalg.space import Space


def preconditioner_on(structure: Structure, space: Space, work: Work) -> Preconditioner:
    """The preconditioner that makes the most of a structure."""
    if {structure.hessian_kind, structure.jacobian_kind} <= {*STORED, Kind.DENSE}:
        return ProbedCholesky(space, work, structure)
    return Bordered(space, structure)


class ProbedCholesky(Cholesky):
    """Cholesky factors of whichever of H and J is sparse. The other counts by its diagonal."""

    def __init__(self, space: Space, work: Work, structure: Structure) -> None:
        super().__init__(space, work, banded=False)
        self._entries = structure.entries

    def is_exact(self, hessian: Matrix, jacobian: Matrix) -> bool:
        return super().is_exact(*self._entries(hessian, jacobian))

    def update(self, matrix: CondensedMatrix) -> None:
        hessian, jacobian = self._entries(matrix.hessian, matrix.jacobian)
        super().update(replace(matrix, hessian=hessian, jacobian=jacobian))


class Bordered(Preconditioner):
    """The inverse of the models, one of them dense, with H's made positive definite."""

    def __init__(self, space: Space, structure: Structure) -> None:
        super().__init__(space)
        self._structure, self._inverse = structure, structure.inverse
        self._operators = OperatorDiagonal(space)

    def update(self, matrix: CondensedMatrix) -> None:
        m, n = matrix.jacobian.shape
        self._no_rows = np.zeros(m)
        hessian = self._structure.hessian_model(matrix.hessian)
        sizes = hessian.diagonal if isinstance(hessian, LowRank) else self._sizes(hessian, matrix)
        sizes = np.abs(sizes)
        if isinstance(hessian, LowRank) and hessian.couplings is not None:
            sizes += self._sizes(hessian.couplings, matrix)
        typical = geometric_mean((sizes + matrix.diagonal)[matrix.free], self.space)
        jacobian = self._structure.jacobian_model(matrix.jacobian, matrix.weights, typical)
        if isinstance(jacobian, Operator):
            sizes += self._operators.of(
                replace(matrix, hessian=SparseMatrix.zero(n, n)), self.steps
            )
            jacobian, self._no_rows = SparseMatrix.zero(0, n), np.zeros(0)
        d = np.where(matrix.free, matrix.diagonal, math.inf)
        e = 1 / matrix.weights[: len(self._no_rows)]
        is_mixed = isinstance(hessian, LowRank) and hessian.couplings is not None
        if not isinstance(hessian, Operator) and (is_mixed or isinstance(hessian, SparseMatrix)):
            try:
                return self._inverse.prepare(hessian, jacobian, d, e)
            except NotConvex:
                pass
        definite = LowRank.of_diagonal(sizes)
        if isinstance(hessian, LowRank):
            definite = LowRank(sizes, hessian.basis, np.abs(hessian.weights))
        self._inverse.prepare(definite, jacobian, d, e)

    def apply(self, residual: Vector, spare: Vector) -> tuple[Vector, float, float]:
        return self._with_norms(residual, self._inverse.solve(residual, self._no_rows)[0])

    def finish(self) -> None:
        self._structure.charge(self.steps)

    def _sizes(self, hessian: Matrix, matrix: CondensedMatrix) -> Vector:
        """A diagonal of the size of H."""
        if isinstance(hessian, SparseMatrix):
            return hessian.magnitudes().dot(np.ones(hessian.shape[0]))
        alone = replace(matrix, jacobian=SparseMatrix.zero(*matrix.jacobian.shape))
        return self._operators.of(alone, self.steps)
