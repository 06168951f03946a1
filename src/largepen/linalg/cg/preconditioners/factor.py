"""``L D L^T`` of ``H + D + J^T W J`` on a given pattern, assembled a column at a time."""

import numpy as np

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.cg.condensed_matrix import Entries, entries
from largepen.linalg.cg.preconditioners.patterns import FactorPattern
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.threads import kernel

NONE = -1
PIVOT_NOISE = 1e-13  # a pivot this small beside its diagonal entry has no trustworthy sign
PIVOT_FLOOR = 1e-15


@kernel
def _factorize(
    hessian: Entries,
    jacobian: Entries,
    transpose: Entries,
    factor: Entries,
    diagonal: Vector,
    weights: Vector,
    free: Mask,
    order: Indices,
    position: Indices,
    pivots: Vector,
    column: Vector,
    lists: Indices,
    negatives_allowed: int,
) -> int:
    """Left-looking elimination. Return the count of negative pivots, or NONE on breakdown.

    Each finished column waits in the list of the next row that it touches. `column` is a dense
    work vector, and what lands outside the pattern is never read.
    """
    (h_indptr, h_indices, h_data), (j_indptr, j_indices, j_data) = hessian, jacobian
    (t_indptr, t_indices, t_data), (indptr, rows, values) = transpose, factor
    head, following, cursor = 0, 1, 2
    negatives = 0
    for k in range(len(order)):
        v = order[k]
        for q in range(indptr[k], indptr[k + 1]):
            column[rows[q]] = 0.0
        column[k] = size = 0.0
        if free[v]:
            for q in range(h_indptr[v], h_indptr[v + 1]):
                column[position[h_indices[q]]] += h_data[q]
            size = abs(column[k]) + diagonal[v]
            column[k] += diagonal[v]
            for q in range(t_indptr[v], t_indptr[v + 1]):
                i = t_indices[q]
                weight = weights[i] * t_data[q]
                if weight != 0.0:
                    size += weight * t_data[q]
                    for p in range(np.uint32(j_indptr[i]), np.uint32(j_indptr[i + 1])):
                        column[np.uint32(position[np.uint32(j_indices[p])])] += weight * j_data[p]
        earlier = lists[head, k]
        while earlier != NONE:
            after, first, stop = (
                lists[following, earlier],
                lists[cursor, earlier],
                indptr[earlier + 1],
            )
            weight = values[first] * pivots[earlier]
            if weight != 0.0:
                for p in range(np.uint32(first), np.uint32(stop)):
                    column[np.uint32(rows[p])] -= weight * values[p]
            if first + 1 < stop:
                lists[cursor, earlier] = first + 1
                lists[following, earlier] = lists[head, rows[first + 1]]
                lists[head, rows[first + 1]] = earlier
            earlier = after
        pivot = column[k] if free[v] else np.inf
        if pivot > -PIVOT_NOISE * size:
            pivot = max(abs(pivot), PIVOT_FLOOR * size)
        elif pivot < 0 and negatives < negatives_allowed:
            negatives += 1
        else:
            return NONE
        pivots[k] = pivot
        for q in range(indptr[k], indptr[k + 1]):
            values[q] = column[rows[q]] / pivot if free[v] and free[order[rows[q]]] else 0.0
        if free[v] and indptr[k] < indptr[k + 1]:
            lists[cursor, k], lists[following, k] = indptr[k], lists[head, rows[indptr[k]]]
            lists[head, rows[indptr[k]]] = k
    return negatives


@kernel
def _substitute(
    factor: Entries, pivots: Vector, order: Indices, rhs: Vector, work: Vector, out: Vector
) -> None:
    indptr, rows, values = factor
    n = len(order)
    for k in range(n):
        work[k] = rhs[np.uint32(order[k])]
    for k in range(n):
        known = work[k]
        for q in range(np.uint32(indptr[k]), np.uint32(indptr[k + 1])):
            work[np.uint32(rows[q])] -= values[q] * known
    for k in range(n - 1, -1, -1):
        total = work[k] / pivots[k]
        for q in range(np.uint32(indptr[k]), np.uint32(indptr[k + 1])):
            total -= values[q] * work[np.uint32(rows[q])]
        work[k] = out[np.uint32(order[k])] = total


class Factor:
    """Storage for the factors of successive matrices. A held variable has an infinite pivot."""

    def __init__(self, pattern: FactorPattern, jacobian: SparseMatrix) -> None:
        self.pattern = pattern
        n = len(pattern.order)
        self._entries = pattern.indptr, pattern.rows, np.empty(len(pattern.rows))
        self._pivots, self._work = np.empty(n), np.zeros(n)
        self._lists = np.empty((3, n), np.int32)
        self._by_column = np.argsort(jacobian.indices, kind="stable").astype(np.int32)
        counts = np.bincount(jacobian.indices + 1, minlength=n + 1)
        self._columns = np.cumsum(counts).astype(np.int32), jacobian.rows[self._by_column]

    def factorize(
        self,
        hessian: SparseMatrix,
        jacobian: SparseMatrix,
        diagonal: Vector,
        weights: Vector,
        free: Mask,
        negatives_allowed: int,
    ) -> int:
        """Return the count of negative pivots, or NONE on breakdown."""
        transpose = *self._columns, jacobian.data[self._by_column]
        self._lists.fill(NONE)
        return _factorize(
            *(entries(hessian), entries(jacobian), transpose, self._entries),
            *(diagonal, weights, free),
            *(self.pattern.order, self.pattern.position),
            self._pivots,
            self._work,
            self._lists,
            negatives_allowed,
        )

    def solve(self, rhs: Vector, out: Vector) -> Vector:
        _substitute(self._entries, self._pivots, self.pattern.order, rhs, self._work, out)
        return out
