"""The compiled passes over the tree of fronts: the factorisation, and the two of a solve."""

from typing import Any

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.ldl.factorization import SINGULAR
from largepen.linalg.ldl.front import Blas, eliminate
from largepen.linalg.ldl.ordering import NONE
from largepen.linalg.ldl.pointers import Pointer, at, routine, word
from largepen.linalg.ldl.small_front import eliminate_small
from largepen.linalg.ldl.symbolic import Fronts
from largepen.linalg.threads import kernel, reducing_kernel

SMALL_FRONT = 18  # rows, before any delays
OUT_OF_SPACE, OVER_BUDGET, TOO_MANY_NEGATIVES = -2, -3, -4

Blocks = Any  # an array of BLOCK: each front as it turned out
BLOCK = np.dtype(
    [(name, np.int32) for name in ("size", "pivots", "delayed", "entries")]
    + [(name, np.int64) for name in ("rows", "factor", "update")],  # where each of these starts
    align=True,
)
DENSE = -1  # in place of the count of a small front's entries of L


@routine
def _extend_add(front: Pointer, size: int, update: Pointer, places: Pointer, count: int) -> None:
    """Add a packed lower triangle at the increasing rows and columns `places`."""
    for j in range(count):
        column = at(front, places[j] * size)
        for i in range(j, count):
            column[places[i]] += update[i]
        update = at(update, count - j - 1)


@kernel
def factorize_part(
    fronts: Fronts, planned_rows: Indices, entry_starts: Indices, entry_rows: Indices,
    entry_sources: Indices, first_pivots: Indices, values: Vector, max_growth: float,
    spare_delays: int, budget: float, blas: Blas, blocks: Blocks, all_rows: Indices, factor: Vector,
    inverse: Vector, stack: Vector, members: Indices, room: Indices, settled: int, work: Indices,
) -> int:  # fmt: skip
    """Factorise the fronts `members`; return their count of negative pivots, or why not.

    `room` has this part's ranges of `all_rows`, and of both `factor` and `stack`. `settled` counts
    the constraint rows that earlier parts eliminate. A large front is built at the end of `factor`,
    so that its columns of L are already in place, and a small one above the stack.
    """
    order = len(inverse) // 3
    place, waiting, places = at(work, 0), at(work, order), at(work, 2 * order)
    entry_row, source, value = at(entry_rows, 0), at(entry_sources, 0), at(values, 0)
    rows_used, factor_used, stack_used, negatives = room[0], room[2], room[2], 0
    for s in range(len(fronts)):
        waiting[s] = 0  # the rows that this part has delayed to each front
    for s in members:
        plan, block = fronts[s], blocks[s]
        child, delayed = plan.child, 0
        while child != NONE:
            delayed += fronts[child].pivots + blocks[child].delayed - blocks[child].pivots
            child = fronts[child].sibling
        size, summed, small = plan.size + delayed, plan.pivots + delayed, plan.size <= SMALL_FRONT
        if (
            rows_used + size + small * summed * (size + 2) > room[1]
            or max(factor_used, stack_used + small * size * size) + size * (size + 4) > room[3]
        ):
            return OUT_OF_SPACE
        rows = at(all_rows, rows_used)
        front = at(stack, stack_used + size * (size + 2)) if small else at(factor, factor_used)

        # Assemble: delayed rows come first, so that every child's rows stay in increasing order.
        for i in range(size * size):
            front[i] = 0.0
        planned, starts = at(planned_rows, plan.start - delayed), at(entry_starts, first_pivots[s])
        for i in range(delayed, size):
            rows[i], place[planned[i]] = planned[i], i
        for j in range(plan.pivots):
            column = at(front, (delayed + j) * size)
            for q in range(starts[j], starts[j + 1]):
                column[place[entry_row[q]]] = value[source[q]]
        child, arrived = plan.child, 0
        while child != NONE:
            below = blocks[child]
            count, passed = below.size - below.pivots, at(all_rows, below.rows + below.pivots)
            for i in range(fronts[child].pivots + below.delayed - below.pivots):
                rows[arrived], place[passed[i]] = passed[i], arrived
                arrived += 1
            for i in range(count):
                places[i] = place[passed[i]]
            _extend_add(front, size, at(stack, below.update), places, count)
            if room[2] <= below.update < stack_used:
                stack_used = below.update
            child = fronts[child].sibling

        may_delay = spare = 0
        if plan.parent != NONE:
            spare = fronts[plan.parent].size
            may_delay = spare + spare_delays - waiting[plan.parent]
        update, entries = at(stack, stack_used), word(DENSE)
        if small:
            pivots, found, entries = eliminate_small(
                front, size, summed, rows, max_growth, may_delay, at(inverse, 0), update, places,
                at(rows, size), at(factor, factor_used),
            )  # fmt: skip
        else:
            pivots, found = eliminate(
                front, size, summed, rows, max_growth, may_delay, at(inverse, 0), update, blas
            )
        negatives += found
        # Each constraint row that no front has touched will add one more.
        if settled + negatives > plan.most_negatives:
            return TOO_MANY_NEGATIVES
        # Rows that overstay form a zero block, which has too few other rows to pair with.
        if summed - pivots > may_delay + spare:
            return SINGULAR
        budget -= pivots * (float(size) * (size - pivots) + pivots * pivots / 3)
        if budget < 0.0:
            return OVER_BUDGET
        if plan.parent != NONE:
            waiting[plan.parent] += summed - pivots

        block.size, block.pivots, block.delayed, block.entries = size, pivots, delayed, entries
        block.rows, block.factor, block.update = rows_used, factor_used, stack_used
        for j in range(size - 1, pivots - 1 if small else size, -1):
            rows[j] = rows[places[j]]  # no row that is left has moved up, so none is overwritten
        for j in range(pivots, size):
            if small:
                column = at(front, places[j] * size)
                for i in range(j, size):
                    update[i - j] = column[places[i]]
            else:
                column = at(front, j * size + j)
                for i in range(size - j):
                    update[i] = column[i]
            update = at(update, size - j)
            stack_used += size - j
        rows_used += size + small * (2 * pivots + entries)
        factor_used += entries if small else size * pivots
    return negatives


@reducing_kernel
def solve(
    blocks: Blocks, all_rows: Indices, factor: Vector, inverse: Vector, work: Vector,
    marks: Indices, rhs: Vector, solution: Vector,
) -> None:  # fmt: skip
    """Sweep up the tree with L, apply D^-1, and sweep down with L^T."""
    x, local = at(work, 0), at(work, len(rhs))
    for i in range(len(rhs)):
        x[i] = rhs[i]
    for s in range(len(blocks)):
        block = blocks[s]
        size, rows, column = block.size, at(all_rows, block.rows), at(factor, block.factor)
        if block.entries != DENSE:
            rows = at(rows, size)
            for _ in range(block.pivots):
                known, count = x[rows[0]], rows[1]
                for i in range(count):
                    x[rows[2 + i]] -= known * column[i]
                rows, column = at(rows, count + 2), at(column, count)
            continue
        for i in range(size):
            local[i] = x[rows[i]]
        for j in range(block.pivots):
            known = local[j]
            for i in range(j + 1, size):
                local[i] -= known * column[i]
            column = at(column, size)
        for i in range(size):
            x[rows[i]] = local[i]
    for i in range(len(rhs)):
        solution[i] = inverse[3 * i] * x[i] + inverse[3 * i + 1] * x[word(inverse[3 * i + 2])]
    x, mark = at(solution, 0), at(marks, 0)
    for s in range(len(blocks) - 1, -1, -1):
        block = blocks[s]
        size, rows = block.size, at(all_rows, block.rows)
        if block.entries != DENSE:
            mark[0], column = size, at(factor, block.factor + block.entries)
            for j in range(1, block.pivots):
                mark[j] = mark[j - 1] + 2 + rows[mark[j - 1] + 1]
            for j in range(block.pivots - 1, -1, -1):
                own = at(rows, mark[j])
                column, total = at(column, -own[1]), 0.0
                i = own[1]
                while i:  # unlike a for loop this is not vectorised, which would slow it
                    i -= 1
                    total += column[i] * x[own[2 + i]]
                x[own[0]] -= total
            continue
        column = at(factor, block.factor + word(size) * block.pivots)
        for i in range(size):
            local[i] = x[rows[i]]
        for j in range(block.pivots - 1, -1, -1):
            column, total = at(column, -size), 0.0
            for i in range(j + 1, size):
                total += column[i] * local[i]
            local[j] -= total
            x[rows[j]] = local[j]
