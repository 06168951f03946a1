"""Preconditioners that other code applies: the user's own, and pyamg's multigrid."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Mask, Vector
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.cg.preconditioners.base import Preconditioner
from largepen.linalg.cg.preconditioners.diagonal import (
    OperatorDiagonal,
    gram_diagonal,
    positive,
    stored_diagonal,
)
from largepen.linalg.cg.preconditioners.patterns import LONG_ROW
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.space import Space

COARSEST_ORDER = 50


class UserPreconditioner(Preconditioner):
    """A matrix, operator or function that applies an approximate inverse.

    If it has a method ``update(hessian, jacobian, diagonal, weights, free)``, that is told of
    each new matrix ``H + diag(diagonal) + J^T diag(weights) J``.
    """

    def __init__(self, given: Any, space: Space) -> None:
        super().__init__(space)
        self._given = given
        self._product: Callable[[Vector], Any] = given if callable(given) else given.dot
        self._free: Mask

    def update(self, matrix: CondensedMatrix) -> None:
        n, shape = len(matrix.free), getattr(self._given, "shape", None)
        if shape is not None and tuple(shape) != (n, n):
            raise ValueError(f"the preconditioner has shape {shape}, but must have {(n, n)}")
        self._free = matrix.free
        if hasattr(self._given, "update") and not scipy.sparse.issparse(self._given):
            vectors = (a.copy() for a in (matrix.diagonal, matrix.weights, matrix.free))
            self._given.update(_public(matrix.hessian), _public(matrix.jacobian), *vectors)

    def apply(self, residual: Vector, spare: Vector) -> tuple[Vector, float, float]:
        z = np.asarray(self._product(residual.copy()), dtype=float).reshape(-1)
        if len(z) != len(residual):
            raise ValueError(
                f"the preconditioner returned {len(z)} entries, but must return {len(residual)}"
            )
        z, rz, rr = self._with_norms(residual, np.multiply(z, self._free, out=spare))
        if 0 < rr < np.inf and not rz >= 0:
            raise ValueError(f"the preconditioner must be positive definite, but r.Mr = {rz:.3g}")
        return z, rz, rr


class Multigrid(Preconditioner):
    """One cycle of smoothed aggregation on the assembled matrix."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._operators = OperatorDiagonal(space)
        self._free: Mask
        self._cycle: Any

    def update(self, matrix: CondensedMatrix) -> None:
        import pyamg

        free = self._free = matrix.free
        if not free.any():
            self._cycle = np.zeros((0, 0))
            return
        assembled = SparseMatrix.from_scipy(self._assemble(matrix)[free][:, free])
        own = stored_diagonal(assembled)
        repair = scipy.sparse.diags_array(positive(own, self.space) - own)
        hierarchy = pyamg.smoothed_aggregation_solver(
            SparseMatrix.from_scipy(assembled.to_scipy() + repair).to_scipy(),
            smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
            max_coarse=COARSEST_ORDER,
            coarse_solver=("gauss_seidel", {"sweep": "symmetric", "iterations": 20}),
        )
        self._cycle = hierarchy.aspreconditioner()

    def apply(self, residual: Vector, spare: Vector) -> tuple[Vector, float, float]:
        spare[:] = 0.0
        spare[self._free] = self._cycle @ residual[self._free]
        return self._with_norms(residual, spare)

    def _assemble(self, matrix: CondensedMatrix) -> scipy.sparse.csr_array:
        hessian, jacobian = matrix.hessian, matrix.jacobian
        total = scipy.sparse.diags_array(matrix.diagonal + self._operators.of(matrix, self.steps))
        if isinstance(hessian, SparseMatrix):
            total = total + hessian.to_scipy()
        if isinstance(jacobian, SparseMatrix):
            short = np.diff(jacobian.indptr) <= LONG_ROW
            j = jacobian.to_scipy()[short]
            total = total + j.T @ scipy.sparse.diags_array(matrix.weights[short]) @ j
            total += scipy.sparse.diags_array(gram_diagonal(jacobian, matrix.weights * ~short))
        return scipy.sparse.csr_array(total)


def _public(matrix: Matrix) -> Any:
    """A copy in SciPy's types."""
    from scipy.sparse.linalg import LinearOperator

    if isinstance(matrix, SparseMatrix):
        return matrix.to_scipy().copy()

    def flat(product: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        return lambda v: product(np.array(v, dtype=float).ravel())

    return LinearOperator(matrix.shape, flat(matrix.dot), flat(matrix.tdot), dtype=float)
