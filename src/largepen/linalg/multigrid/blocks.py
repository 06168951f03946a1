"""Blocks of the Jacobian and the Hessian, whether stored or known by products."""

import numpy as np
from scipy.sparse import csr_array

from largepen.arrays import Indices, Vector
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.linalg.multigrid.pairing import Positions
from largepen.linalg.space import Space
from largepen.linalg.threads import kernel, split_range

DIAGONAL_PROBES = 4
MOST_REMEMBERED = 2**24  # entries; a larger matrix is cut afresh each time, to spare the memory


class Part:
    """Some entries of a vector. Consecutive ones are reached by a slice, without a copy."""

    def __init__(self, positions: Positions, whole: int) -> None:
        self.size, self.whole = len(positions), whole
        consecutive = self.size > 0 and bool((np.diff(positions) == 1).all())
        self.index = slice(positions[0], positions[-1] + 1) if consecutive else positions

    @property
    def positions(self) -> Indices:
        return np.arange(self.whole, dtype=np.int32)[self.index]

    def complement(self) -> "Part":
        return Part(np.delete(np.arange(self.whole), self.positions), self.whole)

    def padded(self, values: Vector | float) -> Vector:
        """The whole vector, with zeros outside this part."""
        whole = np.zeros(self.whole)
        whole[self.index] = values
        return whole


class Block:
    """Cuts the same rows and columns out of successive matrices."""

    def __init__(self, rows: Part, columns: Part) -> None:
        self._rows, self._columns = rows, columns
        self._pattern: Indices | None = None  # of the matrices that the `_layout` is for
        self._layout: tuple[Indices, Indices, Indices]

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
        rows, columns = self._rows, self._columns
        if matrix.indices is self._pattern:
            indptr, indices, sources = self._layout
        else:
            place = np.full(columns.whole, -1, np.int32)
            place[columns.index] = np.arange(columns.size, dtype=np.int32)
            indptr, indices, sources = _cut(matrix, rows.positions, place)
            if len(matrix.data) <= MOST_REMEMBERED:
                self._pattern, self._layout = matrix.indices, (indptr, indices, sources)
        data = np.empty(len(sources))
        split_range(_gather, len(data), len(data), matrix.data, sources, data)
        return SparseMatrix(indptr, indices, data, (rows.size, columns.size))


@kernel
def _gather(start: int, stop: int, data: Vector, sources: Indices, out: Vector) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        out[k] = data[np.uint32(sources[k])]


def _cut(matrix: SparseMatrix, rows: Indices, place: Indices) -> tuple[Indices, Indices, Indices]:
    """The pattern of some rows, with each column moved to its place or dropped for -1, and where
    each of its entries comes from."""
    work, starts = len(matrix.indices), np.zeros(len(rows) + 1, np.int32)
    pattern = matrix.indptr, matrix.indices, rows, place
    if place.min(initial=0) < 0:
        split_range(_count_kept, len(rows), work, *pattern, starts[1:])
    else:
        starts[1:] = np.diff(matrix.indptr)[rows]
    np.cumsum(starts, out=starts)
    columns, sources = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.int32)
    split_range(_place_kept, len(rows), work, *pattern, starts, columns, sources)
    layout = csr_array((sources, columns, starts), shape=(len(rows), len(place)))
    layout.sort_indices()
    return starts, np.asarray(layout.indices, np.int32), layout.data


@kernel
def _count_kept(
    start: int, stop: int, indptr: Indices, indices: Indices, rows: Indices, place: Indices,
    counts: Indices,
) -> None:  # fmt: skip
    for i in range(start, stop):
        count = 0
        for entry in range(np.uint32(indptr[rows[i]]), np.uint32(indptr[rows[i] + 1])):
            count += place[np.uint32(indices[entry])] >= 0
        counts[i] = count


@kernel
def _place_kept(
    start: int, stop: int, indptr: Indices, indices: Indices, rows: Indices, place: Indices,
    starts: Indices, columns: Indices, sources: Indices,
) -> None:  # fmt: skip
    for i in range(start, stop):
        end = starts[i]
        for entry in range(np.uint32(indptr[rows[i]]), np.uint32(indptr[rows[i] + 1])):
            column = place[np.uint32(indices[entry])]
            if column >= 0:
                columns[end], sources[end] = column, entry
                end += 1


def diagonal_of(matrix: Matrix, space: Space) -> Vector:
    """The diagonal of a square matrix; of an operator, an estimate that is exact if it is one."""
    if isinstance(matrix, SparseMatrix):
        return matrix.to_scipy().diagonal()
    probes = (np.sign(space.random(matrix.shape[0], seed)) for seed in range(DIAGONAL_PROBES))
    return np.mean([signs * matrix.dot(signs) for signs in probes], axis=0)


def row_sums(matrix: Matrix) -> Vector:
    return matrix.dot(np.ones(matrix.shape[1]))
