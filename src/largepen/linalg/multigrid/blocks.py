"""Blocks of the Jacobian and the Hessian, whether stored or known by products."""

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.linalg.multigrid.split import Positions
from largepen.linalg.space import Space

DIAGONAL_PROBES = 4


class Part:
    """Some entries of a vector. Consecutive ones are reached by a slice, without a copy."""

    def __init__(self, positions: Positions, whole: int) -> None:
        self.positions, self.size, self.whole = positions, len(positions), whole
        consecutive = self.size > 0 and bool((np.diff(positions) == 1).all())
        self.index = slice(positions[0], positions[-1] + 1) if consecutive else positions

    def complement(self) -> "Part":
        return Part(np.delete(np.arange(self.whole), self.positions), self.whole)

    def padded(self, values: Vector) -> Vector:
        """The whole vector, with zeros outside this part."""
        whole = np.zeros(self.whole)
        whole[self.index] = values
        return whole


class Block:
    """Cuts the same rows and columns out of successive matrices."""

    def __init__(self, rows: Part, columns: Part) -> None:
        self._rows, self._columns = rows, columns
        self._indices: object = None

    def of(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, SparseMatrix):
            return self.stored(matrix)
        rows, columns = self._rows, self._columns
        return Operator(
            lambda v: matrix.dot(columns.padded(v))[rows.index],
            lambda w: matrix.tdot(rows.padded(w))[columns.index],
            (rows.size, columns.size),
        )

    def stored(self, matrix: SparseMatrix) -> SparseMatrix:
        if matrix.indices is not self._indices:
            places = np.arange(len(matrix.data), dtype=np.int32)
            cut = scipy.sparse.csr_array((places, matrix.indices, matrix.indptr), matrix.shape)
            cut = cut[self._rows.positions][:, self._columns.positions]
            cut.sort_indices()
            self._indices, self._places = matrix.indices, cut.data
            self._pattern = cut.indptr.astype(np.int32), cut.indices.astype(np.int32)
        shape = self._rows.size, self._columns.size
        return SparseMatrix(*self._pattern, matrix.data[self._places], shape)


def diagonal_of(matrix: Matrix, space: Space) -> Vector:
    """The diagonal of a square matrix; of an operator, an estimate that is exact if it is one."""
    if isinstance(matrix, SparseMatrix):
        return matrix.to_scipy().diagonal()
    probes = (np.sign(space.random(matrix.shape[0], seed)) for seed in range(DIAGONAL_PROBES))
    return np.mean([signs * matrix.dot(signs) for signs in probes], axis=0)


def row_sums(matrix: Matrix) -> Vector:
    return matrix.dot(np.ones(matrix.shape[1]))
