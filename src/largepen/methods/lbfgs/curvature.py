"""The limited-memory BFGS matrix, and the augmented systems that it is part of.

The form is the compact one of Byrd, Nocedal and Schnabel, Representations of quasi-Newton matrices
and their use in limited memory methods (1994), with its middle matrix factorised.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from largepen.arrays import Vector
from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.blas_threads import small_eigh
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.linalg.matrices import Operator, SparseMatrix
from largepen.linalg.probing.inverse import weighted_gram
from largepen.linalg.space import Space
from largepen.problem.metric import Metric

ACCURACY = 1e-12  # relative; also the regularisation that lets pairs, or rows, be dependent

Solve = Callable[[Vector, Vector], tuple[Vector, Vector]]


class Curvature:
    """B: its first matrix plus ``V^T diag(weights) V``, where V is the `blocks` stacked.

    The first matrix is `diagonal`, or else a multiple of a `metric` that has that diagonal.
    """

    def __init__(
        self, space: Space, work: Work, diagonal: Vector, metric: Metric | None = None
    ) -> None:
        self._space, self._work, self.diagonal = space, work, diagonal
        self._metric = None if metric is None or metric.is_diagonal else metric
        if self._metric is not None:
            self._size = space.max_norm(diagonal) / space.max_norm(self._metric.diagonal)
        self._blocks: list[np.ndarray] = []
        self._weights = np.zeros(0)

    def update(self, steps: np.ndarray, changes: np.ndarray, ages: np.ndarray) -> None:
        """Apply the update of each pair to the first matrix, the oldest first. Keeps `changes`."""
        images = np.empty_like(steps)
        for image, step in zip(images, steps, strict=True):
            image[:] = self.dot(step)
        sy, sbs = self._space.total(np.array([steps @ changes.T, steps @ images.T]))
        earlier = np.where(ages[:, None] < ages, sy / sy.diagonal(), 0.0)
        middle = sbs + (earlier * sy.diagonal()) @ earlier.T
        images += earlier @ changes
        scale = 1 / np.sqrt(middle.diagonal())
        values, turns = small_eigh(scale[:, None] * middle * scale)
        roots = turns / np.sqrt(np.maximum(values, 0.0) + ACCURACY)
        self._blocks = [changes, (roots.T * scale) @ images]
        self._weights = np.concatenate([1 / sy.diagonal(), -np.ones(len(steps))])

    def dot(self, v: Vector) -> Vector:
        product = self.diagonal * v if self._metric is None else self._size * self._metric.dot(v)
        if self._blocks:
            product += _combined(self._blocks, self._weights * self._along(self._blocks, v))
        return product

    def solver(self, rows: np.ndarray, d: Vector, e: Vector) -> Solve:
        """For the system of `linalg.augmented`, with B as H and these dense rows as J.

        The rows are eliminated through their Schur complement. So is V by Woodbury's formula,
        unless the first matrix is a metric with couplings, which takes CG.
        """
        active = e < np.inf
        blocks, corner = [rows if active.all() else rows[active]], e[active]
        inverse: Callable[[Vector], Vector]
        if self._metric is None:
            reciprocal = 1 / (self.diagonal + d)
            blocks, corner = self._blocks + blocks, np.append(1 / self._weights, corner)
            inverse, gram = partial(np.multiply, reciprocal), weighted_gram(blocks, reciprocal)
        else:
            inverse = self._by_cg(self._metric, d)
            gram = np.reshape([blocks[0] @ inverse(row) for row in blocks[0]], (len(corner),) * 2)
        last = slice(len(corner) - len(blocks[-1]), None)
        schur = self._space.total(gram) + np.diag(corner)
        scale = 1 / np.sqrt(np.abs(schur.diagonal() - corner) + np.abs(corner))
        if len(corner):
            factors = scipy.linalg.lapack.dgetrf(scale[:, None] * schur * scale)[:2]

        def solve(rx: Vector, ry: Vector) -> tuple[Vector, Vector]:
            dx, dy = inverse(rx), np.zeros(len(e))
            if not len(corner):
                return dx, dy
            pull = self._along(blocks, dx)
            pull[last] -= ry[active]
            forces = scale * scipy.linalg.lu_solve(factors, scale * pull, check_finite=False)
            dy[active] = forces[last]
            return inverse(rx - _combined(blocks, forces)), dy

        return solve

    def solve(self, r: Vector, held: np.ndarray) -> Vector:
        """``B^-1 r`` over the variables that are not held."""
        no_rows, none = np.zeros((0, len(r))), np.zeros(0)
        return self.solver(no_rows, np.where(held, np.inf, 0.0), none)(r, none)[0]

    def _by_cg(self, metric: Metric, d: Vector) -> Callable[[Vector], Vector]:
        """The metric preconditions the variables on which d is small, and d the others."""
        n, none, total = len(d), np.zeros(0), self.diagonal + d
        share = self.diagonal / total
        root = np.sqrt(share)

        def precondition(r: Vector) -> Vector:
            return root * metric.precondition(root * r) / self._size + (1 - share) * r / total

        solver = CondensedSolver(self._space, self._work, precondition)
        solver.prepare(Operator(self.dot, self.dot, (n, n)), SparseMatrix.zero(0, n), d, none)

        def inverse(r: Vector) -> Vector:
            try:
                return solver.solve(r, none, ACCURACY)[0]
            except NotConvex:
                if not self._blocks and self._space.all_finite(r, self.diagonal):
                    raise ValueError("metric must be positive definite, but is not") from None
                return np.full(n, np.nan)

        return inverse

    def _along(self, blocks: list[np.ndarray], v: Vector) -> Vector:
        return self._space.total(np.concatenate([block @ v for block in blocks]))


def _combined(blocks: list[np.ndarray], weights: Vector) -> Vector:
    total, first = np.zeros(blocks[0].shape[1]), 0
    for block in filter(len, blocks):
        total += weights[first : first + len(block)] @ block
        first += len(block)
    return total
