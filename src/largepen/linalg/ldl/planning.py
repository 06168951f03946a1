"""Orderings that cost more than minimum degree, and when they are worth it.

A constraint with a tiny E can be eliminated only with or after one of its variables. An order that
ignores this has its pivots delayed, which can multiply the work on a PDE constraint. Duff and
Pralet's remedy is to pair such rows with variables, and order each pair as one node.
"""

from functools import partial

import numpy as np
import scipy.sparse

from largepen.arrays import Indices
from largepen.linalg.ldl.assembly import Triangle
from largepen.linalg.ldl.libraries import nested_dissection
from largepen.linalg.ldl.ordering import minimum_degree
from largepen.linalg.ldl.symbolic import Analysis, Ordering

# Nested dissection takes as long as about this many flops, for each entry and for each row.
DISSECTION_FLOPS_PER_ENTRY, DISSECTION_FLOPS_PER_ROW = 1.2e4, 5e5
DISSECTION_PAYBACK = 3.0  # it is tried if it takes no longer than this many factorisations
TINY_DIAGONAL = 1e-4  # of the entry that would pair its row
MATCHING_ROUNDS = 4


def dissected_if_better(analysis: Analysis, dissect: Ordering = nested_dissection) -> Analysis:
    """`analysis`, or one by nested dissection if the fill is heavy and that lessens it."""
    matrix = analysis.matrix
    cost = DISSECTION_FLOPS_PER_ENTRY * len(matrix.values) + DISSECTION_FLOPS_PER_ROW * matrix.order
    if cost > DISSECTION_PAYBACK * analysis.fill.flops:
        return analysis
    return min(analysis, Analysis(matrix, dissect), key=lambda found: found.fill.flops)


def paired_analysis(matrix: Triangle) -> Analysis:
    """An analysis that keeps together the pairs which the current values suggest."""
    leader = _match(matrix)
    analysis = Analysis(matrix, partial(_order_pairs, minimum_degree, leader))
    return dissected_if_better(analysis, partial(_order_pairs, nested_dissection, leader))


def _match(matrix: Triangle) -> Indices:
    """Map each row with a tiny diagonal to its own variable, and other nodes to themselves."""
    rows, columns, sizes = matrix.rows, matrix.indices, np.abs(matrix.values)
    diagonal = sizes[matrix.indptr[1:] - 1]
    entries = np.flatnonzero((rows >= matrix.n) & (diagonal[rows] < TINY_DIAGONAL * sizes))
    entries = entries[np.argsort(-(sizes * matrix.weights[columns])[entries], kind="stable")]
    leader = np.arange(matrix.order, dtype=np.int32)
    taken = np.zeros(matrix.order, bool)
    for _ in range(MATCHING_ROUNDS):
        # Each row offers its largest entry, and each variable takes the largest offer.
        offers = entries[np.sort(np.unique(rows[entries], return_index=True)[1])]
        accepted = offers[np.unique(columns[offers], return_index=True)[1]]
        leader[rows[accepted]] = columns[accepted]
        taken[rows[accepted]] = taken[columns[accepted]] = True
        entries = entries[~(taken[rows[entries]] | taken[columns[entries]])]
    return leader


def _order_pairs(
    ordering: Ordering, leader: Indices, indptr: Indices, neighbours: Indices
) -> Indices:
    n = len(leader)
    first, second = np.repeat(leader, np.diff(indptr)), leader[neighbours]
    ends = first[first != second], second[first != second]
    graph = scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(n, n))
    rank = np.empty(n, np.int64)
    rank[ordering(graph.indptr.astype(np.int32), graph.indices.astype(np.int32))] = np.arange(n)
    # The row goes first, so that its variable is its parent in the elimination tree.
    return np.argsort(2 * rank[leader] + (leader == np.arange(n))).astype(np.int32)
