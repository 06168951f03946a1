"""Separate a symmetric operator into a sparse matrix and a dense term of low rank.

Products with a few columns each have that low rank, but for the few entries that the sparse part
reaches. Tyler's estimator finds the subspace despite those outliers, a greedy fit takes them out,
and Nystrom's formula then gives the dense term. What is left is searched as a sparse operator.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array, triu

from largepen.arrays import Vector
from largepen.linalg.blas_threads import one_blas_thread, small_eigh
from largepen.linalg.matrices import LowRank, Operator, SparseMatrix
from largepen.linalg.probing.budget import most_vectors
from largepen.linalg.probing.probe import Noise, Probe
from largepen.linalg.probing.search import find_entries
from largepen.linalg.probing.sketch import FIRST_SIZE, effective_rank, stacked

MOST_PRODUCTS = 256  # for the dense term, whose rank may be half of that
SAMPLED = 1 / 64  # the share of the columns that the products draw on, if that gives each one
ROWS_PER_PRODUCT = 8  # in the sample that gives the subspace
REWEIGHTINGS = 30
RESOLUTION = 1e-12  # of a singular value beside the largest, unless the products are noisier
MARGIN = 100.0  # of a resolution over the noise, and of an outlier over the resolution


def separated(operator: Operator) -> LowRank | None:
    """The two terms. None if the sparse one is diagonal, or the other has no low rank."""
    n = operator.shape[0]
    most = min(MOST_PRODUCTS, most_vectors(n), n // ROWS_PER_PRODUCT)
    width = max(int(SAMPLED * n / max(most, 1)), 1)
    columns, images = np.random.default_rng(0).permutation(n), np.empty((0, n))
    resolution = max(RESOLUTION, MARGIN * Noise.measure(Probe(operator, np.ones(n)))[0].relative)
    while (count := 2 * len(images) or FIRST_SIZE) <= most:
        chosen = columns[: count * width]
        probes = csr_array((np.ones(len(chosen)), chosen, width * np.arange(count + 1)), (count, n))
        new = (probes[[k]].toarray()[0] for k in range(len(images), count))
        images = np.concatenate([images, stacked(operator.dot_each(new), count - len(images), n)])
        sample = images[:, columns[-ROWS_PER_PRODUCT * count :]]
        if not (np.isfinite(images).all() and sample.any()):
            break
        with one_blas_thread:
            sample = _reweighted(sample[:, sample.any(axis=0)])
            turns, sizes, _ = np.linalg.svd(sample, full_matrices=False)
        basis = turns[:, sizes > resolution * sizes[0]]
        if 2 * basis.shape[1] <= count:
            coordinates, outliers = _without_outliers(images, basis, MARGIN * resolution)
            if np.isin(outliers, chosen).all():
                break
            span, weights = scipy.linalg.qr(coordinates.T, mode="economic", check_finite=False)
            core = np.linalg.lstsq(probes @ span, basis @ weights.T, rcond=None)[0]
            return _with_sparse_rest(operator, span, core)
        if 2 * effective_rank(sample @ sample.T) > most:
            break
    return None


def _reweighted(points: np.ndarray) -> np.ndarray:
    """The columns, scaled to equal leverage. That shrinks those outside the others' subspace."""
    points = points / np.abs(points).max(axis=0)
    for _ in range(REWEIGHTINGS):
        basis = scipy.linalg.qr(points.T, mode="economic", check_finite=False)[0]
        points = points / np.maximum(np.einsum("jk,jk->j", basis, basis), RESOLUTION)
        points /= np.abs(points).max()
    return points


def _without_outliers(
    images: np.ndarray, basis: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's coordinates in the basis, and the columns with outliers of that relative size.

    Those are found by orthogonal matching pursuit, on all the columns at once.
    """
    count, rank = basis.shape
    across = np.eye(count) - basis @ basis.T
    coordinates = basis.T @ images
    misfit, noise = images - basis @ coordinates, least * np.linalg.norm(images, axis=0)
    spoilt = waiting = np.flatnonzero(np.linalg.norm(misfit, axis=0) > noise)
    left, places = misfit[:, waiting], np.empty((len(waiting), 0), int)
    while 0 < 2 * len(waiting) <= images.shape[1] and 2 * places.shape[1] < count - rank:
        worst = np.argmax(left**2 / (across.diagonal()[:, None] + least), axis=0)
        places = np.column_stack([places, worst])
        inverses = np.linalg.pinv(across[places[:, :, None], places[:, None, :]])
        found = np.einsum("kij,kj->ki", inverses, misfit[places, waiting[:, None]])
        cleaned = images[:, waiting]
        cleaned[places, np.arange(len(waiting))[:, None]] -= found
        coordinates[:, waiting] = basis.T @ cleaned
        left = cleaned - basis @ coordinates[:, waiting]
        unexplained = np.linalg.norm(left, axis=0) > noise[waiting]
        waiting, places, left = waiting[unexplained], places[unexplained], left[:, unexplained]
    return coordinates, spoilt


def _with_sparse_rest(operator: Operator, span: np.ndarray, core: np.ndarray) -> LowRank | None:
    """The model whose dense term is ``span core span^T``, if the rest of the operator is sparse."""

    def rest(v: Vector) -> Vector:
        return operator.dot(v) - span @ (v @ span @ core)

    probe = Probe(Operator(rest, rest, operator.shape), np.ones(len(span)))
    noise, size = Noise.measure(probe)
    # Both terms should be symmetric, so their asymmetry measures their error.
    error = np.abs(span @ (probe.weights(0) @ span @ (core - core.T))).max()
    relative = max(noise.relative, MARGIN * RESOLUTION, error / (np.median(size) or 1.0))
    if (found := find_entries(probe, Noise(relative, max(noise.absolute, error)), size)) is None:
        return None
    sparse = found[0].to_scipy()
    if not (upper := triu(sparse + sparse.T, 1) / 2).nnz:
        return None
    weights, turns = small_eigh((core + core.T) / 2)
    # Raised by its error, a semidefinite sparse term can be factorised.
    diagonal = sparse.diagonal()
    margin = abs(sparse - sparse.T).sum(axis=1) + error + MARGIN * RESOLUTION * np.abs(diagonal)
    kept = np.abs(weights) > margin.mean()
    couplings = SparseMatrix.from_scipy(upper + upper.T)
    return LowRank(diagonal + margin, turns[:, kept].T @ span.T, weights[kept], couplings)
