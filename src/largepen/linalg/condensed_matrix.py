"""The matrix ``H + D + J^T W J`` on the free variables, which is applied but never formed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.threads import kernel, reducing_kernel, split_range

# The kernels run one unsigned cursor through all rows. A `for` loop to each row would be unrolled,
# and on short rows the unrolling costs more than the arithmetic.
ONE = np.uint64(1)


@kernel
def _weighted_rows(
    start: int,
    stop: int,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    weights: Vector,
    v: Vector,
    out: Vector,
) -> None:
    k = np.uint64(indptr[start])
    for row in range(np.uint64(start), np.uint64(stop)):
        total, end = 0.0, np.uint64(indptr[row + ONE])
        while k < end:
            total += data[k] * v[np.uint32(indices[k])]
            k += ONE
        out[row] = weights[row] * total


@kernel
def _sparse_product(
    start: int,
    stop: int,
    h_indptr: Indices,
    h_indices: Indices,
    h_data: Vector,
    t_indptr: Indices,
    t_indices: Indices,
    t_data: Vector,
    diagonal: Vector,
    free: Mask,
    forces: Vector,
    v: Vector,
    out: Vector,
) -> float:
    """``out = H v + D v + T forces`` on the free rows, in one pass. Return ``v.out``."""
    curvature, h, t = 0.0, np.uint64(h_indptr[start]), np.uint64(t_indptr[start])
    for row in range(np.uint64(start), np.uint64(stop)):
        total, end = diagonal[row] * v[row], np.uint64(h_indptr[row + ONE])
        while h < end:
            total += h_data[h] * v[np.uint32(h_indices[h])]
            h += ONE
        end = np.uint64(t_indptr[row + ONE])
        while t < end:
            total += t_data[t] * forces[np.uint32(t_indices[t])]
            t += ONE
        out[row] = total = total if free[row] else 0.0
        curvature += v[row] * total
    return curvature


@reducing_kernel
def _combine(
    start: int, stop: int, a: Vector, diagonal: Vector, free: Mask, v: Vector, b: Vector
) -> float:
    """``b += a + D v`` on the free rows, and zero elsewhere. Return ``v.b``."""
    curvature = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        total = a[j] + b[j] + diagonal[j] * v[j]
        b[j] = total if free[j] else 0.0
        curvature += v[j] * b[j]
    return curvature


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


@dataclass(eq=False)
class CondensedMatrix:
    """``H + diag(diagonal) + J^T diag(weights) J``, with zero rows where not `free`."""

    hessian: Matrix
    jacobian: Matrix
    diagonal: Vector
    weights: Vector
    free: Mask
    transposer: Transposer

    @cached_property
    def _forces(self) -> Vector:
        return np.empty(len(self.weights))

    def product(self, v: Vector, spare: Vector) -> tuple[Vector, float]:
        """``A v`` and this rank's share of ``v.A v``. The result may be written into `spare`.

        `v` must be zero where not free.
        """
        h, j, n = self.hessian, self.jacobian, len(v)
        if not (isinstance(h, SparseMatrix) and isinstance(j, SparseMatrix)):
            forces = j.dot(v)
            forces *= self.weights
            out = j.tdot(forces)
            arrays = h.dot(v), self.diagonal, self.free, v, out
            return out, sum(split_range(_combine, n, 2 * n, *arrays))
        forces, t = self._forces, self.transposer(j)
        rows = j.indptr, j.indices, j.data, self.weights, v, forces
        split_range(_weighted_rows, len(forces), len(j.data), *rows)
        entries = h.indptr, h.indices, h.data, t.indptr, t.indices, t.data
        vectors = self.diagonal, self.free, forces, v, spare
        work = n + len(h.data) + len(t.data)
        return spare, sum(split_range(_sparse_product, n, work, *entries, *vectors))
