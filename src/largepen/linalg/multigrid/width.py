"""A quick measure of how wide the graph of the constraints is, which tells a chain from a grid."""

import numpy as np

from largepen.arrays import Indices, Mask
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid.split import LONGEST_STENCIL
from largepen.linalg.threads import kernel


def front_width(jacobian: SparseMatrix, rows: Mask) -> float:
    """The size of the front that a typical row is on, in a breadth-first search of those rows.

    Rows are neighbours if they share a variable, so on a grid this exceeds `Split.width`.
    """
    columns = jacobian.to_scipy().astype(bool).tocsc()
    starts, members = (np.asarray(a, np.int32) for a in (columns.indptr, columns.indices))
    waiting = rows & (np.diff(jacobian.indptr) <= LONGEST_STENCIL)
    unseen = np.diff(columns.indptr) <= LONGEST_STENCIL
    queue = np.empty(np.count_nonzero(waiting), np.int32)
    squares = _search(jacobian.indptr, jacobian.indices, starts, members, waiting, unseen, queue)
    return squares / max(len(queue), 1)


@kernel
def _search(
    row_starts: Indices, columns: Indices, column_starts: Indices, rows: Indices, waiting: Mask,
    unseen: Mask, queue: Indices,
) -> float:  # fmt: skip
    """The sum of the squares of the fronts' sizes. Clears `waiting` and `unseen` as it goes."""
    squares, done, found = 0.0, 0, 0
    for first in range(len(waiting)):
        if waiting[first]:
            queue[found], waiting[first] = first, False
            found += 1
        while done < found:
            front, done = queue[done:found], found
            squares += len(front) ** 2
            for i in front:
                for j in columns[row_starts[i] : row_starts[i + 1]]:
                    if unseen[j]:
                        unseen[j] = False
                        for other in rows[column_starts[j] : column_starts[j + 1]]:
                            if waiting[other]:
                                queue[found], waiting[other] = other, False
                                found += 1
    return squares
