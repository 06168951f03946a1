"""Primal-dual points strictly inside the bounds, and moves between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.methods.barrier import kernels
from largepen.problem.model import Model, Point

NEGLIGIBLE = 1e-3  # of tol: a violation that does not matter. Inequalities are widened by it
OFF_CENTRE = 1e3  # gap * z starts at most this far above tau
DAMPING = 1e-5  # pulls a variable towards its only bound, lest the barrier push it to infinity


class Bounds:
    """The finite bounds on v = (x, s), with a slack s for each inequality.

    Attributes
    ----------
    inequalities : ndarray
        The rows that have a slack.
    free_rows : ndarray of bool
        The rows with no finite bound, whose y stays zero.
    column, sign : ndarray
        The entry of v that each bound is on, and 1 for a lower bound or -1 for an upper one.
    count, multiplier_count : int
        The number of bounds, and of bounds and rows, over all ranks.
    """

    def __init__(self, model: Model, tol: float) -> None:
        self.model, self.space = model, model.space
        rows, self.free_rows, self.s_lower, self.s_upper, self.sides = kernels.slacks_and_sides(
            model.lower, model.upper, model.c_lower, model.c_upper, model.row_scale,
            NEGLIGIBLE * tol, DAMPING,
        )  # fmt: skip
        self.inequalities, self.size = rows, model.n + len(rows)
        self.column, self.sign, _, self.damping = self.sides
        count, m, slacks = self.space.sums(len(self.sign), model.m, len(rows))
        self.count, self.multiplier_count, self.has_slacks = int(count), int(count + m), slacks > 0

    def gaps(self, x: Vector, s: Vector) -> Vector:
        gap = np.ones(len(self.sign))
        kernels.move_gaps(self.sides, x, s, gap, gap, 0.0, gap)
        return gap

    def force(self, z: Vector) -> Vector:
        """What the bounds exert on v."""
        return np.bincount(self.column, self.sign * z, self.size).astype(float, copy=False)


class Direction(NamedTuple):
    """A change of each part of an `Interior` point.

    A full step uses up the shares `used` of some gap and of some z. `slopes` are those of f and
    of the barrier term.
    """

    x: Vector
    s: Vector
    y: Vector
    gap: Vector
    z: Vector
    used: tuple[float, ...]
    slopes: tuple[float, ...]

    def slope(self, tau: float) -> float:
        """The derivative of ``f + tau * barrier``."""
        return self.slopes[0] + tau * self.slopes[1]

    def longest(self, fraction: float = 1.0) -> tuple[float, float]:
        """The primal and dual step lengths, up to 1, that use that fraction of a gap or a z."""
        return fraction / max(self.used[0], fraction), fraction / max(self.used[1], fraction)


class _DualMeasures(NamedTuple):
    infeasibility: float
    mean_product: float
    largest_product: float


@dataclass(eq=False)
class Interior:
    """x and slacks s, the multipliers y of ``c - s = 0``, and each bound's gap and z > 0.

    Attributes
    ----------
    residual : ndarray
        ``c - s``, where an equality's s is its right-hand side.
    infeasibility, theta : float
        Its max-norm and its 1-norm.
    barrier : float
        The barrier term of the objective, for a barrier parameter of 1.
    """

    bounds: Bounds
    point: Point
    s: Vector
    y: Vector
    gap: Vector
    z: Vector

    def __post_init__(self) -> None:
        bounds, c = self.bounds, self.point.c
        self.residual = np.empty(len(c))
        largest, *sums = kernels.primal_measures(
            bounds.damping, bounds.inequalities, c, bounds.model.c_lower, self.s, self.gap,
            self.residual,
        )  # fmt: skip
        self.infeasibility = bounds.space.max(largest)
        self.theta, self.barrier = bounds.space.sums(*sums)

    @cached_property
    def lagrangian_gradient(self) -> Vector:
        return self.point.lagrangian_gradient(self.y)

    @cached_property
    def dual(self) -> _DualMeasures:
        """The Lagrangian's gradient in v, relative to large multipliers, and ``gap * z``."""
        bounds, space = self.bounds, self.bounds.space
        shares = kernels.dual_measures(
            bounds.sides, bounds.inequalities, bounds.model.fixed, self.lagrangian_gradient,
            self.y, self.gap, self.z, np.zeros(bounds.size),
        )  # fmt: skip
        unbalanced, widest = space.maxima(*shares[:2])
        products, multipliers = space.sums(*shares[2:])
        unit = max(1.0, multipliers / (100 * max(bounds.multiplier_count, 1)))
        return _DualMeasures(unbalanced / unit, products / max(bounds.count, 1), widest)

    @property
    def error(self) -> float:
        return max(self.infeasibility, self.dual.infeasibility, self.dual.mean_product)

    def moved(self, step: Direction, length: float, shift: Vector | None = None) -> "Interior":
        """The point after a step in x, s and y.

        A slack then moves to ``c + shift`` if that takes it away from its only bound, which
        lowers both the barrier and the residual.
        """
        bounds, s, gap = self.bounds, self.s, np.empty(len(self.gap))
        point = bounds.model.evaluate(self.point.x + length * step.x)
        if len(s):
            s, ideal = s.copy(), point.c if shift is None else point.c + shift
            ranges = bounds.inequalities, bounds.s_lower, bounds.s_upper
            kernels.move_slacks(*ranges, ideal, step.s, length, s)
        kernels.move_gaps(bounds.sides, point.x, s, self.gap, step.gap, length, gap)
        return Interior(bounds, point, s, self.y + length * step.y, gap, self.z)

    def move_multipliers(self, step: Direction, length: float, tau: float) -> None:
        """Complete an accepted move with the step in z."""
        old, self.z = self.z, np.empty(len(self.z))
        kernels.move_multipliers(self.gap, old, step.z, length, tau, self.z)
