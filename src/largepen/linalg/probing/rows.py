"""A dense Jacobian: all its rows if they are few, and otherwise a sketch of their span."""

import math
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.blas_threads import small_eigh
from largepen.linalg.matrices import Operator
from largepen.linalg.probing.budget import most_vectors
from largepen.linalg.probing.sketch import (
    FIRST_SIZE,
    Account,
    effective_rank,
    random_signs,
    stacked,
)
from largepen.linalg.space import Space

UNCHANGED = 1e-12  # of a row's product, relative to the row's norm
STALE = 0.1  # the relative error of a product at which a sketch is of another Jacobian
BLOCK = 16  # directions added at a time, for two products each
PRODUCTS_PER_ROOT = 12.0  # that CG spends on a system, for the root of its condition number
INDEPENDENT = 1e-6  # the least singular value that a block of new directions keeps


class Rows(NamedTuple):
    """The rows of all ranks, cut to this rank's variables. `own` are those that it owns."""

    vectors: np.ndarray
    own: slice

    def spread(self, space: Space, values: Vector) -> Vector:
        """The values that the ranks have for their own rows, for all rows."""
        whole = np.zeros(len(self.vectors))
        whole[self.own] = values
        return space.total(whole)


class Span(NamedTuple):
    """``J Q^T Q``, for the orthonormal rows Q of `vectors`; `images` is ``Q J^T``.

    `tail` estimates the 2-norm of the part of ``J^T W J`` that this leaves out.
    """

    vectors: np.ndarray
    images: np.ndarray
    tail: float


class RowReader:
    """Reads rows by products with the transpose, and reads again only those that have changed."""

    def __init__(self, space: Space, shape: tuple[int, int]) -> None:
        self._space, counts = space, space.gather(shape[0])
        first = sum(counts[: space.rank])
        self._rows = Rows(np.zeros((sum(counts), shape[1])), slice(first, first + shape[0]))
        self._sizes = np.zeros(sum(counts))
        self._probe = space.random(shape[1], seed=0)
        self._jacobian: Operator | None = None

    def of(self, jacobian: Operator) -> Rows:
        """The rows, in an array that the next call overwrites."""
        if jacobian is self._jacobian:
            return self._rows
        space, (vectors, own) = self._space, self._rows
        error = self._rows.spread(space, jacobian.dot(self._probe))
        error -= space.total(vectors @ self._probe)
        changed = np.flatnonzero(~(np.abs(error) <= UNCHANGED * self._sizes))
        units = (np.eye(1, len(vectors), i)[0, own] for i in changed.tolist())
        for i, row in zip(changed, jacobian.transpose().dot_each(units), strict=True):
            vectors[i], self._sizes[i] = row, row @ row
        self._sizes[changed] = np.sqrt(space.total(self._sizes[changed]))
        self._jacobian = jacobian
        return self._rows


class JacobianSketch:
    """A randomised range finder that grows towards the rows that weigh most at the time.

    Whatever the weights were when a direction was added, it serves every later system.

    Attributes
    ----------
    useful : bool
        Whether the singular values fall fast enough for any sketch.
    """

    def __init__(self, space: Space, jacobian: Operator) -> None:
        self._space, self._jacobian, self.account = space, jacobian, Account()
        m, n = jacobian.shape
        self._most = most_vectors(int(space.sum(m + n)))
        # Pages that are never written take no memory.
        self._room = [np.empty((max(self._most, FIRST_SIZE) + BLOCK, size)) for size in (n, m)]
        self._store(0, np.empty((0, n)), np.empty((0, m)))
        self._seed, self._stale = 0, False
        samples = self._samples(np.ones(m), FIRST_SIZE)
        self.useful = effective_rank(space.total(samples @ samples.T)) <= self._most
        if self.useful:
            self._extend(samples)

    def of(self, jacobian: Operator, weights: Vector, diagonal: float) -> Span:
        """The sketch, grown until that has cost as many products as CG is then expected to.

        The next call may overwrite its arrays.
        CG takes steps in proportion to the root of the tail over a typical `diagonal`.
        """
        if jacobian is not self._jacobian:
            self._jacobian, self._stale = jacobian, self._differs(jacobian)
        if self._stale and self.account.pays_for(len(self._vectors)):
            self._images[:], self._stale = self._images_of(self._vectors), False
        spent, tail = 0, self._tail(weights)
        while (spent := spent + 2 * BLOCK) < PRODUCTS_PER_ROOT * math.sqrt(tail / diagonal):
            if spent > 2 * self._most:
                break
            if len(self._vectors) + BLOCK > self._most:
                self._keep_heaviest(weights, self._most // 2)
            self._extend(self._samples(weights, BLOCK))
            tail = self._tail(weights)
        return Span(self._vectors, self._images, tail)

    def _keep_heaviest(self, weights: Vector, count: int) -> None:
        """Make room, by keeping the directions that J stretches most under these weights."""
        _, turns = small_eigh(self._space.total((self._images * weights) @ self._images.T))
        heaviest = turns[:, -count:].T
        self._store(0, heaviest @ self._vectors, heaviest @ self._images)

    def _store(self, first: int, vectors: np.ndarray, images: np.ndarray) -> None:
        """Replace the directions from `first` on."""
        self._vectors, self._images = (room[: first + len(vectors)] for room in self._room)
        self._vectors[first:], self._images[first:] = vectors, images

    def _images_of(self, vectors: np.ndarray) -> np.ndarray:
        return stacked(self._jacobian.dot_each(vectors), len(vectors), self._jacobian.shape[0])

    def _samples(self, weights: Vector, count: int) -> np.ndarray:
        """Random combinations of the weighted rows, less what the sketch has of them."""
        m, n = self._jacobian.shape
        self._seed += 1
        signs = random_signs(self._space, count, m, self._seed) * np.sqrt(weights)
        return self._outside(stacked(self._jacobian.transpose().dot_each(signs), count, n))

    def _outside(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self._space.total(vectors @ self._vectors.T) @ self._vectors

    def _extend(self, new: np.ndarray) -> None:
        """Add `_samples`. They have been projected once, which is not enough for orthogonality."""
        new = self._orthonormal(self._outside(self._orthonormal(new)))
        self._store(len(self._vectors), new, self._images_of(new))

    def _orthonormal(self, vectors: np.ndarray) -> np.ndarray:
        squares, turns = small_eigh(self._space.total(vectors @ vectors.T))
        kept = squares > INDEPENDENT**2 * squares.max(initial=0.0)
        return (turns[:, kept] / np.sqrt(squares[kept])).T @ vectors

    def _tail(self, weights: Vector) -> float:
        """A Rayleigh quotient, after half a step of the power method."""
        (sample,) = self._samples(weights, 1)
        image = self._jacobian.dot(sample)
        stretched, length = self._space.dots((weights * image, image), (sample, sample))
        return stretched / (length or math.inf)

    def _differs(self, jacobian: Operator) -> bool:
        expected = self._images.sum(axis=0)
        error = jacobian.dot(self._vectors.sum(axis=0)) - expected
        wrong, size = self._space.dots((error, error), (expected, expected))
        return wrong > STALE**2 * size
