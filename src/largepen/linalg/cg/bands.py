"""Storage by diagonals, in which a stencil's product reads no indices and vectorises."""

from typing import NamedTuple

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.threads import reducing_kernel, split_range

MAX_PADDING = 1.5  # entries stored for each one of the sparse matrix
BLOCK = 1024  # rows whose sums stay in the fastest cache


@reducing_kernel
def _multiply(
    start: int, stop: int, offsets: Indices, values: Vector, v: Vector, out: Vector
) -> float:
    curvature = 0.0
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        for row in range(np.uint64(first), np.uint64(last)):
            out[row] = 0.0
        for k in range(len(offsets)):
            low, high = max(first, -offsets[k]), min(last, len(v) - offsets[k])
            top, left = np.uint64(low), np.uint64(low + offsets[k])
            for i in range(np.uint64(max(high - low, 0))):
                out[top + i] += values[k, top + i] * v[left + i]
        for row in range(np.uint64(first), np.uint64(last)):
            curvature += v[row] * out[row]
    return curvature


class Bands(NamedTuple):
    """A square matrix whose entry (i, i + offsets[k]) is ``values[k, i]``."""

    offsets: Indices
    values: Vector

    @classmethod
    def of(cls, matrix: SparseMatrix, diagonal: Vector) -> "Bands | None":
        """The matrix plus a diagonal, unless its entries are spread over too many diagonals."""
        n = len(diagonal)
        places = matrix.indices - matrix.rows + n
        used = np.zeros(2 * n, bool)
        used[places] = used[n] = True
        offsets = (np.flatnonzero(used) - n).astype(np.int32)
        if len(offsets) * n > MAX_PADDING * max(len(places), n):
            return None
        band = np.cumsum(used, dtype=np.int32) - 1
        values = np.zeros((len(offsets), n))
        values[band[places], matrix.rows] = matrix.data
        values[band[n]] += diagonal
        return cls(offsets, values)

    def product(self, v: Vector, out: Vector) -> float:
        """Set ``out = A v``, and return ``v.out``."""
        return sum(split_range(_multiply, len(v), self.values.size, *self, v, out))
