"""Give rows of a Jacobian the columns that belong on their diagonal."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from largepen.arrays import Mask, Vector

Positions = NDArray[np.intp]
Pairs = tuple[Positions, Positions]

MATCHING_ROUNDS = 4
WEAKEST_DIAGONAL = 0.3  # relative to the largest entry of its row
SMALLEST_SHARE = 0.03  # of its row: a flatter row is a mean, and has no diagonal
BALANCING_SWEEPS = 20
SHORT_STENCIL = 7
NEGLIGIBLE = 1e-12  # beside its row: what is left of a zero after assembly


def match(matrix: csr_array, columns: Mask) -> Pairs:
    """Let each row take the column of its largest entry, or its next best if that is taken.

    A column goes to the row that it dominates most, and whose length is most like its own.
    """
    free, lengths = columns.copy(), np.diff(matrix.indptr)
    column_lengths = np.bincount(matrix.indices, minlength=len(free))
    column_of, waiting = np.full(len(lengths), -1), np.flatnonzero(lengths)
    sizes, least = abs(matrix[waiting]), None
    for _ in range(MATCHING_ROUNDS):
        if not len(waiting):
            break
        sizes.data *= free[sizes.indices]
        choice, largest, total = _leaders(sizes)
        least = WEAKEST_DIAGONAL * largest if least is None else least
        bidders = np.flatnonzero((largest > least) & (largest > SMALLEST_SHARE * total))
        share = largest[bidders] / total[bidders]
        ratio = lengths[waiting[bidders]] / column_lengths[choice[bidders]]
        claim = np.where(share == 1, 1.0, share * np.minimum(ratio, 1 / ratio))
        won = best_of_each(choice[bidders], claim)
        column_of[waiting[bidders[won]]] = taken = choice[bidders[won]]
        free[taken] = False
        outbid = np.delete(bidders, won)
        waiting, sizes, least = waiting[outbid], sizes[outbid], least[outbid]
    rows = np.flatnonzero(column_of >= 0)
    return rows, column_of[rows]


def balanced(matrix: csr_array, columns: Mask) -> csr_array:
    """The matrix with its columns scaled by Sinkhorn's method, which forgets their units.

    Rows and columns get equal sums, so that a diagonal stands out. Short ones get less, or the few
    entries of a pressure in a corner would stand out too.
    """
    sizes, scale = abs(matrix), 1.0 * columns
    counted = diags_array(reciprocal(sizes @ scale)) @ sizes > NEGLIGIBLE
    in_row, in_column = (
        np.minimum(count, SHORT_STENCIL)
        for count in (counted @ scale, columns * counted.sum(axis=0))
    )
    for _ in range(BALANCING_SWEEPS):
        scale = in_column * reciprocal(sizes.T @ (in_row * reciprocal(sizes @ scale)))
    return csr_array(matrix @ diags_array(scale))


def best_of_each(labels: Positions, scores: Vector) -> Positions:
    """Where each label has its highest score."""
    order = np.argsort(-scores, kind="stable")
    return order[np.unique(labels[order], return_index=True)[1]]


def _leaders(sizes: csr_array) -> tuple[Positions, Vector, Vector]:
    """Each row's column of the largest entry, that entry, and the sum of all."""
    starts = sizes.indptr[:-1]
    largest = np.maximum.reduceat(sizes.data, starts)
    leading = np.flatnonzero(sizes.data == largest.repeat(np.diff(sizes.indptr)))
    first = leading[np.searchsorted(leading, starts)]
    return sizes.indices[first], largest, np.add.reduceat(sizes.data, starts)


def reciprocal(values: Vector) -> Vector:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
