"""The two kinds of matrix that the solvers see: stored entries, or products alone."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from largepen.arrays import Indices, Vector
from largepen.linalg.threads import kernel, split_range

BATCH = 4
_NO_FACTORS = np.zeros(0)


@kernel
def _multiply(
    start: int, stop: int, indptr: Indices, indices: Indices, data: Vector, v: Vector, out: Vector
) -> None:
    for row in range(start, stop):
        total = 0.0
        # Unsigned indices spare numba its test for negative ones.
        for k in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            total += data[k] * v[np.uint32(indices[k])]
        out[row] = total


@kernel
def _add_transposed_product(
    indptr: Indices, indices: Indices, data: Vector, w: Vector, out: Vector
) -> None:
    for row in range(len(w)):
        weight = w[row]
        for k in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            out[np.uint32(indices[k])] += data[k] * weight


@kernel
def _multiply_both_ways(
    indptr: Indices, indices: Indices, data: Vector, v: Vector, w: Vector, out: Vector, back: Vector
) -> None:
    for row in range(len(w)):
        total, weight = 0.0, w[row]
        for k in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            column = np.uint32(indices[k])
            total += data[k] * v[column]
            back[column] += data[k] * weight
        out[row] = total


@kernel
def _scale_entries(
    indptr: Indices, indices: Indices, data: Vector, rows: Vector, columns: Vector, out: Vector
) -> None:
    for row in range(len(indptr) - 1):
        factor = rows[row] if len(rows) else 1.0
        for k in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            out[k] = data[k] * (columns[np.uint32(indices[k])] if len(columns) else 1.0) * factor


def same(a: Indices, b: Indices) -> bool:
    return a is b or (len(a) == len(b) and not _differences(a, b))


@kernel
def _differences(a: Indices, b: Indices) -> int:
    count = 0
    for k in range(len(a)):
        count += a[k] != b[k]
    return count


@dataclass(eq=False)
class SparseMatrix:
    """CSR storage with sorted int32 indices, no duplicates, and none of SciPy's call overhead.

    The arrays are never changed. Successive matrices of one pattern share `indptr` and
    `indices`, so ``a.indices is b.indices`` is a cheap test that the pattern has not changed.
    """

    indptr: Indices
    indices: Indices
    data: Vector
    shape: tuple[int, int]

    @classmethod
    def from_scipy(cls, matrix: scipy.sparse.sparray) -> "SparseMatrix":
        """Copy a SciPy matrix of any format; explicit zeros stay."""
        csr = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        csr.sum_duplicates()
        indptr, indices = (np.asarray(a, np.int32) for a in (csr.indptr, csr.indices))
        return cls(indptr, indices, csr.data, csr.shape)

    @classmethod
    def zero(cls, rows: int, columns: int) -> "SparseMatrix":
        return cls(
            np.zeros(rows + 1, np.int32), np.zeros(0, np.int32), np.zeros(0), (rows, columns)
        )

    @classmethod
    def diagonal(cls, entries: Vector) -> "SparseMatrix":
        places = np.arange(len(entries) + 1, dtype=np.int32)
        return cls(places, places[:-1], entries, (len(entries), len(entries)))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A view, which must not be changed in place."""
        return scipy.sparse.csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    def with_data(self, data: Vector) -> "SparseMatrix":
        return SparseMatrix(self.indptr, self.indices, data, self.shape)

    def has_pattern(self, other: Any) -> bool:
        """Whether another matrix, ours or SciPy's CSR, stores its entries in the same places."""
        return same(self.indptr, other.indptr) and same(self.indices, other.indices)

    def scaled(self, rows: Vector | None = None, columns: Vector | None = None) -> "SparseMatrix":
        """``diag(rows) A diag(columns)``."""
        data = np.empty(len(self.data))
        left, right = (_NO_FACTORS if each is None else each for each in (rows, columns))
        _scale_entries(self.indptr, self.indices, self.data, left, right, data)
        return self.with_data(data)

    def magnitudes(self) -> "SparseMatrix":
        return self.with_data(np.abs(self.data))

    @cached_property
    def rows(self) -> Indices:
        """The row of each stored entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.indptr))

    @cached_property
    def operator(self) -> "Operator":
        """The same matrix, known by its products."""
        twin = self.with_data(self.data)  # so that no cycle of references keeps the entries alive
        return Operator(twin.dot, twin.tdot, self.shape)

    def dot(self, v: Vector) -> Vector:
        """``A v``, in a new array."""
        out = np.empty(self.shape[0])
        work = len(self.data) + len(out)
        split_range(_multiply, len(out), work, self.indptr, self.indices, self.data, v, out)
        return out

    def tdot(self, w: Vector) -> Vector:
        """``A^T w``, in a new array."""
        out = np.zeros(self.shape[1])
        _add_transposed_product(self.indptr, self.indices, self.data, w, out)
        return out

    def dot_and_tdot(self, v: Vector, w: Vector) -> tuple[Vector, Vector]:
        """``A v`` and ``A^T w``, in one pass over the entries."""
        out, back = np.empty(self.shape[0]), np.zeros(self.shape[1])
        _multiply_both_ways(self.indptr, self.indices, self.data, v, w, out, back)
        return out, back


@dataclass(eq=False)
class Operator:
    """A matrix known by its products. Both return a new array and keep no argument.

    If it is `batched`, they also take a stack of vectors, one a row, and that saves time.
    """

    dot: Callable[[Vector], Vector]
    tdot: Callable[[Vector], Vector]
    shape: tuple[int, int]
    batched: bool = False
    low_rank: "LowRank | None" = None  # the same matrix, if it was made in that form

    def dot_and_tdot(self, v: Vector, w: Vector) -> tuple[Vector, Vector]:
        return self.dot(v), self.tdot(w)

    def transpose(self) -> "Operator":
        return Operator(self.tdot, self.dot, (self.shape[1], self.shape[0]), self.batched)

    def scaled(self, rows: Vector | None = None, columns: Vector | None = None) -> "Operator":
        """``diag(rows) A diag(columns)``."""

        def times(scale: Vector | None, v: Vector) -> Vector:
            return v if scale is None else scale * v

        return Operator(
            lambda v: times(rows, self.dot(times(columns, v))),
            lambda w: times(columns, self.tdot(times(rows, w))),
            self.shape,
            self.batched,
        )

    def dot_each(self, vectors: Iterable[Vector]) -> Iterator[Vector]:
        """The products, in order, with no more than a batch in memory."""
        vectors = iter(vectors)
        while batch := list(islice(vectors, BATCH if self.batched else 1)):
            yield from self.dot(np.array(batch)) if len(batch) == BATCH else map(self.dot, batch)


class LowRank(NamedTuple):
    """The symmetric matrix ``diag(diagonal) + basis^T diag(weights) basis + couplings``."""

    diagonal: Vector
    basis: np.ndarray
    weights: Vector
    couplings: SparseMatrix | None = None  # off the diagonal

    @classmethod
    def of_diagonal(cls, diagonal: Vector) -> "LowRank":
        return cls(diagonal, np.empty((0, len(diagonal))), np.empty(0))


Matrix = SparseMatrix | Operator
