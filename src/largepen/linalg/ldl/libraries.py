"""Back ends that call a library: LAPACK, feral and CHOLMOD."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dsytrf, dsytrs

from largepen.arrays import Indices, Vector
from largepen.linalg.ldl.assembly import Triangle
from largepen.linalg.ldl.factorization import SINGULAR

LAPACK_BLOCK = 32


class Dense:
    """LAPACK's Bunch-Kaufman factorisation."""

    def __init__(self, matrix: Triangle) -> None:
        self._order = matrix.order
        self._places = matrix.rows + matrix.order * matrix.indices.astype(np.intp)

    def factorize(self, values: Vector) -> int:
        order = self._order
        entries = np.zeros(order * order)
        entries[self._places] = values
        self._factors, self._pivots, info = dsytrf(
            entries.reshape(order, order).T, lower=1, lwork=LAPACK_BLOCK * order, overwrite_a=1
        )
        if info:
            return SINGULAR
        # Each 2-by-2 pivot of Bunch and Kaufman has one eigenvalue of either sign.
        single = self._factors.diagonal()[self._pivots > 0]
        return int(np.count_nonzero(single < 0.0)) + (order - len(single)) // 2

    def solve(self, rhs: Vector) -> Vector:
        return dsytrs(self._factors, self._pivots, rhs, lower=1)[0]

    def tighten(self) -> bool:
        return False


def _feral_matrix(lower: scipy.sparse.csc_array) -> Any:
    """A lower triangle's pattern in feral's format, with every entry 1."""
    import feral

    indptr, indices = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    return feral.CscMatrix(lower.shape[0], indptr, indices, np.ones(len(indices)))


def nested_dissection(indptr: Indices, neighbours: Indices) -> Indices:
    """feral's multilevel ordering: slower than minimum degree, better on 3-D and wide bands."""
    import feral

    n = len(indptr) - 1
    graph = scipy.sparse.csr_array((np.ones(len(neighbours)), neighbours, indptr), shape=(n, n))
    lower = scipy.sparse.tril(graph + scipy.sparse.eye_array(n), format="csc")
    return np.array(feral.analyze(_feral_matrix(lower), ordering="metis").perm, np.int32)


class Feral:
    """feral's multifrontal factorisation, with pivoting."""

    def __init__(self, matrix: Triangle) -> None:
        import feral

        self._positions = matrix.by_columns.data
        self._matrix = _feral_matrix(matrix.by_columns)
        self._solver = feral.Solver(parallel=False)  # its thread pool hangs after a fork

    def factorize(self, values: Vector) -> int:
        import feral

        self._matrix.set_values(values[self._positions])
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FactorError:
            return SINGULAR
        regular = status == feral.FactorStatus.SUCCESS and not inertia.n_zero
        return inertia.n_neg if regular else SINGULAR

    def solve(self, rhs: Vector) -> Vector:
        return self._solver.solve(rhs)

    def tighten(self) -> bool:
        return self._solver.increase_quality()


class Cholmod:
    """CHOLMOD's simplicial factorisation. It does not pivot, so another must stand behind it."""

    def __init__(self, matrix: Triangle) -> None:
        try:
            from sksparse import cholmod
        except ImportError as error:
            raise ImportError(
                "the 'cholmod' back end needs scikit-sparse: pip install 'largepen[cholmod]'"
            ) from error
        self._cholmod = cholmod
        self._positions = matrix.by_columns.data
        self._matrix = scipy.sparse.csc_matrix(matrix.by_columns, dtype=float)
        self._factor = cholmod.analyze(self._matrix, mode="simplicial")

    def factorize(self, values: Vector) -> int:
        self._matrix.data = values[self._positions]
        try:
            self._factor.cholesky_inplace(self._matrix)
        except self._cholmod.CholmodNotPositiveDefiniteError:  # for LDL^T: a zero pivot
            return SINGULAR
        pivots = self._factor.D()
        return int(np.count_nonzero(pivots < 0.0)) if np.isfinite(pivots).all() else SINGULAR

    def solve(self, rhs: Vector) -> Vector:
        return self._factor.solve_A(rhs)

    def tighten(self) -> bool:
        return False
