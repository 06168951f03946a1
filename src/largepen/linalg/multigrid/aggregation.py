"""Smoothed aggregation, for operators whose smooth errors are not just constants."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from largepen.arrays import Indices, Vector
from largepen.linalg.multigrid.classical import SLOWEST_COARSENING
from largepen.linalg.multigrid.smoothing import COARSEST_SIZE
from largepen.linalg.multigrid.transfer import Transfer

STRONG = 0.1  # beside the strongest couplings of its two ends; halved on each coarser grid
POWER_STEPS = 12


class Aggregation:
    """A `Coarsening` whose coarse grids hold the given modes on every aggregate.

    Parameters
    ----------
    modes : ndarray
        The near null space, a column for each mode.
    """

    visits = 2

    def __init__(self, modes: Vector) -> None:
        self._finest = self._next = modes, np.arange(len(modes), dtype=np.int32)

    def transfer(self, operator: csr_array, depth: int) -> Transfer | None:
        from pyamg.aggregation import fit_candidates

        modes, nodes = self._next if depth else self._finest
        size, count = modes.shape
        if size <= COARSEST_SIZE:
            return None
        aggregates = _aggregates(operator, nodes, STRONG / 2**depth)
        tentative, coarse_modes = fit_candidates(aggregates, modes)
        tentative = csr_array(tentative)
        tentative.eliminate_zeros()
        kept = np.flatnonzero(np.bincount(tentative.indices))  # a small aggregate holds fewer
        if not 0 < len(kept) <= SLOWEST_COARSENING * size:
            return None
        tentative = tentative[:, kept]
        self._next = coarse_modes[kept], (kept // count).astype(np.int32)
        jacobi = diags_array(1 / operator.diagonal()) @ operator
        smoothed = tentative - 4 / (3 * _spectral_radius(jacobi)) * (jacobi @ tentative)
        return Transfer(smoothed, lumping=tentative.power(2).T)


def _aggregates(operator: csr_array, nodes: Indices, strong: float) -> Any:
    """Which aggregate each unknown is in. The unknowns of a node stay together."""
    from pyamg.aggregation import standard_aggregation

    rows = np.arange(len(nodes) + 1, dtype=np.int32)
    membership = csr_array((np.ones(len(nodes)), nodes, rows))
    sizes = (membership.T.tocsr() @ operator.power(2) @ membership).sqrt()
    sizes = _over_roots(sizes + sizes.T, 2 * sizes.diagonal())
    sizes -= diags_array(sizes.diagonal())
    graph = _over_roots(sizes, sizes.max(axis=1).toarray().ravel()) >= strong
    return membership @ standard_aggregation(graph)[0]


def _over_roots(matrix: csr_array, values: Vector) -> csr_array:
    """Entry (i, j) divided by the roots of the i-th and the j-th value."""
    scale = diags_array(np.where(values > 0, values, 1.0) ** -0.5)
    return csr_array(scale @ matrix @ scale)


def _spectral_radius(matrix: csr_array) -> float:
    v = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(POWER_STEPS):
        v = matrix @ (v / np.linalg.norm(v))
    return float(np.linalg.norm(v))
