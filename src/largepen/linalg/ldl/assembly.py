"""The lower triangle of the augmented matrix, in a pattern that is built once."""

from functools import cached_property

import numpy as np
import scipy.sparse

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.threads import kernel

_SAME, _CHANGED, _NOT_FINITE = range(3)  # the entries off the diagonal, since the last fill


class GrowingPattern:
    """The union of the patterns of all the matrices seen so far."""

    def __init__(self) -> None:
        self._given: SparseMatrix | None = None
        self._stored: SparseMatrix

    def embed(self, matrix: SparseMatrix) -> SparseMatrix:
        """Store `matrix` in the union, whose index arrays are replaced only if it has to grow."""
        if matrix is not self._given:
            self._stored = matrix if self._given is None else _in_union(matrix, self._stored)
            self._given = matrix
        return self._stored


def _in_union(matrix: SparseMatrix, union: SparseMatrix) -> SparseMatrix:
    if matrix.indices is union.indices and matrix.indptr is union.indptr:
        return matrix
    if union.has_pattern(matrix):
        return union.with_data(matrix.data)
    keys, known = _keys(matrix), _keys(union)
    places = np.searchsorted(known, keys)
    new = np.append(known, -1)[places] != keys
    if new.any():
        known = np.insert(known, places[new], keys[new])
        places = np.searchsorted(known, keys)
        rows, columns = np.divmod(known, matrix.shape[1])
        indptr = np.searchsorted(rows, np.arange(matrix.shape[0] + 1)).astype(np.int32)
        union = SparseMatrix(indptr, columns.astype(np.int32), np.zeros(len(known)), matrix.shape)
    data = np.zeros(len(known))
    data[places] = matrix.data
    return union.with_data(data)


def _keys(matrix: SparseMatrix) -> np.ndarray:
    return matrix.rows.astype(np.int64) * matrix.shape[1] + matrix.indices


@kernel
def _append_rows(
    first: int,
    block_indptr: Indices,
    block_indices: Indices,
    fixed: Mask,
    indptr: Indices,
    indices: Indices,
    source: Indices,
) -> None:
    """Add a block's entries left of the diagonal as rows `first`, ..., each with a diagonal."""
    size = indptr[first]
    for i in range(len(block_indptr) - 1):
        row = first + i
        for k in range(block_indptr[i], block_indptr[i + 1]):
            column = block_indices[k]
            if column < row and not (fixed[row] or fixed[column]):
                indices[size] = column
                source[size] = k
                size += 1
        indices[size] = row
        source[size] = -1
        for k in range(block_indptr[i], block_indptr[i + 1]):
            if block_indices[k] == row:
                source[size] = k
        size += 1
        indptr[row + 1] = size


@kernel
def _fill_rows(
    first: int,
    data: Vector,
    shift: Vector,
    sign: float,
    indptr: Indices,
    indices: Indices,
    source: Indices,
    values: Vector,
    weights: Vector,
    state: int,
) -> int:
    """Copy a block's `data` and add ``sign * shift`` to its diagonal. Return the new `state`."""
    poison = 0.0
    for i in range(len(shift)):
        row = first + i
        held = shift[i] == np.inf
        last = indptr[row + 1] - 1
        if held != (weights[row] == 0.0):
            state = _CHANGED
        if state == _CHANGED:
            for k in range(np.uint32(indptr[row]), np.uint32(last)):
                dropped = held or weights[np.uint32(indices[k])] == 0.0
                values[k] = 0.0 if dropped else data[np.uint32(source[k])]
                poison += 0.0 * values[k]
        diagonal = sign * shift[i] + (data[source[last]] if source[last] >= 0 else 0.0)
        values[last] = sign if held else diagonal
        weights[row] = 0.0 if held else 1.0 / np.sqrt(max(1.0, abs(diagonal)))
        poison += 0.0 * values[last]
    return state if poison == 0.0 else _NOT_FINITE


@kernel
def _join(rx: Vector, ry: Vector, weights: Vector, rhs: Vector) -> None:
    n = len(rx)
    for j in range(n):
        rhs[j] = rx[j] if weights[j] else 0.0
    for i in range(len(ry)):
        rhs[n + i] = ry[i] if weights[n + i] else 0.0


class Triangle:
    """The lower triangle by rows, each of which ends with its diagonal entry.

    A held variable or a dropped row keeps its place, as a row of plus or minus the identity.

    Attributes
    ----------
    values : ndarray
        The entries, as `fill` left them.
    weights : ndarray
        A scale for each row that offsets a huge diagonal; 0 where the row is held or dropped.
    """

    def __init__(self, hessian: SparseMatrix, jacobian: SparseMatrix, fixed: Mask | None) -> None:
        self.m, self.n = jacobian.shape
        self.order = self.n + self.m
        left_out = np.zeros(self.order, bool)
        if fixed is not None:
            left_out[: self.n] = fixed
        room = len(hessian.data) + len(jacobian.data) + self.order
        self.indptr = np.zeros(self.order + 1, np.int32)
        indices, source = np.empty(room, np.int32), np.empty(room, np.int32)
        for first, block in ((0, hessian), (self.n, jacobian)):
            _append_rows(first, block.indptr, block.indices, left_out, self.indptr, indices, source)
        size = self.indptr[-1]
        self.indices, self._source = indices[:size], source[:size]
        self.values, self.weights = np.zeros(size), np.zeros(self.order)
        self._filled_from: tuple[Vector | None, Vector | None] = (None, None)

    def fill(self, hessian: Vector, jacobian: Vector, d: Vector, e: Vector) -> bool:
        """Overwrite `values` from the stored entries of H and J; False if any is not finite."""
        arrays = (self.indptr, self.indices, self._source, self.values, self.weights)
        same = hessian is self._filled_from[0] and jacobian is self._filled_from[1]
        state = _fill_rows(0, hessian, d, 1.0, *arrays, _SAME if same else _CHANGED)
        if state != _NOT_FINITE:
            state = _fill_rows(self.n, jacobian, e, -1.0, *arrays, state)
        self._filled_from = (None, None) if state == _NOT_FINITE else (hessian, jacobian)
        return state != _NOT_FINITE

    def right_hand_side(self, rx: Vector, ry: Vector) -> Vector:
        """Join the two parts, with zero where a row is held or dropped."""
        if len(rx) != self.n or len(ry) != self.m:
            raise ValueError(f"expected {self.n} and {self.m} entries, not {len(rx)} and {len(ry)}")
        rhs = np.empty(self.order)
        _join(rx, ry, self.weights, rhs)
        return rhs

    @property
    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.order, dtype=np.int32), np.diff(self.indptr))

    @cached_property
    def by_columns(self) -> scipy.sparse.csc_array:
        """The same pattern by columns; each entry holds its position in `values`."""
        positions = np.arange(len(self.indices), dtype=np.int32)
        shape = (self.order, self.order)
        return scipy.sparse.csr_array((positions, self.indices, self.indptr), shape=shape).tocsc()
