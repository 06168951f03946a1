"""Where a sparse matrix lacks rank: by its pattern, and by its values."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.augmented import Work
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.threads import kernel

EQUILIBRATIONS = 10  # Ruiz's passes; each halves the logarithm of the imbalance
PROJECTIONS = 4  # each leaves 1% of a vector whose singular value is ten times the threshold
NEGLIGIBLE = 1e-6  # an entry of a projected vector that began near 1

Sparse: TypeAlias = scipy.sparse.csr_array


class Part(NamedTuple):
    rows: Mask
    columns: Mask


def dulmage_mendelsohn(pattern: Sparse) -> tuple[Part, Part]:
    """The overdetermined part, which has more rows than columns, and the underdetermined one."""
    column_of, row_of = _maximum_matching(pattern)
    columns, rows = _alternating_reach(pattern.T.tocsr(), row_of, column_of)
    return Part(*_alternating_reach(pattern, column_of, row_of)), Part(rows, columns)


def dependent_rows(matrix: Sparse, threshold: float) -> list[Indices]:
    """The rows that take part in a combination which vanishes, in sets that share no column.

    A combination vanishes if it leaves under `threshold` of the equilibrated matrix.

    Raises
    ------
    NotConvex, SolverUnfit
        If the factorisation fails.
    """
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    by_column, in_core = matrix.tocsc(), np.ones(matrix.shape[0], bool)
    _peel(matrix.indptr, matrix.indices, by_column.indptr, by_column.indices, in_core)
    rows = np.flatnonzero(in_core)
    if (core := matrix[rows]).nnz:
        core = _equilibrated(core[:, np.unique(core.indices)])
        rows = rows[_null_support(SparseMatrix.from_scipy(core), threshold)]
    if not len(rows):
        return []
    found = matrix[rows]
    graph = scipy.sparse.block_array([[None, found], [found.T, None]])
    labels = csgraph.connected_components(graph, directed=False)[1][: len(rows)]
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)


def _maximum_matching(pattern: Sparse) -> tuple[Indices, Indices]:
    """Each row's column and each column's row, or -1.

    It is found as a flow, because SciPy's own matching takes minutes on a shuffled grid.
    """
    (m, n), entries = pattern.shape, pattern.tocoo()
    source, sink = m + n, m + n + 1
    tails = np.concatenate([np.full(m, source), entries.row, m + np.arange(n)])
    heads = np.concatenate([np.arange(m), m + entries.col, np.full(n, sink)])
    edges = tails.astype(np.int32), heads.astype(np.int32)
    network = Sparse((np.ones(len(tails), np.int32), edges), (sink + 1, sink + 1))
    rows, columns = csgraph.maximum_flow(network, source, sink).flow[:m, m:source].nonzero()
    column_of, row_of = np.full(m, -1, np.int32), np.full(n, -1, np.int32)
    column_of[rows], row_of[columns] = columns, rows
    return column_of, row_of


def _alternating_reach(pattern: Sparse, column_of: Indices, row_of: Indices) -> tuple[Mask, Mask]:
    """The rows and columns on paths from an unmatched row whose every other edge is matched."""
    m, n = pattern.shape
    entries, unmatched = pattern.tocoo(), np.flatnonzero(column_of < 0)
    leads_on = row_of[entries.col] >= 0
    tails = np.concatenate([entries.row[leads_on], np.full(len(unmatched), m)])
    heads = np.concatenate([row_of[entries.col[leads_on]], unmatched])
    graph = Sparse((np.ones(len(tails)), (tails, heads)), (m + 1, m + 1))
    rows, columns = np.zeros(m, bool), np.zeros(n, bool)
    rows[csgraph.breadth_first_order(graph, m, return_predecessors=False)[1:]] = True
    columns[entries.col[rows[entries.row]]] = True
    return rows, columns


@kernel
def _peel(
    row_starts: Indices, columns: Indices, column_starts: Indices, rows: Indices, in_core: Mask
) -> None:
    """Remove each row that has a column to itself, and so is independent however ill scaled."""
    counts = column_starts[1:] - column_starts[:-1]
    pending = [j for j in range(len(counts)) if counts[j] == 1]
    while pending:
        j = pending.pop()
        for i in rows[column_starts[j] : column_starts[j + 1]]:
            if in_core[i]:
                in_core[i] = False
                for other in columns[row_starts[i] : row_starts[i + 1]]:
                    counts[other] -= 1
                    if counts[other] == 1:
                        pending.append(int(np.int64(other)))


def _equilibrated(matrix: Sparse) -> Sparse:
    entries = matrix.tocoo()
    for _ in range(EQUILIBRATIONS):
        sizes = np.abs(entries.data)
        for places, count in zip(entries.coords, entries.shape, strict=True):
            largest = np.zeros(count)
            np.maximum.at(largest, places, sizes)
            entries.data = entries.data / np.sqrt(largest[places])
    return entries.tocsr()


def _null_support(matrix: SparseMatrix, threshold: float) -> Mask:
    """Where random vectors are left after projections on the null space of ``A^T``.

    With t on both diagonals, the augmented system applies ``t^2 (A A^T + t^2)^-1``, and has the
    condition 1/t where the normal equations would have its square.
    """
    (m, n), solver = matrix.shape, DirectSolver(Work())
    solver.prepare(SparseMatrix.zero(n, n), matrix, np.full(n, threshold), np.full(m, threshold))
    support = np.zeros(m, bool)
    for seed in range(2):  # one may have a small entry by accident
        y: Vector = np.random.default_rng(seed).standard_normal(m)
        for _ in range(PROJECTIONS):
            y = solver.solve(np.zeros(n), -threshold * y, NEGLIGIBLE)[1]
        support |= np.abs(y) > NEGLIGIBLE * max(1.0, np.abs(y).max())
    return support
