"""Primal-dual points strictly inside the bounds, and moves between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.threads import kernel
from largepen.problem.model import Model, Point

RESOLUTION = 1e-13  # a gap this small beside its bound cannot be recovered by subtraction
RANGE_RELAXATION = 1e-3  # of tol: widens inequalities, so that they have an interior
DAMPING = 1e-5  # pulls a variable towards its only bound, lest the barrier push it to infinity
MULTIPLIER_SPREAD = 1e10  # z stays within this factor of its central value


class Bounds:
    """The finite bounds on v = (x, s) as ``gap = G v - b > 0``, with a slack s an inequality.

    Attributes
    ----------
    inequalities : ndarray
        The rows that have a slack.
    matrix : SparseMatrix
        G, with one entry a row: 1 for a lower bound, -1 for an upper one.
    count : int
        The number of bounds, over all ranks.
    """

    def __init__(self, model: Model, tol: float) -> None:
        self.model, self.space = model, model.space
        self.inequalities = rows = np.flatnonzero(model.c_lower < model.c_upper)
        self.free_rows = np.isinf(model.c_lower) & np.isinf(model.c_upper)  # their y stays zero
        margin = RANGE_RELAXATION * tol * np.minimum(model.row_scale[rows], 1.0)
        self.s_lower, self.s_upper = model.c_lower[rows] - margin, model.c_upper[rows] + margin
        lower = np.concatenate([model.lower, self.s_lower])
        upper = np.concatenate([model.upper, self.s_upper])
        below = np.flatnonzero((lower > -np.inf) & (lower < upper))
        above = np.flatnonzero((upper < np.inf) & (lower < upper))
        columns = np.concatenate([below, above]).astype(np.int32)
        signs = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        starts = np.arange(len(columns) + 1, dtype=np.int32)
        self.matrix = SparseMatrix(starts, columns, signs, (len(columns), len(lower)))
        self.offset = np.concatenate([lower[below], -upper[above]])
        self.damping = DAMPING * np.isinf(upper - lower)[columns]
        self.count = self.space.size(signs)
        self.has_slacks = self.space.any(len(rows) > 0)

    def gaps(self, x: Vector, s: Vector, expected: Vector) -> Vector:
        """``G v - b``, except that a gap lost in round-off keeps its `expected` value."""
        gap = self.matrix.dot(np.concatenate([x, s]))
        _subtract_offset(gap, self.offset, expected)
        return gap


@dataclass(eq=False)
class Direction:
    """A change of each part of an `Interior` point."""

    x: Vector
    s: Vector
    y: Vector
    gap: Vector
    z: Vector


@dataclass(eq=False)
class Interior:
    """x and slacks s, the multipliers y of ``c - s = 0``, and each bound's gap and z > 0."""

    bounds: Bounds
    point: Point
    s: Vector
    y: Vector
    gap: Vector
    z: Vector

    @cached_property
    def residual(self) -> Vector:
        """``c - s``, where an equality's s is its right-hand side."""
        rows, c = self.bounds.inequalities, self.point.c
        residual = c - self.bounds.model.c_lower
        residual[rows] = c[rows] - self.s
        return residual

    @cached_property
    def infeasibility(self) -> float:
        return self.bounds.space.max_norm(self.residual)

    @cached_property
    def lagrangian_gradient(self) -> Vector:
        return self.point.lagrangian_gradient(self.y)

    @cached_property
    def dual_infeasibility(self) -> float:
        """The max-norm of the Lagrangian's gradient in v, relative to large multipliers."""
        bounds, n, space = self.bounds, len(self.point.x), self.bounds.space
        gradient = bounds.matrix.tdot(self.z)
        gradient[:n] -= self.lagrangian_gradient
        gradient[:n][bounds.model.fixed] = 0.0
        gradient[n:] += self.y[bounds.inequalities]
        total, count = space.sums(np.abs(self.y).sum() + self.z.sum(), len(self.y) + len(self.z))
        return space.max_norm(gradient) / max(1.0, total / (100 * max(count, 1)))

    @cached_property
    def complementarity(self) -> float:
        """The mean of ``gap * z``."""
        return self.bounds.space.dot(self.gap, self.z) / max(self.bounds.count, 1)

    @cached_property
    def barrier(self) -> float:
        """The barrier term of the objective, for a barrier parameter of 1."""
        terms = self.bounds.damping * self.gap - np.log(self.gap)
        return self.bounds.space.sum(terms.sum())

    @property
    def error(self) -> float:
        return max(self.infeasibility, self.dual_infeasibility, self.complementarity)

    def slope(self, step: Direction, tau: float) -> float:
        """The derivative of ``f + tau * barrier`` along a step."""
        weights = self.bounds.damping - 1 / self.gap
        df, db = self.bounds.space.dots((self.point.gradient, step.x), (weights, step.gap))
        return df + tau * db

    def longest_steps(self, step: Direction, fraction: float) -> tuple[float, float]:
        """The primal and dual step lengths, up to 1, that use that fraction of a gap or a z."""
        primal, dual = self.bounds.space.maxima(
            _largest_ratio(self.gap, step.gap), _largest_ratio(self.z, step.z)
        )
        return fraction / max(primal, fraction), fraction / max(dual, fraction)

    def moved(self, step: Direction, length: float, shift: Vector | None = None) -> "Interior":
        """The point after a step in x, s and y.

        A slack then moves to ``c + shift`` if that takes it away from its only bound, which
        lowers both the barrier and the residual.
        """
        bounds = self.bounds
        point = bounds.model.evaluate(self.point.x + length * step.x)
        s = self.s + length * step.s
        if len(s):
            ideal = (point.c if shift is None else point.c + shift)[bounds.inequalities]
            s = np.where(np.isinf(np.where(ideal > s, bounds.s_upper, bounds.s_lower)), ideal, s)
        gap = bounds.gaps(point.x, s, self.gap + length * step.gap)
        return Interior(bounds, point, s, self.y + length * step.y, gap, self.z)

    def move_multipliers(self, step: Direction, length: float, tau: float) -> None:
        """Complete an accepted move with the step in z."""
        central = tau / self.gap
        z = np.maximum(self.z + length * step.z, central / MULTIPLIER_SPREAD)
        self.z = np.minimum(z, central * MULTIPLIER_SPREAD)


@kernel
def _subtract_offset(gap: Vector, offset: Vector, expected: Vector) -> None:
    for i in range(len(gap)):
        gap[i] -= offset[i]
        resolution = RESOLUTION * abs(offset[i]) + 1e-300
        if gap[i] <= resolution:
            gap[i] = min(expected[i], resolution)


@kernel
def _largest_ratio(value: Vector, change: Vector) -> float:
    largest = 0.0
    for i in range(len(value)):
        if -change[i] > largest * value[i]:
            largest = -change[i] / value[i]
    return largest
