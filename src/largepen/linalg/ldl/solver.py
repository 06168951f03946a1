"""The direct solver: assemble, factorise, check the inertia, solve, check the residual."""

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.ldl.assembly import GrowingPattern, Triangle
from largepen.linalg.ldl.factorization import Factorization, Fill
from largepen.linalg.ldl.libraries import Cholmod, Dense, Feral, feral_matrix
from largepen.linalg.ldl.refinement import refined_solve
from largepen.linalg.matrices import Matrix, SparseMatrix

BACKENDS = ("auto", "dense", "feral", "cholmod")


class DirectSolver:
    """An `AugmentedSolver` by LDL^T."""

    name = "ldl"

    def __init__(self, work: Work, fixed: Mask | None = None, backend: str = "auto") -> None:
        self._work, self._fixed, self._backend = work, fixed, backend
        self._patterns = None
        self._factors: Factorization | None = None

    def _embed(self, hessian: Matrix, jacobian: Matrix) -> tuple[Vector, Vector]:
        if not (isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix)):
            raise ValueError("linear_solver='ldl' needs matrices, not operators")
        if self._patterns is None:
            self._patterns = GrowingPattern(hessian), GrowingPattern(jacobian)
            self._unions = (None, None)
        h, j = self._patterns[0].embed(hessian), self._patterns[1].embed(jacobian)
        if h.indices is not self._unions[0] or j.indices is not self._unions[1]:
            self._unions = h.indices, j.indices
            self._matrix, self._factors = Triangle(h, j, self._fixed), None
        return h.data, j.data

    def estimate(self, hessian: Matrix, jacobian: Matrix) -> Fill:
        import feral

        self._embed(hessian, jacobian)
        counts = feral.analyze(feral_matrix(self._matrix), ordering="amd").col_counts
        return Fill.from_column_counts(np.asarray(counts))

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        h, j = self._embed(hessian, jacobian)
        matrix = self._matrix
        if self._factors is None:
            kinds = {"dense": Dense, "feral": Feral, "cholmod": Cholmod}
            self._factors = kinds.get(self._backend, Dense if matrix.order < 200 else Feral)(matrix)
        self._work.factorizations += 1
        if not matrix.fill(h, j, d, e) or self._factors.factorize(matrix.values) != matrix.m:
            raise NotConvex

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        rhs = np.concatenate((rx, ry))
        rhs[self._matrix.weights == 0.0] = 0.0
        x, error = refined_solve(self._matrix, self._factors, rhs, min(tolerance, 1e-10))
        if error > 1e-4:
            raise NotConvex
        return x[: len(rx)], x[len(rx) :]
