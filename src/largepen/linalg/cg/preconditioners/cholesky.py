"""Cholesky preconditioners: complete where the fill is modest, else incomplete or banded."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.cg.preconditioners.base import Preconditioner
from largepen.linalg.cg.preconditioners.diagonal import OperatorDiagonal, gram_diagonal, positive
from largepen.linalg.cg.preconditioners.factor import NONE, Factor
from largepen.linalg.cg.preconditioners.patterns import band_pattern, sparse_pattern
from largepen.linalg.ldl.assembly import GrowingPattern
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.space import Space

FIRST_BOOST = 1e-3  # of the diagonal, after a breakdown
MIN_BOOST = 1e-12
MAX_BOOST = 1e6
BOOST_GROWTH = 4.0


class Cholesky(Preconditioner):
    """Factors of the condensed matrix, in which an operator counts only by its diagonal.

    Long rows of J stay out of the factors and return by the Woodbury formula. Where entries are
    dropped the elimination may break down; then the diagonal is boosted, as by Manteuffel.
    """

    def __init__(self, space: Space, work: Work, banded: bool) -> None:
        super().__init__(space)
        self._work, self._banded = work, banded
        self._operators = OperatorDiagonal(space)
        self._hessians, self._jacobians = GrowingPattern(), GrowingPattern()
        self._given: tuple[Matrix, Matrix] | None = None
        self._stored: tuple[SparseMatrix, SparseMatrix]
        self._factor: Factor
        self._correction: tuple[Vector, Vector] | None = None
        self._boost = 0.0

    def is_exact(self, hessian: Matrix, jacobian: Matrix) -> bool:
        self._load(hessian, jacobian)
        stored = isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix)
        return stored and self._factor.pattern.complete

    def update(self, matrix: CondensedMatrix) -> None:
        if self.is_exact(matrix.hessian, matrix.jacobian):
            self._work.complete_factors = True
            if not self._factorize(matrix, matrix.diagonal):
                raise NotConvex("the Cholesky factorisation broke down")
            return
        (hessian, jacobian), pattern = self._stored, self._factor.pattern
        lumped = matrix.weights * ~pattern.assembled
        lumped[pattern.low_rank] = 0.0
        diagonal = matrix.diagonal + gram_diagonal(jacobian, lumped)
        diagonal += self._operators.of(matrix, self.steps)
        row_sums = hessian.magnitudes().dot(np.ones(len(diagonal)))
        size = positive(diagonal + row_sums + gram_diagonal(jacobian, matrix.weights), self.space)
        boost = self._boost / BOOST_GROWTH if self._boost > FIRST_BOOST else MIN_BOOST
        while not self._factorize(matrix, diagonal + boost * size):
            self.space.poll()
            if boost > MAX_BOOST:
                raise NotConvex("the matrix has an entry that is not finite")
            boost = max(BOOST_GROWTH * boost, FIRST_BOOST)
        self._boost = boost

    def apply(self, residual: Vector, spare: Vector) -> tuple[Vector, float, float]:
        z = self._factor.solve(residual, spare)
        if self._correction is not None:
            basis, signs = self._correction
            z -= np.einsum("k,kj->j", signs * np.einsum("kj,j->k", basis, residual), basis)
        return self._with_norms(residual, z)

    def _load(self, hessian: Matrix, jacobian: Matrix) -> None:
        """Keep the entries of H and J, and find the pattern of the factor if theirs is new."""
        if self._given is not None and hessian is self._given[0] and jacobian is self._given[1]:
            return
        h, j = (
            union.embed(a if isinstance(a, SparseMatrix) else SparseMatrix.zero(*a.shape))
            for union, a in ((self._hessians, hessian), (self._jacobians, jacobian))
        )
        if (
            self._given is None
            or h.indices is not self._stored[0].indices
            or j.indices is not self._stored[1].indices
        ):
            self._factor = Factor(band_pattern(j) if self._banded else sparse_pattern(h, j), j)
        self._given, self._stored = (hessian, jacobian), (h, j)

    def _factorize(self, matrix: CondensedMatrix, diagonal: Vector) -> bool:
        """Whether the factors, with their correction, are positive definite."""
        (hessian, jacobian), pattern = self._stored, self._factor.pattern
        long_rows = pattern.low_rank[matrix.weights[pattern.low_rank] > 0]
        weights = matrix.weights * pattern.assembled
        self._work.preconditioner_factorizations += 1
        negatives = self._factor.factorize(
            hessian, jacobian, diagonal, weights, matrix.free, len(long_rows)
        )
        self._correction = None
        if negatives == NONE or not len(long_rows):
            return negatives == 0
        u = jacobian.to_scipy()[long_rows] * np.sqrt(matrix.weights[long_rows, None])
        solved = np.array([self._factor.solve(row, np.empty(len(row))) for row in u.toarray()])
        capacitance = np.eye(len(long_rows)) + u.tocsr() @ solved.T
        if not np.isfinite(capacitance).all():
            return False
        values, vectors = np.linalg.eigh(capacitance)
        if not negatives:
            values = np.maximum(values, 1.0)  # anything less is rounding
        self._correction = np.einsum("ik,ij->kj", vectors, solved), 1 / values
        # By Sylvester's law, each negative pivot needs a negative eigenvalue here to cancel it.
        return int((values < 0).sum()) == negatives
