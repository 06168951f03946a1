"""The matrix of ``trace(A_k Y A_l Z)`` over a stack of blocks, for sparse derivatives A_k.

Each variable gets the cheaper of a dense and a sparse formula, as in Fujisawa, Kojima and Nakata,
Exploiting sparsity in primal-dual interior-point methods for semidefinite programming (1997).
"""

import numpy as np
import scipy.sparse

from largepen.arrays import Indices, Vector
from largepen.linalg.threads import reducing_kernel

BLAS_SPEEDUP = 16.0  # of a multiplication in a dense product over one by indirect addresses


@reducing_kernel
def _add_traces(
    first_run: np.ndarray,
    first_entry: np.ndarray,
    variables: np.ndarray,
    entries: tuple[Indices, Indices, Vector],
    y: Vector,
    z: Vector,
    stride: int,
    out: Vector,
) -> None:
    """Add each pair's trace to ``out[k stride + l]``; with no stride, list the pairs in order."""
    rows, columns, values = entries
    order, pair = y.shape[1], 0
    left, right = np.empty((order, order)), np.empty((order, order))
    for block in range(len(y)):
        last_run = first_run[block + 1]
        for run in range(first_run[block], last_run):
            rank = 0  # Y A_k Z = left[:rank].T @ right[:rank]
            for e in range(first_entry[run], first_entry[run + 1]):
                if e == first_entry[run] or rows[e] != rows[e - 1]:
                    for j in range(order):
                        left[rank, j], right[rank, j] = y[block, rows[e], j], 0.0
                    rank += 1
                for j in range(order):
                    right[rank - 1, j] += values[e] * z[block, columns[e], j]
            wanted = first_entry[last_run] - first_entry[run]
            dense = rank > 2 and wanted * BLAS_SPEEDUP > order * order
            product = left[:rank].T @ right[:rank] if dense else left
            for other in range(run, last_run):
                trace = 0.0
                for e in range(first_entry[other], first_entry[other + 1]):
                    row, column = np.uint32(rows[e]), np.uint32(columns[e])
                    if dense:
                        trace += values[e] * product[row, column]
                    else:
                        for r in range(rank):
                            trace += values[e] * left[r, row] * right[r, column]
                place = variables[run] * stride + variables[other] if stride else pair
                out[place] += trace / 2 if other == run else trace
                pair += 1


class Schur:
    """The derivatives of a stack of blocks, sorted into runs: one for each block and variable.

    Parameters
    ----------
    derivative : sparse array
        Column k is the flattened stack A_k.
    count, order : int
        The stack's shape is ``(count, order, order)``.

    Attributes
    ----------
    pairs : int
        Of variables that share a block, counted once for each block.
    """

    def __init__(self, derivative: scipy.sparse.sparray, count: int, order: int) -> None:
        entries = scipy.sparse.coo_array(derivative)
        self._n = n = entries.shape[1]
        block, within = np.divmod(entries.row.astype(np.int64), order * order)
        keys, run, lengths = np.unique(
            block * n + entries.col, return_inverse=True, return_counts=True
        )
        longest_first = np.lexsort((-lengths, keys // n))
        by_run = np.lexsort((within, np.argsort(longest_first)[run]))
        keys, lengths = keys[longest_first], lengths[longest_first]
        self._variables = keys % n
        self._first_run = np.searchsorted(keys // n, np.arange(count + 1))
        self._first_entry = np.concatenate([[0], np.cumsum(lengths)])
        rows, columns = np.divmod(within[by_run].astype(np.int32), np.int32(order))
        self._entries = rows, columns, entries.data[by_run]
        self._partners = self._first_run[keys // n + 1] - np.arange(len(keys))
        self.pairs = int(self._partners.sum())

    def add_half(self, y: Vector, z: Vector, out: Vector) -> None:
        """Add to the dense `out` a matrix T such that ``T + T.T`` holds the traces."""
        self._add(y, z, self._n, out.reshape(-1))

    def sparse_half(self, y: Vector, z: Vector) -> scipy.sparse.coo_array:
        """That T, as a sparse matrix."""
        values = np.zeros(self.pairs)
        self._add(y, z, 0, values)
        runs = np.repeat(np.arange(len(self._partners)), self._partners)
        others = runs + np.arange(self.pairs) - (np.cumsum(self._partners) - self._partners)[runs]
        where = self._variables[runs], self._variables[others]
        return scipy.sparse.coo_array((values, where), shape=(self._n, self._n))

    def _add(self, y: Vector, z: Vector, stride: int, out: Vector) -> None:
        runs = self._first_run, self._first_entry, self._variables
        _add_traces(*runs, self._entries, y, z, stride, out)
