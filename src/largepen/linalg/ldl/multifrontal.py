"""Multifrontal LDL^T with threshold pivoting and delayed pivots, after Duff and Reid."""

from typing import Any

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.ldl.factorization import SINGULAR, require_memory
from largepen.linalg.ldl.front import PANEL, Blas, eliminate
from largepen.linalg.ldl.ordering import NONE
from largepen.linalg.ldl.pointers import Pointer, at, blas_addresses, routine
from largepen.linalg.ldl.symbolic import Analysis, Fronts
from largepen.linalg.threads import kernel, reducing_kernel

GROWTH_LIMITS = (1e6, 1e4, 1e2)  # on the entries of L: each is tried if the last proves inaccurate
SPARE_DELAYS = 48  # a front takes this many delayed pivots beyond its own size
OUT_OF_SPACE = -2

Blocks = Any  # an array of _BLOCK: each front as it turned out
_BLOCK = np.dtype(
    [(name, np.int32) for name in ("size", "pivots", "delayed")] + [("rows", np.int64)], align=True
)


@routine
def _extend_add(front: Pointer, size: int, update: Pointer, places: Pointer, count: int) -> None:
    """Add a packed lower triangle at the increasing rows and columns `places`."""
    for j in range(count):
        column = at(front, places[j] * size)
        for i in range(j, count):
            column[places[i]] += update[i]
        update = at(update, count - j - 1)


@kernel
def _factorize(
    fronts: Fronts,
    planned_rows: Indices,
    entry_starts: Indices,
    entry_rows: Indices,
    entry_sources: Indices,
    values: Vector,
    max_growth: float,
    blas: Blas,
    blocks: Blocks,
    all_rows: Indices,
    factor: Vector,
    inverse: Vector,
    stack: Vector,
    work: Indices,
) -> int:
    """Return the number of negative pivots, SINGULAR or OUT_OF_SPACE.

    Each front is built at the end of `factor`, so that its columns of L are already in place.
    """
    place, places = at(work, 0), at(work, len(work) // 2)
    starts, entry_row, source = at(entry_starts, 0), at(entry_rows, 0), at(entry_sources, 0)
    value = at(values, 0)
    rows_used = factor_used = stack_used = done = negatives = 0
    for s in range(len(fronts)):
        blocks[s].delayed = 0
    for s in range(len(fronts)):
        plan, block = fronts[s], blocks[s]
        size, summed = plan.size + block.delayed, plan.pivots + block.delayed
        if (
            rows_used + size > len(all_rows)
            or factor_used + size * size > len(factor)
            or stack_used + size * (size // 2 + PANEL + 3) > len(stack)
        ):
            return OUT_OF_SPACE
        rows, front = at(all_rows, rows_used), at(factor, factor_used)

        # Assemble: delayed rows come first, so that every child's rows stay in increasing order.
        for i in range(size * size):
            front[i] = 0.0
        planned = at(planned_rows, plan.start - block.delayed)
        for i in range(block.delayed, size):
            rows[i], place[planned[i]] = planned[i], i
        for j in range(plan.pivots):
            column = at(front, (block.delayed + j) * size)
            for q in range(starts[j], starts[j + 1]):
                column[place[entry_row[q]]] = value[source[q]]
        starts = at(starts, plan.pivots)
        child, arrived = plan.child, 0
        while child != NONE:
            below = blocks[child]
            count, passed = below.size - below.pivots, at(all_rows, below.rows + below.pivots)
            for i in range(fronts[child].pivots + below.delayed - below.pivots):
                rows[arrived], place[passed[i]] = passed[i], arrived
                arrived += 1
            for i in range(count):
                places[i] = place[passed[i]]
            stack_used -= count * (count + 1) // 2
            _extend_add(front, size, at(stack, stack_used), places, count)
            child = fronts[child].sibling

        may_delay = room = 0
        if plan.parent != NONE:
            room = fronts[plan.parent].size
            may_delay = room + SPARE_DELAYS - blocks[plan.parent].delayed
        update = at(stack, stack_used)
        pivots, found = eliminate(
            front, size, summed, rows, max_growth, may_delay, at(inverse, 2 * done), update, blas
        )
        negatives += found
        # Each constraint row that no front has touched will add one more.
        if negatives > plan.most_negatives:
            return len(work)
        # Rows that overstay form a zero block, which has too few other rows to pair with.
        if summed - pivots > may_delay + room:
            return SINGULAR
        if plan.parent != NONE:
            blocks[plan.parent].delayed += summed - pivots

        for j in range(pivots, size):
            column = at(front, j * size + j)
            for i in range(size - j):
                update[i] = column[i]
            update = at(update, size - j)
            stack_used += size - j
        block.size, block.pivots, block.rows = size, pivots, rows_used
        rows_used += size
        factor_used += size * pivots
        done += pivots
    return negatives


@reducing_kernel
def _solve(
    blocks: Blocks, all_rows: Indices, factor: Vector, inverse: Vector, work: Vector, rhs: Vector
) -> None:
    """Overwrite `rhs` with the solution."""
    x, local, column, d = at(rhs, 0), at(work, 0), at(factor, 0), at(inverse, 0)
    for s in range(len(blocks)):
        size, pivots, rows = blocks[s].size, blocks[s].pivots, at(all_rows, blocks[s].rows)
        for i in range(size):
            local[i] = x[rows[i]]
        for j in range(pivots):
            known = local[j]
            for i in range(j + 1, size):
                local[i] -= known * column[i]
            column = at(column, size)
        carried = 0.0
        for j in range(pivots):
            following = local[j + 1] if j + 1 < pivots else 0.0
            x[rows[j]] = carried + d[0] * local[j] + d[1] * following
            carried, d = d[1] * local[j], at(d, 2)
        for i in range(pivots, size):
            x[rows[i]] = local[i]
    for s in range(len(blocks) - 1, -1, -1):
        size, pivots, rows = blocks[s].size, blocks[s].pivots, at(all_rows, blocks[s].rows)
        for i in range(size):
            local[i] = x[rows[i]]
        for j in range(pivots - 1, -1, -1):
            column, total = at(column, -size), 0.0
            for i in range(j + 1, size):
                total += column[i] * local[i]
            local[j] -= total
            x[rows[j]] = local[j]


class Multifrontal:
    """The `Factorization` for sparse matrices."""

    def __init__(self, analysis: Analysis) -> None:
        self._tree: tuple = analysis.tree
        fronts, n = self._tree[0], analysis.matrix.order
        self._limits = list(GROWTH_LIMITS)
        self._blocks = np.zeros(len(fronts), _BLOCK)
        self._inverse, self._local = np.empty(2 * n), np.empty(n)
        self._work = np.empty(2 * n, np.int32)
        sizes = fronts["size"].astype(np.int64)
        widest = int(sizes.max()) + SPARE_DELAYS
        # Generous, since pages that are never written take no memory.
        self._allocate(
            4 * int(sizes.sum()), 3 * (int((sizes * fronts["pivots"]).sum()) + widest**2)
        )

    def _allocate(self, rows: int, entries: int) -> None:
        self._rows = np.empty(rows, np.int32)
        self._factor, self._stack = np.empty(entries), np.empty(entries)

    def factorize(self, values: Vector) -> int:
        while True:
            inputs: tuple = *self._tree, values, self._limits[0], blas_addresses()
            space = self._blocks, self._rows, self._factor, self._inverse, self._stack, self._work
            negatives = _factorize(*(inputs + space))
            if negatives != OUT_OF_SPACE:
                return negatives
            rows, entries = 2 * len(self._rows), 2 * len(self._factor)
            require_memory(8 * entries)
            self._allocate(rows, entries)

    def solve(self, rhs: Vector) -> Vector:
        x = rhs.copy()
        _solve(self._blocks, self._rows, self._factor, self._inverse, self._local, x)
        return x

    def tighten(self) -> bool:
        if len(self._limits) == 1:
            return False
        del self._limits[0]
        return True
