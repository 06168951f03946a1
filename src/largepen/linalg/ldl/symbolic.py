"""From a pattern to a tree of fronts: ordering, elimination tree, column counts, amalgamation."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.ldl.assembly import Triangle
from largepen.linalg.ldl.factorization import Fill
from largepen.linalg.ldl.ordering import NONE, minimum_degree
from largepen.linalg.ldl.pointers import at, routine, word
from largepen.linalg.threads import kernel

# A model of the time that a front takes, in nanoseconds. Only the ratios matter.
FRONT_COST = 80.0
UPDATE_ENTRY_COST = 0.75  # times the squared order of the block that it passes up
FACTOR_ENTRY_COST = 3.0
MULTIPLY_ADD_COST = 0.08

Ordering = Callable[[Indices, Indices], Indices]  # from a graph in CSR form
Fronts = Any  # an array of FRONT, children before parents
FRONT = np.dtype(
    [("start", np.int64)]  # of its rows in `Tree.rows`
    + [
        (name, np.int32)
        for name in (
            "pivots",  # its first rows, which are fully summed
            "size",
            "parent",
            "child",  # its last child
            "sibling",  # the child before this one
            "most_negatives",  # constraint rows in this front or an earlier one
        )
    ],
    align=True,
)


@kernel
def _adjacency(
    indptr: Indices, indices: Indices, cursor: Indices, neighbours: Indices, positions: Indices
) -> None:
    """List each off-diagonal entry under both its row and its column."""
    for row in range(len(cursor)):
        for k in range(indptr[row], indptr[row + 1] - 1):
            column = indices[k]
            neighbours[cursor[row]], positions[cursor[row]] = column, k
            neighbours[cursor[column]], positions[cursor[column]] = row, k
            cursor[row] += 1
            cursor[column] += 1


@kernel
def _elimination_tree(
    indptr: Indices, neighbours: Indices, order: Indices, ancestor: Indices, parent: Indices
) -> None:
    """Liu's algorithm. `ancestor` starts as NONE; the roots' parent is the extra node n."""
    n = len(order)
    for k in range(n):
        v = order[k]
        parent[v], ancestor[v] = n, v
        for q in range(indptr[v], indptr[v + 1]):
            u = neighbours[q]
            while ancestor[u] != NONE and u != v:
                above = ancestor[u]
                ancestor[u] = v
                if above == u:
                    parent[u] = v
                u = above


@kernel
def _postorder(
    order: Indices, parent: Indices, top: Indices, pivots: Indices, work: Indices, result: Indices
) -> None:
    """Reorder so that each subtree is contiguous, and so is each group with one `top`.

    On entry `top` may name any later member of a node's group. `work` is 2 (n + 1) zeros.
    """
    n = len(order)
    span, slot = at(work, 0), at(work, n + 1)
    for k in range(n):
        v = order[k]
        span[v] += 1
        span[parent[v] if top[v] == v else top[v]] += span[v]
    # From here, a placed node's `span` is where its next child's subtree ends.
    for k in range(n - 1, -1, -1):
        v = order[k]
        if top[v] == v:
            above = top[parent[v]]
            slot[v] = span[above]
            span[above] -= span[v]
            span[v] = slot[v] - pivots[v]
        top[v] = top[top[v]]
        slot[top[v]] -= 1
        result[slot[top[v]]] = v


@kernel
def _column_counts(
    indptr: Indices,
    neighbours: Indices,
    order: Indices,
    parent: Indices,
    work: Indices,
    counts: Indices,
) -> None:
    """Gilbert, Ng and Peyton's algorithm, given a postorder. `work` is 3 (n + 1) times NONE."""
    n = len(order)
    first, last_seen, ancestor = at(work, 0), at(work, n + 1), at(work, 2 * n + 2)
    for k in range(n):
        v = order[k]
        if first[v] == NONE:
            first[v] = k
            counts[v] += 1
        if first[parent[v]] == NONE:
            first[parent[v]] = first[v]
        for q in range(indptr[v], indptr[v + 1]):
            row = neighbours[q]
            if ancestor[row] != NONE:  # it comes before v
                continue
            if last_seen[row] < first[v]:  # v is a leaf of this row's subtree
                counts[v] += 1
                if last_seen[row] != NONE:
                    meeting = order[last_seen[row]]
                    while ancestor[meeting] != NONE:
                        above = ancestor[meeting]
                        if ancestor[above] != NONE:
                            ancestor[meeting] = ancestor[above]
                        meeting = ancestor[meeting]
                    counts[meeting] -= 1
            last_seen[row] = k
        ancestor[v] = parent[v]
        counts[parent[v]] += counts[v] - 1


@routine
def _merge_if_cheaper(
    a: int, b: int, rest: int, top: Indices, pivots: Indices, rests: Indices, zeros: Vector
) -> bool:
    """Join group a to the later group b, leaving `rest` rows below, if the zeros cost less."""
    added = float(pivots[a]) * (pivots[b] + rest - rests[a]) + float(pivots[b]) * (rest - rests[b])
    total = zeros[a] + zeros[b] + added
    cost = total * (FACTOR_ENTRY_COST + MULTIPLY_ADD_COST * (pivots[a] + pivots[b] + rest))
    if added > 0.0 and cost > FRONT_COST + UPDATE_ENTRY_COST * rests[a] * rests[a]:
        return False
    top[a], rests[b], zeros[b] = b, rest, total
    pivots[b] += pivots[a]
    return True


@kernel
def _amalgamate(
    order: Indices,
    parent: Indices,
    top: Indices,
    pivots: Indices,
    rests: Indices,
    zeros: Vector,
    work: Indices,
) -> None:
    """Group nodes into fronts. `work` is 3 (n + 1) times NONE."""
    n = len(order)
    child, sibling, widest = at(work, 0), at(work, n + 1), at(work, 2 * n + 2)
    for k in range(n):
        v = word(order[k])
        rest = word(rests[v])
        if widest[v] != NONE:
            _merge_if_cheaper(word(widest[v]), v, rest, top, pivots, rests, zeros)
        c, kept = word(child[v]), word(NONE)
        while c != NONE:
            if top[c] == c and not _merge_if_cheaper(c, v, rest, top, pivots, rests, zeros):
                # Siblings may join each other: the many columns under a few dense rows.
                union = min(rest + 1, rests[c] + rests[kept])
                if kept == NONE or not _merge_if_cheaper(c, kept, union, top, pivots, rests, zeros):
                    kept = c
            c = word(sibling[c])
        above = parent[v]
        sibling[v], child[above] = child[above], v
        if widest[above] == NONE or rest >= rests[widest[above]]:
            widest[above] = v


@kernel
def _list_rows(
    indptr: Indices,
    neighbours: Indices,
    order: Indices,
    front_of: Indices,
    n_variables: int,
    fronts: Fronts,
    rows: Indices,
) -> None:
    """Give each front its rows, in the order of elimination, and link it to its parent."""
    for k in range(len(order)):
        v = order[k]
        home = earliest = front_of[v]
        front = fronts[home]
        rows[front.start + front.size] = v
        front.size += 1
        for q in range(indptr[v], indptr[v + 1]):
            s = front_of[neighbours[q]]
            earliest = min(earliest, s)
            while s < home and rows[fronts[s].start + fronts[s].size - 1] != v:
                front = fronts[s]
                rows[front.start + front.size] = v
                front.size += 1
                s = front.parent
        if v >= n_variables:
            fronts[earliest].most_negatives += 1
    for s in range(len(fronts)):
        front = fronts[s]
        if s > 0:
            front.most_negatives += fronts[s - 1].most_negatives
        if front.parent != NONE:
            front.sibling, fronts[front.parent].child = fronts[front.parent].child, s


@kernel
def _list_entries(
    indptr: Indices,
    neighbours: Indices,
    positions: Indices,
    order: Indices,
    diagonal: Indices,
    starts: Indices,
    rows: Indices,
    sources: Indices,
) -> None:
    """The permuted lower triangle by columns. It spoils `diagonal`, the diagonal's positions."""
    size = 0
    for k in range(len(order)):
        v = order[k]
        rows[size], sources[size], diagonal[v] = v, diagonal[v], NONE
        size += 1
        for q in range(indptr[v], indptr[v + 1]):
            if diagonal[neighbours[q]] != NONE:
                rows[size], sources[size] = neighbours[q], positions[q]
                size += 1
        starts[k + 1] = size


def _filled(size: int, value: int = 0) -> Indices:
    return np.full(size, value, np.int32)


def _regrouped(order: Indices, parent: Indices, top: Indices, pivots: Indices) -> Indices:
    result = np.empty_like(order)
    _postorder(order, parent, top, pivots, _filled(2 * len(top)), result)
    return result


def factor_structure(
    indptr: Indices, neighbours: Indices, order: Indices
) -> tuple[Indices, Indices, Indices]:
    """A postorder with the fill of `order`; each node's parent, and its count of entries in L."""
    n = len(order)
    parent, counts = _filled(n), _filled(n + 1)
    _elimination_tree(indptr, neighbours, order, _filled(n, NONE), parent)
    order = _regrouped(order, parent, np.arange(n + 1, dtype=np.int32), _filled(n, 1))
    _column_counts(indptr, neighbours, order, parent, _filled(3 * n + 3, NONE), counts)
    return order, parent, counts


def factor_columns(
    indptr: Indices, neighbours: Indices, order: Indices, parent: Indices, counts: Indices
) -> tuple[Indices, Indices]:
    """The pattern of L below the diagonal, by columns, in the numbering of that postorder."""
    n = len(order)
    position, fronts = _filled(n + 1, NONE), np.zeros(n, FRONT)  # a front for each node
    position[order] = np.arange(n)
    ends = np.cumsum(counts[order], dtype=np.int64)
    fronts["start"][1:], fronts["parent"] = ends[:-1], position[parent[order]]
    rows = np.empty(ends[-1], np.int32)
    _list_rows(indptr, neighbours, order, position, n, fronts, rows)
    starts = np.append(0, ends - np.arange(1, n + 1)).astype(np.int32)
    return starts, position[np.delete(rows, fronts["start"])]


class Analysis:
    """The symbolic factorisation of a pattern. Only `fill` is computed at once."""

    def __init__(self, matrix: Triangle, ordering: Ordering = minimum_degree) -> None:
        self.matrix, n = matrix, matrix.order
        indptr = _filled(n + 1)
        degrees = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=n) - 2
        np.cumsum(degrees, out=indptr[1:])
        neighbours, self._positions = np.empty((2, indptr[n]), np.int32)
        _adjacency(matrix.indptr, matrix.indices, indptr[:n].copy(), neighbours, self._positions)
        self._graph = graph = indptr, neighbours

        self._order, self._parent, self._counts = factor_structure(*graph, ordering(*graph))
        self.fill = Fill.from_column_counts(self._counts[:n])

    @cached_property
    def tree(self) -> tuple[Fronts, Indices, Indices, Indices, Indices]:
        """The fronts, their rows, and the matrix by pivot: starts, rows, positions in `values`."""
        matrix, n = self.matrix, self.matrix.order
        top, pivots, rests = np.arange(n + 1, dtype=np.int32), _filled(n, 1), self._counts - 1
        work = _filled(3 * n + 3, NONE)
        _amalgamate(self._order, self._parent, top, pivots, rests, np.zeros(n), work)
        order = _regrouped(self._order, self._parent, top, pivots)

        tops = order[top[order] == order]
        front_of = _filled(n + 1, NONE)
        front_of[tops] = np.arange(len(tops))
        front_of = front_of[top]
        ends = np.cumsum(pivots[tops] + rests[tops], dtype=np.int64)
        fronts, rows = np.zeros(len(tops), FRONT), np.empty(ends[-1], np.int32)
        fronts["start"][1:], fronts["pivots"] = ends[:-1], pivots[tops]
        fronts["parent"], fronts["child"] = front_of[self._parent[tops]], NONE
        _list_rows(*self._graph, order, front_of, matrix.n, fronts, rows)

        entries = _filled(n + 1), np.empty_like(matrix.indices), np.empty_like(matrix.indices)
        _list_entries(*self._graph, self._positions, order, matrix.indptr[1:] - 1, *entries)
        return fronts, rows, *entries
