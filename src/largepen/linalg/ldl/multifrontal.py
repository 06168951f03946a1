"""Multifrontal LDL^T with threshold pivoting and delayed pivots, after Duff and Reid."""

from typing import Any

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.augmented import SolverUnfit
from largepen.linalg.ldl.factorization import SINGULAR, require_memory
from largepen.linalg.ldl.front import Blas, eliminate
from largepen.linalg.ldl.ordering import NONE
from largepen.linalg.ldl.planning import dissected_if_better, paired_analysis
from largepen.linalg.ldl.pointers import Pointer, at, blas_addresses, routine
from largepen.linalg.ldl.symbolic import Analysis, Fronts
from largepen.linalg.threads import kernel, reducing_kernel

# The limit on the entries of L, and how many delayed pivots a front takes beyond its own size.
# Each level takes over when the one before it proves inaccurate.
CAUTION = ((1e6, 16), (1e4, 64), (1e2, 256))
CAUTIOUS_FACTORIZATIONS = 10  # after which the cheaper level is given another try
# Pairing is tried, once, when delays raise the flops by the first factor, and above the second for
# each entry of the matrix. It is kept if it needs under the third share of the flops so reached.
DELAY_OVERHEAD, PAIRING_FLOPS, PAIRING_GAIN = 2.0, 1000.0, 0.75
OUT_OF_SPACE, OVER_BUDGET = -2, -3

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
    spare_delays: int,
    budget: float,
    blas: Blas,
    blocks: Blocks,
    all_rows: Indices,
    factor: Vector,
    inverse: Vector,
    stack: Vector,
    work: Indices,
) -> int:
    """Return the number of negative pivots, SINGULAR, OUT_OF_SPACE or OVER_BUDGET (in flops).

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
            or stack_used + size * (size + 2) > len(stack)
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
            may_delay = room + spare_delays - blocks[plan.parent].delayed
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
        budget -= pivots * (float(size) * (size - pivots) + pivots * pivots / 3)
        if budget < 0.0:
            return OVER_BUDGET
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
        self._matrix = matrix = analysis.matrix
        self._caution = self._since_change = 0
        self._inverse, self._local = np.empty(2 * matrix.order), np.empty(matrix.order)
        self._work = np.empty(2 * matrix.order, np.int32)
        self._adopt(dissected_if_better(analysis))
        sizes = self._tree[0]["size"].astype(float)
        planned = float((sizes**3 - (sizes - self._tree[0]["pivots"]) ** 3).sum() / 3)
        self._budget = max(DELAY_OVERHEAD * planned, PAIRING_FLOPS * len(matrix.values))

    def factorize(self, values: Vector) -> int:
        self._since_change += 1
        if self._caution and self._since_change > CAUTIOUS_FACTORIZATIONS:
            self._caution, self._since_change = self._caution - 1, 0
        while True:
            inputs: tuple = (
                *self._tree,
                values,
                *CAUTION[self._caution],
                self._budget,
                blas_addresses(),
            )
            space = self._blocks, self._rows, self._factor, self._inverse, self._stack, self._work
            outcome = _factorize(*(inputs + space))
            if outcome == OUT_OF_SPACE:
                self._allocate(2 * len(self._rows), 2 * len(self._factor))
            elif outcome == OVER_BUDGET:
                paired = paired_analysis(self._matrix)
                if paired.fill.flops < PAIRING_GAIN * self._budget:
                    self._adopt(paired)
                self._budget = np.inf
            else:
                return outcome

    def solve(self, rhs: Vector) -> Vector:
        x = rhs.copy()
        _solve(self._blocks, self._rows, self._factor, self._inverse, self._local, x)
        return x

    def tighten(self) -> bool:
        self._since_change = 0
        if self._caution == len(CAUTION) - 1:
            return False
        self._caution += 1
        return True

    def _adopt(self, analysis: Analysis) -> None:
        self._tree = analysis.tree
        fronts = self._tree[0]
        self._blocks = np.zeros(len(fronts), _BLOCK)
        sizes = fronts["size"].astype(np.int64)
        entries = int((sizes * fronts["pivots"]).sum() + (sizes.max() + CAUTION[0][1]) ** 2)
        # With room for delays: pages that are never written take no memory.
        self._allocate(4 * int(sizes.sum()), 2 * entries)

    def _allocate(self, rows: int, entries: int) -> None:
        require_memory(8 * entries)
        try:
            self._rows = np.empty(rows, np.int32)
            self._factor, self._stack = np.empty(entries), np.empty(entries)
        except MemoryError as error:
            raise SolverUnfit(f"no memory for the factorisation: {error}") from error
