"""A Jacobian of known pattern, from a few differences (Curtis, Powell and Reid's grouping)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Indices, Vector
from largepen.linalg.threads import kernel
from largepen.problem import differences


@kernel
def _group_columns(
    starts: Indices, rows: Indices, row_starts: Indices, columns: Indices
) -> Indices:
    """Put each column in the first group that has none of its rows yet."""
    n = len(starts) - 1
    groups, barred_for = np.zeros(n, np.int32), np.full(n, -1, np.int32)
    for j in range(n):
        for p in range(starts[j], starts[j + 1]):
            for q in range(row_starts[rows[p]], row_starts[rows[p] + 1]):
                if columns[q] < j:
                    barred_for[groups[columns[q]]] = j
        while barred_for[groups[j]] == j:
            groups[j] += 1
    return groups


class GroupedDifferences:
    """Differences that move at once all the variables that share no row."""

    def __init__(self, pattern: Any) -> None:
        by_row = scipy.sparse.csr_array(pattern != 0)
        by_column = by_row.tocsc()
        self._shape, (self._rows, self._columns) = by_row.shape, by_row.nonzero()
        arrays = by_column.indptr, by_column.indices, by_row.indptr, by_row.indices
        self._groups = _group_columns(*(array.astype(np.int32) for array in arrays))

    def jacobian(
        self, function: Callable[[Vector], Vector], x: Vector, lower: Vector, upper: Vector
    ) -> scipy.sparse.csr_array:
        """The Jacobian at x, from two values for each group. Every step stays in the bounds."""
        if not len(self._rows):
            return scipy.sparse.csr_array(self._shape)
        above, below = upper - x, x - lower
        room = np.maximum(above, below) / (2 * differences.SECOND_ORDER_STEP)
        direction = np.where(above >= below, 1, -1) * np.minimum(np.maximum(1, np.abs(x)), room)

        def along(steps: Vector) -> Vector:
            return function(np.clip(x + direction * steps[self._groups], lower, upper))

        origin = np.zeros(self._groups.max() + 1)
        sums = differences.jacobian(along, origin, (origin, origin + np.inf))
        lengths = np.where(direction == 0, np.inf, direction)[self._columns]
        entries = sums[self._rows, self._groups[self._columns]] / lengths
        return scipy.sparse.csr_array((entries, (self._rows, self._columns)), self._shape)
