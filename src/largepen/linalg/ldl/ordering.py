"""Approximate minimum degree ordering, after Amestoy, Davis and Duff.

Elimination is simulated on the quotient graph: an eliminated node becomes an *element* that lists
the *variables* of its clique, and a variable lists its elements first, then its other neighbours.
"""

from typing import Any

import numpy as np

from largepen.arrays import Indices
from largepen.linalg.ldl.pointers import Pointer, at, routine, word
from largepen.linalg.threads import kernel

NONE = -1
DENSE_FACTOR = 10.0  # a node with this many times sqrt(order) neighbours is simply put last

Nodes = Any  # an array of _NODE
_NODE = np.dtype(
    [("start", np.int64)]  # of its list in the pool
    + [
        (name, np.int32)
        for name in (
            "length",  # of its list; 0 once an element is absorbed
            "elements",  # how many of the list are elements
            "weight",  # indistinguishable variables it stands for; 0 if not a live variable
            "degree",  # a variable's approximate degree; the weight of an element's variables
            "visit",  # the latest pivot that reached it
            "outside",  # element: its weight outside the pivot's clique; variable: its hash
            "twin",  # the latest variable whose list was marked for comparison
            "next",  # in its degree list, or its hash bucket
            "previous",
            "follower",  # a circular list of the variables it stands for
        )
    ],
    align=True,
)


@routine
def _link(nodes: Nodes, heads: Pointer, i: int) -> None:
    node = nodes[i]
    node.next, node.previous = heads[node.degree], NONE
    if node.next != NONE:
        nodes[node.next].previous = i
    heads[node.degree] = i


@routine
def _gather_clique(nodes: Nodes, pool: Pointer, heads: Pointer, pivot: int, free: int) -> int:
    """Write the pivot's variables at `free`, absorb its elements, and return how many."""
    own = nodes[pivot]
    count = 0
    for k in range(own.elements + 1):
        # Each of its elements in turn, then its own list, where elements have no weight.
        source = nodes[pool[own.start + k]] if k < own.elements else nodes[pivot]
        for q in range(source.start, source.start + source.length):
            node = nodes[pool[q]]
            if node.weight > 0 and node.visit != pivot:
                node.visit = pivot
                pool[free + count] = pool[q]
                count += 1
                if node.next != NONE:
                    nodes[node.next].previous = node.previous
                if node.previous != NONE:
                    nodes[node.previous].next = node.next
                else:
                    heads[node.degree] = node.next
        source.length = 0
    return count


@routine
def _update_lists(nodes: Nodes, pool: Pointer, clique: Pointer, count: int, pivot: int) -> None:
    """Prune the clique's lists, add the new element, and bound each degree outside the clique."""
    for k in range(count):
        node = nodes[clique[k]]
        for q in range(node.start, node.start + node.elements):
            element = nodes[pool[q]]
            if element.visit != pivot:
                element.visit, element.outside = pivot, element.degree
            element.outside -= node.weight
    for k in range(count):
        node = nodes[clique[k]]
        end, degree, total = node.start, 0, 0
        for q in range(node.start, node.start + node.elements):
            element = nodes[pool[q]]
            if element.length > 0 and element.outside > 0:
                degree += element.outside
                total += pool[q]
                pool[end] = pool[q]
                end += 1
            else:
                element.length = 0
        first_variable = end
        for q in range(node.start + node.elements, node.start + node.length):
            other = nodes[pool[q]]
            if other.weight > 0 and other.visit != pivot:
                degree += other.weight
                total += pool[q]
                pool[end] = pool[q]
                end += 1
        # There is room: the pivot, or an element that it absorbed, has just left the list.
        pool[end] = pool[first_variable]
        pool[first_variable] = pivot
        node.elements, node.length = first_variable + 1 - node.start, end + 1 - node.start
        node.outside = total % count
        if degree < node.degree:
            node.degree = degree


@routine
def _merge_twins(
    nodes: Nodes, pool: Pointer, clique: Pointer, count: int, buckets: Pointer
) -> None:
    """Let one variable stand for all those of the clique that have the same list."""
    for k in range(count):
        buckets[k] = NONE
    for k in range(count):
        i = clique[k]
        node = nodes[i]
        j = buckets[node.outside]
        if j != NONE:
            for q in range(node.start, node.start + node.length):
                nodes[pool[q]].twin = NONE - 1 - i
        while j != NONE and node.weight > 0:
            other = nodes[j]
            q, end = other.start, other.start + other.length
            while q < end and nodes[pool[q]].twin == NONE - 1 - i:
                q += 1
            if q == end and other.length == node.length:
                other.weight += node.weight
                node.weight = 0
                other.follower, node.follower = node.follower, other.follower
            j = other.next
        if buckets[node.outside] != NONE:
            for q in range(node.start, node.start + node.length):
                nodes[pool[q]].twin = NONE
        if node.weight > 0:
            node.next = buckets[node.outside]
            buckets[node.outside] = i


@routine
def _emit(nodes: Nodes, i: int, order: Pointer, done: int) -> int:
    """Append a variable and its followers to the order."""
    for _ in range(nodes[i].weight):
        order[done] = i
        done += 1
        nodes[i].weight = 0
        i = nodes[i].follower
    return done


@kernel
def _eliminate(
    indptr: Indices, dense: int, nodes: Nodes, lists: Indices, scratch: Indices, result: Indices
) -> bool:
    """Order the graph whose adjacency lists begin `lists`; False if that array is too short."""
    n = len(result)
    pool, order, heads, buckets = at(lists, 0), at(result, 0), at(scratch, 0), at(scratch, n + 1)
    sparse = n
    for i in range(n - 1, -1, -1):
        node = nodes[i]
        node.start, node.length = indptr[i], indptr[i + 1] - indptr[i]
        node.degree, node.follower, node.visit, node.twin = node.length, i, NONE, NONE
        if node.length > dense:
            sparse -= 1
            order[sparse] = i
        else:
            node.weight = 1
            _link(nodes, heads, i)
    free, done, least = word(indptr[n]), word(0), 0
    while done < sparse:
        if free + n > len(lists):
            return False
        while heads[least] == NONE:
            least += 1
        pivot = word(heads[least])
        own = nodes[pivot]
        heads[least] = own.next
        if own.next != NONE:
            nodes[own.next].previous = NONE
        done = _emit(nodes, pivot, order, done)
        clique, count = at(pool, free), _gather_clique(nodes, pool, heads, pivot, free)
        _update_lists(nodes, pool, clique, count, pivot)
        _merge_twins(nodes, pool, clique, count, buckets)
        own.start, own.degree = free, 0
        for k in range(count):
            node = nodes[clique[k]]
            if node.length == 1:  # no neighbour outside the clique, so it causes no fill
                done = _emit(nodes, word(clique[k]), order, done)
            if node.weight > 0:
                own.degree += node.weight
                clique[own.length] = clique[k]
                own.length += 1
        free += own.length
        for k in range(own.length):
            node = nodes[clique[k]]
            node.degree = min(node.degree + own.degree, sparse - done) - node.weight
            least = min(least, node.degree)
            _link(nodes, heads, word(clique[k]))
    return True


def minimum_degree(indptr: Indices, neighbours: Indices) -> Indices:
    """The nodes of a graph without loops, in an order of elimination that keeps fill low."""
    n = len(indptr) - 1
    order = np.empty(n, np.int32)
    room = 3 * len(neighbours) + 2 * n
    while True:
        lists = np.empty(room, np.int32)
        lists[: len(neighbours)] = neighbours
        scratch = np.full(2 * n + 1, NONE, np.int32)
        dense = int(DENSE_FACTOR * n**0.5)
        if _eliminate(indptr, dense, np.zeros(n, _NODE), lists, scratch, order):
            return order
        room *= 4
