"""A dense Hessian as a diagonal, or a sparse matrix, plus a term of low rank.

From products Y with random signs, the fit alternates two steps. The leading singular vectors of
``Y - diag(d) signs`` give the low-rank term, as in the single-pass method of Halko, Martinsson and
Tropp. The combinations of the products in which that term cancels give d. Where more products gain
nothing, a sparse matrix is tried in place of the diagonal.
"""

import math
from collections.abc import Callable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.blas_threads import small_eigh
from largepen.linalg.matrices import LowRank, Operator
from largepen.linalg.probing.budget import most_vectors
from largepen.linalg.probing.sketch import (
    FIRST_SIZE,
    Account,
    effective_rank,
    random_signs,
    stacked,
)
from largepen.linalg.space import Space

RANK_SHARE = 0.75  # of the products; the rest determine the diagonal
RESOLUTION = 1e-7  # of a singular value beside the largest, when found from a Gram matrix
SIGNIFICANT = 4.0  # times its error: a smaller effect is taken for noise
CLOSE = 1e-4  # of the largest eigenvalue: what a first model may leave out
SAME_SHAPE = 1e-3  # the misfit up to which a Hessian is the old one, scaled, plus a diagonal

Separate = Callable[[Operator], LowRank | None]


class HessianSketch:
    """Fits a model, and keeps it for as long as only its scale and its diagonal change.

    Parameters
    ----------
    separate : callable, optional
        Gives a model with sparse couplings, or None, after which it is not asked again.

    Attributes
    ----------
    useful : bool
        Whether the spectrum falls fast enough for any such model.
    captured : bool
        Whether what the model leaves out is small beside its diagonal, or its norm.
    """

    def __init__(self, space: Space, hessian: Operator, separate: Separate | None = None) -> None:
        self._space, self.account, self._separate = space, Account(), separate
        self._tail = math.inf  # of the latest fit
        self._most = most_vectors(space.size(np.empty(hessian.shape[0], bool)))
        self._fit(hessian, FIRST_SIZE)

    @property
    def convex(self) -> bool:
        model, space = self._model, self._space
        return bool((model.weights > 0).all()) and not space.any((model.diagonal < 0).any())

    def of(self, hessian: Operator) -> LowRank:
        """The model of this Hessian, for two products unless it has to be fitted again."""
        if hessian is not self._hessian:
            self._follow(hessian)
        count = self._count if self._stale else min(2 * self._count, self._most)
        if (self._stale or (self._rough and count > self._count)) and self.account.pays_for(count):
            self._fit(hessian, count)
        return self._model

    def separated(self) -> bool:
        """Try a model of the latest Hessian with sparse couplings, and say whether it has one."""
        if self._separate is None or (model := self._separate(self._hessian)) is None:
            self._separate = None
            return False
        self._model = self._fitted = model
        self.useful, self.captured, self._rough = True, True, False
        self._count, self._tail = FIRST_SIZE, 0.0
        return True

    def _fit(self, hessian: Operator, least: int) -> None:
        """Double the products until the model is good, or the rest of the spectrum is flat."""
        n, self._hessian = hessian.shape[0], hessian
        signs, images, diagonal = np.empty((0, n)), np.empty((0, n)), np.zeros(n)
        self.useful = self.captured = self._stale = False
        while not (self.captured or len(signs) >= self._most):
            more = min(len(signs) or least, self._most - len(signs))
            new = random_signs(self._space, more, n, seed=len(signs))
            products = stacked(hessian.dot_each(new), more, n)
            if not len(signs):
                self._signs, self._images = new[:2].copy(), products[:2].copy()
            signs, images = np.concatenate([signs, new]), np.concatenate([images, products])
            fit = _Fit(self._space, signs, images, diagonal)
            diagonal, self._rough = fit.diagonal, not fit.is_under_diagonal()
            self.captured = not self._rough or fit.tail <= CLOSE * fit.top
            if not self.captured and fit.rank_left() > self._most:
                break
            # What more products fail to remove may be sparse.
            stuck, self._tail = self._rough and 2 * fit.tail > self._tail, fit.tail
            if stuck and self.separated():
                return
            self.useful = True
        self._count = len(signs)
        if self._count:
            self._model = self._fitted = fit.model()

    def _follow(self, hessian: Operator) -> None:
        """As the signs square to 1, the difference below is blind to the diagonal."""
        space, old = self._space, self._signs * self._images
        new = self._signs * stacked(hessian.dot_each(self._signs), *old.shape)
        was, now = old[0] - old[1], new[0] - new[1]
        ww, wn, nn, size = space.dots((was, was), (was, now), (now, now), (new[0], new[0]))
        scale = wn / ww if ww > 0 else 0.0
        self._stale = nn - scale * wn > SAME_SHAPE**2 * nn + RESOLUTION**2 * size
        diagonal, basis, weights, couplings = self._fitted
        if self._stale:
            scale = math.sqrt(size / (space.dot(old[0], old[0]) or math.inf))
        change = 0.0 if self._stale else new[0] - scale * old[0]
        self._hessian = hessian
        couplings = couplings and couplings.with_data(scale * couplings.data)
        self._model = LowRank(scale * diagonal + change, basis, scale * weights, couplings)


class _Fit:
    """The diagonal, and the combinations of the products that show the low-rank term."""

    def __init__(self, space: Space, signs: np.ndarray, images: np.ndarray, guess: Vector) -> None:
        self._space, self._signs, self.diagonal = space, signs, guess.copy()
        self._rest = images - guess * signs
        while self._separate() > 2 * self.tail:
            pass

    def _separate(self) -> float:
        """Improve the diagonal, and return what `tail` was without that."""
        space, rest = self._space, self._rest
        self._gram = space.total(rest @ rest.T)
        squares, vectors = small_eigh(self._gram)
        self.top = math.sqrt(max(squares[-1], 0.0) / len(rest))
        kept = squares > RESOLUTION**2 * squares[-1]
        kept[: -int(RANK_SHARE * len(rest))] = False
        self._leading, others = vectors[:, kept].T, vectors[:, ~kept].T
        signs, left = others @ self._signs, others @ rest
        ss, sl, ll = (
            np.einsum("kj,kj->j", a, b) for a, b in ((signs, signs), (signs, left), (left, left))
        )
        fitted, size = self.diagonal + sl / ss, space.size(ss)
        spread = np.sqrt(np.maximum(ll - sl * sl / ss, 0.0) / (len(others) * ss))
        # Noise in an even diagonal would pass for a term of high rank.
        mean = space.sum(fitted.sum()) / size
        change = (
            np.where(np.abs(fitted - mean) < SIGNIFICANT * spread, mean, fitted) - self.diagonal
        )
        rest -= change * self._signs
        left -= change * signs
        self.diagonal += change
        before, after = space.sums(ll.sum(), np.vdot(left, left))
        self.tail = max(math.sqrt(after / len(others)), RESOLUTION * self.top)
        return math.sqrt(before / len(others))

    def is_under_diagonal(self) -> bool:
        """Whether what is left is under most of the diagonal, or is only rounding."""
        above = self._space.count(np.abs(self.diagonal) >= self.tail)
        return 2 * above > self._space.size(self.diagonal) or self.tail <= RESOLUTION * self.top

    def rank_left(self) -> float:
        """The effective rank of all that is not diagonal."""
        return effective_rank(self._gram)

    def model(self) -> LowRank:
        space = self._space
        basis = self._leading @ self._rest
        lengths = np.sqrt(space.total(np.einsum("kj,kj->k", basis, basis)))
        basis /= np.where(lengths > 0, lengths, 1.0)[:, None]
        overlaps = space.total(self._signs @ basis.T)
        core = np.linalg.solve(overlaps.T @ overlaps, (self._leading @ overlaps).T * lengths)
        weights, turns = small_eigh((core + core.T) / 2)
        # What was left out is in every eigenvalue as noise; the diagonal stands in for it.
        kept = (weights > self.tail) | (weights < -(SIGNIFICANT**2) * self.tail)
        noise = np.abs(self.diagonal) < SIGNIFICANT * self.tail
        diagonal = np.where(noise, np.abs(self.diagonal), self.diagonal) + self.tail
        return LowRank(diagonal, turns[:, kept].T @ basis, weights[kept])
