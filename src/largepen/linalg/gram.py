"""Assemble ``H + mu D^T D`` again and again, on a pattern that is worked out once."""

import numpy as np

from largepen.arrays import Mask
from largepen.linalg.matrices import SparseMatrix

MOST_ROW_ENTRIES = 100  # nonzeros; a longer row of D would fill the sum, so it is left out


class GramSum:
    """Keeps its plan while the patterns stay, and D has no nonzero where it never had one."""

    def __init__(self) -> None:
        self._patterns: tuple[object, object] = None, None
        self._used: Mask = np.zeros(0, bool)

    def __call__(self, hessian: SparseMatrix, mu: float, d: SparseMatrix) -> SparseMatrix:
        nonzero = d.data != 0
        known = self._patterns[0] is hessian.indices and self._patterns[1] is d.indices
        if not known or (nonzero > self._used).any():
            self._used = nonzero | self._used if known else nonzero
            self._plan(hessian, d)
        terms = np.concatenate([hessian.data, mu * d.data[self._left] * d.data[self._right]])
        data = np.bincount(self._places, terms, minlength=len(self._sum.indices))
        return self._sum.with_data(data.astype(float, copy=False))

    def _plan(self, hessian: SparseMatrix, d: SparseMatrix) -> None:
        """List the pairs of entries that share a row of D, and where each product belongs."""
        self._patterns, n = (hessian.indices, d.indices), hessian.shape[0]
        lengths = np.bincount(d.rows[self._used], minlength=d.shape[0])
        lengths[lengths > MOST_ROW_ENTRIES] = 0
        entries = np.flatnonzero(self._used & (lengths[d.rows] > 0))
        rows = d.rows[entries]
        partners, first = lengths[rows], (np.cumsum(lengths) - lengths)[rows]
        offsets = np.repeat(first - (np.cumsum(partners) - partners), partners)
        self._left = np.repeat(entries, partners)
        self._right = entries[np.arange(len(offsets)) + offsets]
        above = np.concatenate([hessian.rows, d.indices[self._left]]).astype(np.int64)
        across = np.concatenate([hessian.indices, d.indices[self._right]])
        keys, self._places = np.unique(above * n + across, return_inverse=True)
        indptr = np.searchsorted(keys, n * np.arange(n + 1)).astype(np.int32)
        self._sum = SparseMatrix(indptr, (keys % n).astype(np.int32), np.zeros(0), (n, n))
