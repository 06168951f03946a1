"""Where the Cholesky factor of ``H + J^T J`` may have entries, and which rows of J it takes in."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from largepen.arrays import Indices, Mask
from largepen.linalg.ldl.ordering import minimum_degree
from largepen.linalg.ldl.symbolic import factor_columns, factor_structure
from largepen.linalg.matrices import SparseMatrix

HALF_BANDWIDTH = 5
TINY_ORDER = 20  # up to here the factor is simply full
LONG_ROW = 120  # a row of J with more entries would fill a block of the factor
MAX_LOW_RANK_ENTRIES = 10_000_000
MAX_ASSEMBLY = 2e8  # products of two entries of J
MAX_FILL = 15_000_000  # entries of a complete factor
MAX_FLOPS = 2e9  # and the sum of the squares of its columns' lengths


@dataclass(frozen=True, eq=False)
class FactorPattern:
    """The columns of L below the diagonal, numbered in the order of elimination.

    A row of J is `assembled` into the factor, or is one of the `low_rank` corrections, or adds
    to the diagonal alone. The pattern is `complete` if nothing is lost.
    """

    order: Indices
    position: Indices
    indptr: Indices
    rows: Indices
    assembled: Mask
    low_rank: Indices
    complete: bool


def band_pattern(jacobian: SparseMatrix, width: int = HALF_BANDWIDTH) -> FactorPattern:
    """A band in the natural order. Entries outside it are ignored."""
    n = jacobian.shape[1]
    order = np.arange(n, dtype=np.int32)
    rows = np.add.outer(order, np.arange(1, width + 1)).astype(np.int32)
    inside = rows < n
    indptr = _pointers(inside.sum(axis=1))
    assembled, low_rank = _sort_rows(jacobian)
    return FactorPattern(order, order, indptr, rows[inside], assembled, low_rank, width >= n - 1)


def sparse_pattern(hessian: SparseMatrix, jacobian: SparseMatrix) -> FactorPattern:
    """All the fill of a minimum degree order if that is affordable, and otherwise none."""
    m, n = jacobian.shape
    if n <= TINY_ORDER:
        return band_pattern(jacobian, n - 1)
    assembled, low_rank = _sort_rows(jacobian)
    graph = _graph(hessian, jacobian, assembled)
    indptr, neighbours = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
    order, parent, counts = factor_structure(indptr, neighbours, minimum_degree(indptr, neighbours))
    below = counts[:n] - 1.0
    if below.sum() <= MAX_FILL and below @ below <= MAX_FLOPS:
        starts, rows = factor_columns(indptr, neighbours, order, parent, counts)
        position = np.argsort(order).astype(np.int32)
        complete = int(assembled.sum()) + len(low_rank) == m
        return FactorPattern(order, position, starts, rows, assembled, low_rank, complete)
    upper = SparseMatrix.from_scipy(scipy.sparse.triu(graph, 1))
    natural = np.arange(n, dtype=np.int32)
    return FactorPattern(natural, natural, upper.indptr, upper.indices, assembled, low_rank, False)


def _sort_rows(jacobian: SparseMatrix) -> tuple[Mask, Indices]:
    """The rows to assemble, and the long ones that are cheaper as a correction of low rank."""
    n, lengths = jacobian.shape[1], np.diff(jacobian.indptr).astype(float)
    long = lengths > LONG_ROW
    count, products = int(long.sum()), float((lengths[long] ** 2).sum())
    if count * n <= MAX_LOW_RANK_ENTRIES and count**2 * n < min(products / 2, 10 * MAX_ASSEMBLY):
        return ~long, np.flatnonzero(long).astype(np.int32)
    affordable = products <= MAX_ASSEMBLY and min(products, n * n) <= 2 * MAX_FILL
    return ~long | affordable, np.zeros(0, np.int32)


def _graph(hessian: SparseMatrix, jacobian: SparseMatrix, assembled: Mask) -> scipy.sparse.sparray:
    """The off-diagonal pattern of ``H + J^T J``."""
    h, j = (a.with_data(np.ones(len(a.data))).to_scipy() for a in (hessian, jacobian))
    j = j if assembled.all() else j[assembled]
    graph = scipy.sparse.csr_array(h + h.T + j.T @ j)
    graph.data[np.repeat(np.arange(h.shape[0]), np.diff(graph.indptr)) == graph.indices] = 0.0
    graph.eliminate_zeros()
    return graph


def _pointers(counts: np.ndarray) -> Indices:
    return np.concatenate(([0], np.cumsum(counts))).astype(np.int32)
