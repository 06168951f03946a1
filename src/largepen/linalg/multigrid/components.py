"""Tell the components of a vector-valued state apart, from its operator alone.

Relaxing on ``K x = 0`` leaves fields that are smooth in each component. Over a handful of random
fields, two neighbours therefore move together if they belong to one component, and independently
if not. Clusters that move together are merged, until each is a whole component.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, triu

from largepen.arrays import Indices, Vector
from largepen.linalg.multigrid.smoothing import ROUND_OFF

FIELDS = 16
DEGREE = 10  # of the polynomial that smooths them
TOGETHER = 0.6  # the mean correlation of two clusters of one component, along their border
POSITIVE_SHARE = 0.15  # of the diagonal: with less above zero off it, K is a scalar operator
STRAY = 0.02  # a cluster with a smaller share of the states joins its likeliest neighbour
MOST_COMPONENTS = 6
CORRECTIONS = 3


def find_components(operator: csr_array) -> Indices | None:
    """The component of each state, or None for a scalar operator or uncoupled ones."""
    from scipy.sparse.csgraph import connected_components

    if operator.data.clip(min=0.0).sum() < (1 + POSITIVE_SHARE) * operator.diagonal().sum():
        return None
    symmetric = (operator + operator.T).tocsr()
    upper = triu(symmetric, 1, "coo")
    pulls = upper.data < -ROUND_OFF * symmetric.diagonal()[upper.row]
    i, j, weight = upper.row[pulls], upper.col[pulls], -upper.data[pulls]
    correlation = sum(field[i] * field[j] for field in _smooth_fields(symmetric))
    size = operator.shape[0]
    # The real part of a border is its weight, and the imaginary part that times its correlation.
    borders = coo_array((weight * (1 + 1j * correlation), (i, j)), shape=(size, size))
    cluster, borders = _merge(np.arange(size), borders + borders.T, smallest=0)
    cluster, borders = _merge(cluster, borders, smallest=STRAY * size)
    # Bodies that do not touch share their numbers.
    body = connected_components(abs(borders), directed=False)[1]
    order = np.argsort(body, kind="stable")
    number = np.empty(len(body), np.int32)
    number[order] = np.arange(len(body)) - np.searchsorted(body[order], body[order])
    component = number[cluster]
    coupled = weight[component[i] != component[j]].sum() > STRAY * weight.sum()
    return _corrected(operator, component) if coupled and number.max() < MOST_COMPONENTS else None


def translations(component: Indices) -> Vector:
    """A column for each component, which is 1 on it and 0 elsewhere."""
    return np.eye(component.max() + 1)[component]


def _corrected(operator: csr_array, component: Indices) -> Indices:
    """Move each state to the component that brings the translations nearest to ``K t = 0``."""
    states, squares = np.arange(len(component)), operator.power(2).sum(axis=0)
    for _ in range(CORRECTIONS):
        slopes = operator.T @ (operator @ translations(component))
        slopes[states, component] -= squares
        component = slopes.argmin(axis=1)
    return component


def _smooth_fields(operator: csr_array) -> Vector:
    """Random fields under a Chebyshev polynomial of the fourth kind, scaled to 1 at each state."""
    scaled = (diags_array(1 / abs(operator).sum(axis=1)) @ operator).astype(np.float32)
    fields = np.random.default_rng(0).standard_normal((operator.shape[0], FIELDS), np.float32)
    for _ in range(2):
        step = np.zeros_like(fields)
        for k in range(DEGREE):
            step *= (2 * k - 1) / (2 * k + 3)
            step -= (8 * k + 4) / (2 * k + 3) * (scaled @ fields)
            fields += step
    return (fields / (np.linalg.norm(fields, axis=1, keepdims=True) + 1e-30)).T.copy()


def _merge(cluster: Indices, borders: csr_array, smallest: float) -> tuple[Indices, csr_array]:
    """Boruvka's rounds: each cluster joins its best neighbour, if that is good or it is small."""
    from scipy.sparse.csgraph import connected_components

    while borders.nnz:
        edges = borders.tocoo()
        mean = edges.data.imag / edges.data.real
        best = np.full(borders.shape[0], -np.inf)
        np.maximum.at(best, edges.row, mean)
        willing = (best > TOGETHER) | (np.bincount(cluster) < smallest)
        joins = (mean == best[edges.row]) & willing[edges.row]
        if not joins.any():
            break
        links = coo_array((np.ones(joins.sum()), (edges.row[joins], edges.col[joins])), edges.shape)
        count, merged = connected_components(links, directed=False)
        i, j = merged[edges.row], merged[edges.col]
        borders = csr_array((edges.data[i != j], (i[i != j], j[i != j])), shape=(count, count))
        cluster = merged[cluster]
    return cluster, borders
