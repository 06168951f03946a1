"""Fixed sparsity patterns, and the linear maps that fill them."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix

Integers = NDArray[np.integer[Any]]


def entries_of(matrix: SparseMatrix, rows: Integers) -> tuple[Integers, Integers]:
    """List the stored entries of `rows`: each one's place in `rows`, and in ``matrix.data``."""
    starts = matrix.indptr[rows]
    return spans(starts, matrix.indptr[rows + 1] - starts)


def spans(starts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    """List the members of some ranges: the number of each one's range, and its value."""
    which = np.repeat(np.arange(len(starts)), lengths)
    return which, np.arange(len(which)) + (starts - (np.cumsum(lengths) - lengths))[which]


def runs(keys: Integers) -> list[tuple[int, Integers]]:
    """Each distinct key, in increasing order, with the places where it stands."""
    order = np.argsort(keys, kind="stable")
    places = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    return [(int(keys[run[0]]), run) for run in places if len(run)]


def pattern_of(
    rows: Integers, columns: Integers, shape: tuple[int, int]
) -> tuple[SparseMatrix, Integers]:
    """A matrix of zeros with these entries, which may repeat, and where each is stored."""
    width = max(shape[1], 1)
    keys, places = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
    indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * width).astype(np.int32)
    return SparseMatrix(indptr, (keys % width).astype(np.int32), np.zeros(len(keys)), shape), places


def linear_map(
    rows: Integers, columns: Integers, values: Vector, shape: tuple[int, int]
) -> SparseMatrix:
    """The matrix with these entries; repeats add up."""
    return SparseMatrix.from_scipy(scipy.sparse.coo_array((values, (rows, columns)), shape))


def row_range(matrix: SparseMatrix, start: int, stop: int) -> SparseMatrix:
    entries = slice(matrix.indptr[start], matrix.indptr[stop])
    indptr = matrix.indptr[start : stop + 1] - matrix.indptr[start]
    shape = (stop - start, matrix.shape[1])
    return SparseMatrix(indptr, matrix.indices[entries], matrix.data[entries], shape)


class CSRFactory:
    """Makes SciPy arrays of one pattern, without the checks that dominate a small problem."""

    def __init__(self, pattern: SparseMatrix) -> None:
        self._template = pattern.to_scipy()
        self._template.has_canonical_format = True

    def __call__(self, data: Vector) -> scipy.sparse.csr_array:
        matrix = object.__new__(scipy.sparse.csr_array)
        matrix.__dict__.update(self._template.__dict__)
        # The indices are copied because methods such as eliminate_zeros work in place.
        matrix.indptr, matrix.indices = matrix.indptr.copy(), matrix.indices.copy()
        matrix.data = data
        return matrix
