"""Tell a flow's continuity rows and pressures from its momentum rows and velocities.

The divergence is the transpose of the gradient, so a continuity row mirrors its pressure's column.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from largepen.arrays import Mask, Vector
from largepen.linalg.multigrid.pairing import Pairs, Positions, best_of_each, reciprocal

MIRRORED = 0.85  # a cosine between a row and a column that leaves no doubt
PARALLEL = 0.5  # and the least that will do


def with_pressures(
    matrix: csr_array, pairs: Pairs, rows: Mask, columns: Mask
) -> tuple[Pairs, Pairs]:
    """The velocities' pairs, and those of the pressures, of which there may be none.

    On a boundary a continuity row may have won a velocity, or a momentum row a pressure. Both are
    put right.
    """
    pairs = _displace_unlike_rows(matrix, pairs, rows)
    return pairs, _mirrors(matrix, pairs, _without(rows, pairs[0]), _without(columns, pairs[1]))


def _displace_unlike_rows(matrix: csr_array, pairs: Pairs, rows: Mask) -> Pairs:
    """Take each column from a row that is unlike it, if another row mirrors it."""
    equations, states = pairs
    # Roots keep the signs and the pattern, and all but forget the units.
    roots = matrix[:, states]
    roots.data = np.sign(roots.data) * np.abs(roots.data) ** 0.25
    operator = roots[equations]
    diagonal = operator.diagonal()
    couplings = operator - diags_array(diagonal)
    mirror = csr_array(couplings.T @ diags_array(1 / diagonal))
    likeness = np.abs(_unit_rows(couplings).multiply(_unit_rows(mirror)).sum(axis=1))
    doubtful = (likeness < PARALLEL * np.median(likeness)) & (np.diff(couplings.indptr) > 0)
    seeking = rows.copy()
    seeking[equations[~doubtful]] = False
    seekers, offered = np.flatnonzero(seeking), np.flatnonzero(doubtful)
    wanted, mirrored = (
        _unit_rows(side[:, ~doubtful]) for side in (roots[seekers], mirror[offered])
    )
    i, j = _parallel_rows(wanted, mirrored, MIRRORED)
    found = seekers[i], states[offered[j]]
    meet = _entries(matrix, found) != 0
    return _overruled(pairs, (found[0][meet], found[1][meet]))


def _mirrors(matrix: csr_array, pairs: Pairs, rows: Mask, columns: Mask) -> Pairs:
    """Rows and columns that are alike on the paired states, and meet in a weak entry."""
    equations, states = pairs
    continuity, pressures = np.flatnonzero(rows), np.flatnonzero(columns)
    gradient = diags_array(1 / _entries(matrix, pairs)) @ matrix[equations][:, pressures]
    divergence = matrix[continuity][:, states]
    i, j = _parallel_rows(_unit_rows(divergence), _unit_rows(gradient.T), PARALLEL)
    diagonal = _entries(matrix, (continuity[i], pressures[j]))
    weak = diagonal**2 < PARALLEL * divergence[i].power(2).sum(axis=1)
    return continuity[i[weak]], pressures[j[weak]]


def _overruled(pairs: Pairs, better: Pairs) -> Pairs:
    kept = ~np.isin(pairs[0], better[0]) & ~np.isin(pairs[1], better[1])
    equations, states = (np.append(old[kept], new) for old, new in zip(pairs, better, strict=True))
    order = np.argsort(equations)
    return equations[order], states[order]


def _entries(matrix: csr_array, pairs: Pairs) -> Vector:
    return matrix[pairs] if len(pairs[0]) else np.zeros(0)


def _without(mask: Mask, positions: Positions) -> Mask:
    mask = mask.copy()
    mask[positions] = False
    return mask


def _parallel_rows(first: csr_array, second: csr_array, least: float) -> Pairs:
    """The rows of two matrices that are nearest to parallel, with at least this cosine."""
    cosines = abs(first @ second.T).tocoo()
    best = np.flatnonzero(cosines.data >= least)
    for ends in (cosines.row, cosines.col):
        best = best[best_of_each(ends[best], cosines.data[best])]
    return cosines.row[best], cosines.col[best]


def _unit_rows(matrix: csr_array) -> csr_array:
    """Rows of length 1. One with a single entry is a bound or a control, and becomes zero."""
    differs = (matrix != 0).sum(axis=1) > 1
    return csr_array(diags_array(differs * reciprocal(matrix.power(2).sum(axis=1) ** 0.5)) @ matrix)
