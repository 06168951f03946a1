"""Moves between two grids, of vectors of shape (size, 2) and of matrices."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from largepen.arrays import Indices, Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.threads import kernel, split_range


class Transfer:
    """Interpolation from a coarse grid, and its transpose.

    Parameters
    ----------
    lumping : sparse matrix, optional
        Takes a diagonal matrix to the coarse grid. By default, to the row sums of its Galerkin
        product.
    """

    def __init__(self, interpolation: csr_array, lumping: Any = None) -> None:
        self._up = SparseMatrix.from_scipy(interpolation)
        self._lumping = None if lumping is None else SparseMatrix.from_scipy(lumping)

    def galerkin(self, operator: csr_array) -> csr_array:
        up = self._up.to_scipy()
        return up.T.tocsr() @ (operator @ up)

    def lumped(self, a: Vector, b: Vector, c: Vector) -> list[Vector]:
        """Three diagonal matrices on the coarse grid."""
        if self._lumping is not None:
            return [self._lumping.dot(diagonal) for diagonal in (a, b, c)]
        coarse = np.zeros((3, self._up.shape[1]))
        _add_row_sums(self._up.indptr, self._up.indices, self._up.data, a, b, c, coarse)
        return list(coarse)

    def restrict(self, fine: Vector, coarse: Vector) -> None:
        coarse.fill(0.0)
        _add_transposed_product(self._up.indptr, self._up.indices, self._up.data, fine, coarse)

    def add_interpolated(self, coarse: Vector, fine: Vector) -> None:
        arrays = self._up.indptr, self._up.indices, self._up.data
        split_range(_add_product, len(fine), 2 * len(self._up.data), *arrays, coarse, fine)


@kernel
def _add_row_sums(
    indptr: Indices, indices: Indices, data: Vector, a: Vector, b: Vector, c: Vector, out: Vector
) -> None:
    """Of ``P^T diag(a) P``, and of the same for b and c."""
    for i in range(len(a)):
        entries, total = range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])), 0.0
        for entry in entries:
            total += data[entry]
        for entry in entries:
            j = np.uint32(indices[entry])
            out[0, j] += data[entry] * (a[i] * total)
            out[1, j] += data[entry] * (b[i] * total)
            out[2, j] += data[entry] * (c[i] * total)


@kernel
def _add_product(
    start: int, stop: int, indptr: Indices, indices: Indices, data: Vector, v: Vector, out: Vector
) -> None:
    """Add the product of a sparse matrix with both columns of v."""
    for i in range(np.uint32(start), np.uint32(stop)):
        y, p = out[i, 0], out[i, 1]
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j = np.uint32(indices[entry])
            y += data[entry] * v[j, 0]
            p += data[entry] * v[j, 1]
        out[i, 0], out[i, 1] = y, p


@kernel
def _add_transposed_product(
    indptr: Indices, indices: Indices, data: Vector, v: Vector, out: Vector
) -> None:
    for i in range(len(v)):
        r, s = v[i, 0], v[i, 1]
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j = np.uint32(indices[entry])
            out[j, 0] += data[entry] * r
            out[j, 1] += data[entry] * s
