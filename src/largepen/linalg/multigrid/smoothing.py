"""One grid of the multigrid cycle, and its kernels, on the state y and the adjoint p together.

The system is ``[G K^T; K -F] [y; p] = rhs`` with G and F diagonal. Vectors have the shape
(size, 2). The rows are cut into chunks, one for a thread, and the couplings into three parts: those
below the diagonal and those above it within a chunk, and those across chunks. A sweep reads a part
only when the values that it multiplies have changed.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from largepen.arrays import Indices, Vector
from largepen.linalg.threads import chunk_count, kernel, split_range

COARSEST_SIZE = 300  # solved exactly, which copes with a few negative eigenvalues of K
CONVECTIVE_DAMPING = 0.3  # or a sweep carries errors far downstream, where controls amplify them
ROUND_OFF = 1e-12
BELOW, ABOVE, ACROSS = range(3)
_ALL_ROWS = np.zeros(0, np.int32)

Part = tuple[Indices, Indices, Vector, Vector]  # CSR arrays, with the entries of K and of K^T


class Level:
    """The system on one grid, and its work space. `pivots` holds the diagonals of G, K and F."""

    def __init__(self, operator: csr_array) -> None:
        self.size = size = operator.shape[0]
        self.diagonal = operator.diagonal()
        self._operator = operator if size <= COARSEST_SIZE else None
        indptr, columns, forward, transposed = _on_one_pattern(operator)
        # This is 0 for pure diffusion, and 1 for pure upwind convection.
        skew = float(_distance(forward, transposed) / (2 * np.abs(self.diagonal).sum()))
        self._damping = CONVECTIVE_DAMPING * min(skew, 1.0)
        self._work = len(forward)
        entries = indptr, columns, forward, transposed
        self._lower, self._upper, across = (
            _part(*entries, chunk_count(self._work), kind, skew > ROUND_OFF)
            for kind in (BELOW, ABOVE, ACROSS)
        )
        starts = across[0]
        self._border = np.flatnonzero(np.diff(starts)).astype(np.int32)
        self._across = np.append(starts[self._border], starts[-1:]), *across[1:]
        self.pivots = np.zeros((size, 3))
        self.rhs, self.x, self._spare = (np.zeros((size, 2)) for _ in range(3))

    def smooth(self, from_zero: bool = False) -> None:
        """Damped symmetric Gauss-Seidel by 2-by-2 blocks; Jacobi between chunks."""
        border, rhs = self._border, self.rhs
        if lagged := len(border) and not from_zero:
            given = rhs.take(border, axis=0)
            self._subtract_across(rhs)
        system = self._lower, self._upper, self.pivots, self._damping
        split_range(_sweep, self.size, self._work, system, from_zero, rhs, self.x, self._spare)
        if lagged:
            _restore(border, given, rhs, self._spare)

    def residual(self) -> Vector:
        """Valid once after each `smooth`, which has done half of the work."""
        split_range(_subtract, self.size, self._work, self._lower, _ALL_ROWS, self.x, self._spare)
        if len(self._border):
            self._subtract_across(self._spare)
        return self._spare

    def factorised(self) -> Any:
        """LU factors, for y followed by p; None if the grid is large or the system singular."""
        from scipy.sparse.linalg import splu

        if self._operator is not None:
            g, k, f = map(scipy.sparse.diags_array, self.pivots.T)
            operator = self._operator - scipy.sparse.diags_array(self.diagonal) + k
            with suppress(RuntimeError):
                return splu(
                    scipy.sparse.block_array([[g, operator.T], [operator, -f]], format="csc")
                )
        return None

    def _subtract_across(self, out: Vector) -> None:
        rows, work = self._border, len(self._across[1])
        split_range(_subtract, len(rows), work, self._across, rows, self.x, out)


def _on_one_pattern(operator: csr_array) -> Part:
    operator.sort_indices()
    mirror = operator.T.tocsr()
    forward, transposed = operator.data, mirror.data
    if not all(
        map(np.array_equal, (operator.indptr, operator.indices), (mirror.indptr, mirror.indices))
    ):
        operator = operator + 1j * mirror
        forward, transposed = operator.data.real.copy(), operator.data.imag.copy()
    indptr, indices = (np.asarray(a, np.int32) for a in (operator.indptr, operator.indices))
    return indptr, indices, forward, transposed


@kernel
def _distance(a: Vector, b: Vector) -> float:
    total = 0.0
    for k in range(len(a)):
        total += abs(a[k] - b[k])
    return total


@kernel
def _part(
    indptr: Indices, indices: Indices, forward: Vector, transposed: Vector, chunks: int, kind: int,
    both: bool,
) -> Part:  # fmt: skip
    """The couplings of one kind. Unless `both` are wanted, K's entries stand for those of K^T."""
    size, count = len(indptr) - 1, 0
    starts, places = np.zeros(size + 1, np.int32), np.empty(len(indices), np.uint32)
    for chunk in range(chunks):
        first, end = chunk * size // chunks, (chunk + 1) * size // chunks
        for i in range(first, end):
            for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                j, places[count] = indices[k], k
                own = ACROSS if not first <= j < end else ABOVE if j > i else BELOW
                count += j != i and own == kind
            starts[i + 1] = count
    values = forward[places[:count]]
    return starts, indices[places[:count]], values, transposed[places[:count]] if both else values


@kernel
def _restore(rows: Indices, given: Vector, rhs: Vector, spare: Vector) -> None:
    """Put back those rows of the right-hand side, also in the residual that was formed from it."""
    for k, row in enumerate(rows):
        for column in range(2):
            spare[row, column] += given[k, column] - rhs[row, column]
            rhs[row, column] = given[k, column]


@kernel
def _sweep(
    start: int,
    stop: int,
    system: tuple[Part, Part, Vector, float],
    from_zero: bool,
    rhs: Vector,
    x: Vector,
    spare: Vector,
) -> None:
    """Down and up. Leaves ``rhs - (diagonal + upper) x``."""
    (l_start, l_index, l_forward, l_transposed), upper, pivots, damping = system
    u_start, u_index, u_forward, u_transposed = upper
    for i in range(np.uint32(start), np.uint32(stop)):
        above_r = above_s = y = p = 0.0
        if not from_zero:
            y, p = damping * x[i, 0], damping * x[i, 1]
            for entry in range(np.uint32(u_start[i]), np.uint32(u_start[i + 1])):
                j = np.uint32(u_index[entry])
                above_r += u_transposed[entry] * x[j, 1]
                above_s += u_forward[entry] * x[j, 0]
        r, s = rhs[i, 0] - above_r, rhs[i, 1] - above_s
        for entry in range(np.uint32(l_start[i]), np.uint32(l_start[i + 1])):
            j = np.uint32(l_index[entry])
            r -= l_transposed[entry] * x[j, 1]
            s -= l_forward[entry] * x[j, 0]
        spare[i, 0], spare[i, 1] = r + above_r, s + above_s
        g, k, f = pivots[i, 0], pivots[i, 1], pivots[i, 2]
        scale = (1 - damping) / (g * f + k * k)
        x[i, 0] = y + (scale * f) * r + (scale * k) * s
        x[i, 1] = p + (scale * k) * r - (scale * g) * s
    for step in range(stop - start):
        row = np.uint32(stop - 1 - step)
        r, s, last = spare[row, 0], spare[row, 1], u_start[row + 1] - 1
        rest_r, rest_s = rhs[row, 0] - r, rhs[row, 1] - s
        for back in range(u_start[row + 1] - u_start[row]):  # the newest neighbour comes last
            at = np.uint32(last - back)
            j = np.uint32(u_index[at])
            r -= u_transposed[at] * x[j, 1]
            s -= u_forward[at] * x[j, 0]
        g, k, f = pivots[row, 0], pivots[row, 1], pivots[row, 2]
        scale = (1 - damping) / (g * f + k * k)
        x[row, 0] = y = damping * x[row, 0] + (scale * f) * r + (scale * k) * s
        x[row, 1] = p = damping * x[row, 1] + (scale * k) * r - (scale * g) * s
        spare[row, 0], spare[row, 1] = rest_r + r - g * y - k * p, rest_s + s - k * y + f * p


@kernel
def _subtract(start: int, stop: int, part: Part, rows: Indices, x: Vector, out: Vector) -> None:
    """Take the product with a part off `out`. The part has only those `rows`, if any are given."""
    indptr, indices, forward, transposed = part
    for i in range(np.uint32(start), np.uint32(stop)):
        row = np.uint32(rows[i] if len(rows) else i)
        r, s = out[row, 0], out[row, 1]
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j = np.uint32(indices[entry])
            r -= transposed[entry] * x[j, 1]
            s -= forward[entry] * x[j, 0]
        out[row, 0], out[row, 1] = r, s
