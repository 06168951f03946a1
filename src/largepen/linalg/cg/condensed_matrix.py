"""The matrix ``H + D + J^T W J`` on the free variables, which is applied but never formed."""

from dataclasses import dataclass

import numpy as np

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.cg.bands import Bands
from largepen.linalg.ldl.pointers import routine
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.threads import kernel, reducing_kernel, split_range

Entries = tuple[Indices, Indices, Vector]  # a CSR matrix, as a kernel takes it

PRODUCTS_BEFORE_PACKING = 20  # of H by diagonals, which takes about as long
MIN_PACKED_ORDER = 2000
ONE, TWO, THREE, FOUR = map(np.uint64, (1, 2, 3, 4))  # unsigned, to spare numba a test for < 0


@routine
def _row_dot(indices: Indices, data: Vector, k: np.uint64, end: np.uint64, v: Vector) -> float:
    """Unrolled by hand: on short rows, the compiler's unrolling costs more than the arithmetic."""
    total = 0.0
    while k + THREE < end:
        total += (
            data[k] * v[np.uint32(indices[k])] + data[k + ONE] * v[np.uint32(indices[k + ONE])]
        ) + (
            data[k + TWO] * v[np.uint32(indices[k + TWO])]
            + data[k + THREE] * v[np.uint32(indices[k + THREE])]
        )
        k += FOUR
    if k + ONE < end:
        total += data[k] * v[np.uint32(indices[k])] + data[k + ONE] * v[np.uint32(indices[k + ONE])]
        k += TWO
    if k < end:
        total += data[k] * v[np.uint32(indices[k])]
    return total


@kernel
def _shifted_product(
    start: int, stop: int, matrix: Entries, diagonal: Vector, v: Vector, out: Vector
) -> float:
    """``out = (H + D) v``. Return ``v.out``."""
    indptr, indices, data = matrix
    curvature, end = 0.0, np.uint64(indptr[start])
    for row in range(np.uint64(start), np.uint64(stop)):
        k, end = end, np.uint64(indptr[row + ONE])
        out[row] = total = diagonal[row] * v[row] + _row_dot(indices, data, k, end, v)
        curvature += v[row] * total
    return curvature


@kernel
def _add_gram_product(matrix: Entries, weights: Vector, v: Vector, out: Vector) -> float:
    """``out += J^T W J v``, reading each row of J once. Return ``v.J^T W J v``."""
    indptr, indices, data = matrix
    curvature, end = 0.0, np.uint64(0)
    for row in range(np.uint64(len(weights))):
        k, end = end, np.uint64(indptr[row + ONE])
        if weights[row] != 0.0:
            stretch = _row_dot(indices, data, k, end, v)
            force = weights[row] * stretch
            curvature += force * stretch
            while k < end and indices[k] >= 0:  # always so, but it keeps the loop rolled
                out[np.uint32(indices[k])] += data[k] * force
                k += ONE
    return curvature


@reducing_kernel
def _combine(start: int, stop: int, hv: Vector, diagonal: Vector, v: Vector, out: Vector) -> float:
    """``out += H v + D v``. Return ``v.out``."""
    curvature = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        out[j] += hv[j] + diagonal[j] * v[j]
        curvature += v[j] * out[j]
    return curvature


@dataclass(eq=False)
class CondensedMatrix:
    """``H + diag(diagonal) + J^T diag(weights) J``, of which only the `free` variables count."""

    hessian: Matrix
    jacobian: Matrix
    diagonal: Vector
    weights: Vector
    free: Mask
    _products: int = 0
    _bands: Bands | None = None

    def product(self, v: Vector, spare: Vector) -> tuple[Vector, float]:
        """``A v`` and this rank's share of ``v.A v``. The result may be written into `spare`.

        `v` must be zero where not free, and the result means nothing there.
        """
        h, j, n = self.hessian, self.jacobian, len(v)
        if isinstance(h, SparseMatrix) and isinstance(j, SparseMatrix):
            curvature = self._hessian_product(h, v, spare)
            return spare, curvature + _add_gram_product(entries(j), self.weights, v, spare)
        forces = j.dot(v)
        forces *= self.weights
        out = j.tdot(forces)
        return out, sum(split_range(_combine, n, 2 * n, h.dot(v), self.diagonal, v, out))

    def _hessian_product(self, hessian: SparseMatrix, v: Vector, out: Vector) -> float:
        self._products += 1
        if self._products == PRODUCTS_BEFORE_PACKING and len(v) >= MIN_PACKED_ORDER:
            self._bands = Bands.of(hessian, self.diagonal)
        if self._bands is not None:
            return self._bands.product(v, out)
        arrays = entries(hessian), self.diagonal, v, out
        return sum(split_range(_shifted_product, len(v), len(v) + len(hessian.data), *arrays))


def entries(matrix: SparseMatrix) -> Entries:
    return matrix.indptr, matrix.indices, matrix.data
