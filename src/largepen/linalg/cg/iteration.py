"""Preconditioned conjugate gradients, truncated at a trust region as by Steihaug and Toint."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import Work
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.cg.preconditioners.base import Preconditioner
from largepen.linalg.space import Space
from largepen.linalg.threads import reducing_kernel, split_range


class Exit(Enum):
    CONVERGED = auto()
    BOUNDARY = auto()
    NEGATIVE_CURVATURE = auto()
    EXHAUSTED = auto()


class Region(NamedTuple):
    """The ellipsoid ``sum(metric x^2) <= radius^2``."""

    metric: Vector
    radius: float


@reducing_kernel
def _advance(
    start: int,
    stop: int,
    alpha: float,
    beta: float,
    z: Vector,
    metric: Vector,
    x: Vector,
    p: Vector,
) -> tuple[float, float]:
    """``x += alpha p``, then ``p = z + beta p``. Return ``x.p`` and ``p.p`` in the metric."""
    xp = pp = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        moved, turned = x[j] + alpha * p[j], z[j] + beta * p[j]
        x[j], p[j] = moved, turned
        xp += metric[j] * moved * turned
        pp += metric[j] * turned * turned
    return xp, pp


def conjugate_gradients(
    matrix: CondensedMatrix,
    preconditioner: Preconditioner,
    residual: Vector,
    tolerance: float,
    limit: int,
    space: Space,
    work: Work,
    region: Region | None = None,
    interrupts: Callable[[int], bool] | None = None,
) -> tuple[Vector, Exit]:
    """Solve ``A x = residual`` from zero, overwriting `residual`. A step makes two reductions.

    It has converged once the residual has shrunk by `tolerance`, both in the Euclidean norm and
    in the preconditioner's. Within a region, negative curvature is followed to the boundary.
    `interrupts` is asked before each step, counted from 0, whether to stop there.
    """
    n = len(residual)
    x, p, spare = np.zeros(n), np.zeros(n), np.empty(n)
    metric = matrix.diagonal if region is None else region.metric  # unused without a region

    def advance(alpha: float, beta: float, z: Vector) -> list[float]:
        shares = split_range(_advance, n, 2 * n, alpha, beta, z, metric, x, p)
        return [sum(share) for share in zip(*shares, strict=True)]

    z, rz, rr = preconditioner.apply(residual, spare)
    if not rz > 0:
        return x, Exit.CONVERGED if rr == 0 else Exit.NEGATIVE_CURVATURE
    rz_goal, rr_goal = tolerance**2 * rz, tolerance**2 * rr
    lengths, xx = advance(0.0, 0.0, z), 0.0
    for step in range(limit):
        space.poll()
        if interrupts is not None and interrupts(step):
            break
        work.cg_iterations += 1
        preconditioner.observe(step, x, residual)
        spare, share = matrix.product(p, z)
        curvature, xp, pp = space.sums(share, *lengths)
        convex = curvature > 0
        alpha = rz / curvature if convex else 0.0
        reached = xx + alpha * (2 * xp + alpha * pp)
        if region is not None and not (convex and reached < region.radius**2):
            x += _to_boundary(xx, xp, pp, region.radius) * p
            return x, Exit.BOUNDARY
        if not convex:
            return x, Exit.NEGATIVE_CURVATURE
        previous, xx = rz, reached
        z, rz, rr = preconditioner.reduce_and_apply(residual, alpha, spare, matrix.free)
        lengths = advance(alpha, rz / previous, z)
        if not rz > 0 or (rz <= rz_goal and rr <= rr_goal):
            return x, Exit.CONVERGED
    return x, Exit.EXHAUSTED


def _to_boundary(xx: float, xp: float, pp: float, radius: float) -> float:
    """The positive t at which ``|x + t p|`` is the radius."""
    room = radius * radius - xx
    denominator = xp + math.sqrt(max(xp * xp + pp * room, 0.0))
    return room / denominator if denominator > 0 else 0.0
