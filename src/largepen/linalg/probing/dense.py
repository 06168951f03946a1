"""Read a dense operator whole, and follow it from point to point."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Operator, SparseMatrix
from largepen.linalg.probing.budget import MOST_NUMBERS
from largepen.linalg.probing.probe import Probe
from largepen.linalg.probing.rows import STALE
from largepen.linalg.probing.sketch import Account, stacked

COPIES = 4
UNCHANGED = 1e-9  # of a row's product, relative to its norm


def entries_of(operator: Operator) -> np.ndarray:
    """By a product for each of its rows or columns, whichever are fewer."""
    m, n = operator.shape
    count, length, shorter = (m, n, operator.transpose()) if m < n else (n, m, operator)
    lines = stacked(shorter.dot_each(np.eye(1, count, k)[0] for k in range(count)), count, length)
    return lines if m < n else lines.T


def can_be_stored(operator: Operator) -> bool:
    """Whether its entries, and the copies that a factorisation makes, fit the budget."""
    return COPIES * operator.shape[0] * operator.shape[1] <= MOST_NUMBERS


class DenseReader:
    """Like a `SparseReader`, for an operator with few columns and no zeros.

    One product shows that nothing has changed, and two that only the rows' lengths have, as in
    ``phi(A x)``. Otherwise the old entries go on as a preconditioner, while they are close and
    until the Krylov steps have used as many products as reading them again does.

    Attributes
    ----------
    matrix : SparseMatrix
        Zero until the first `read`.
    verified : bool
        Whether it explained a random product with the latest operator.
    """

    def __init__(self, shape: tuple[int, int], symmetric: bool) -> None:
        m, n = shape
        starts, columns = np.arange(m + 1, dtype=np.int32) * n, np.arange(n, dtype=np.int32)
        self.matrix = SparseMatrix(starts, np.tile(columns, m), np.zeros(m * n), shape)
        self.verified, self.account, self._symmetric = True, Account(), symmetric
        self._read = self.matrix.data.reshape(shape)  # last from the operator itself

    def read(self, probe: Probe) -> SparseMatrix:
        operator, entries = probe.operator, self.matrix.data.reshape(self.matrix.shape)
        v = probe.weights(0)
        product = operator.dot(v)
        misfit = _misfit(entries, v, product)
        if misfit > UNCHANGED and not self._symmetric and self._read.any():
            scaled = self._read * _ratios(operator, self._read, probe.weights(1))[:, None]
            if _misfit(scaled, v, product) <= UNCHANGED:
                entries, misfit = scaled, 0.0
        stale = misfit > UNCHANGED and self.account.pays_for(len(v))
        if stale or not misfit <= STALE:
            entries = entries_of(operator)
            self._read = entries = (entries + entries.T) / 2 if self._symmetric else entries
            misfit, self.account = 0.0, Account()
        self.verified = misfit <= UNCHANGED
        self.matrix = self.matrix.with_data(entries.ravel())
        return self.matrix


def _misfit(entries: np.ndarray, v: Vector, product: Vector) -> float:
    """Relative to the terms of the row where it is largest."""
    sizes = np.sqrt(np.einsum("ij,ij->i", entries, entries)) + np.abs(product)
    return float(np.max(np.abs(entries @ v - product) / np.where(sizes > 0, sizes, 1.0)))


def _ratios(operator: Operator, entries: np.ndarray, v: Vector) -> Vector:
    known = entries @ v
    return np.divide(operator.dot(v), known, out=np.zeros(len(known)), where=known != 0)
