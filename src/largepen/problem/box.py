"""Points within the bounds."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.threads import kernel

BOUND_PUSH = 1e-2
NEARBY = 0.1  # the relative distance of a point at which a function is unlikely to be special
NUDGE = 1e-2  # a relative move that is enough to break a symmetry, or to leave a saddle
TO_BOUNDARY = 0.99  # of the way, that an interior step may go


def projected(x: Vector, lower: Vector, upper: Vector) -> Vector:
    """The nearest point in the box, in a new array. NaN stays."""
    nearest = np.empty(len(x))
    _project(x, lower, upper, nearest)
    return nearest


@kernel
def _project(x: Vector, lower: Vector, upper: Vector, out: Vector) -> None:
    for j in range(len(x)):
        out[j] = lower[j] if x[j] < lower[j] else upper[j] if x[j] > upper[j] else x[j]


@kernel
def room_ahead(x: float, lower: float, upper: float, slope: float) -> float:
    """The distance to the bound that a descent along this slope leads to."""
    return x - lower if slope > 0 else upper - x


def pushed_inside(x: Vector, lower: Vector, upper: Vector, push: float = BOUND_PUSH) -> Vector:
    """x, at least ``push * min(max(1, |bound|), width of the box)`` from each bound."""
    inside = np.array(x, float)
    _push(inside, lower, upper, push)
    return inside


@kernel
def _push(x: Vector, lower: Vector, upper: Vector, push: float) -> None:
    for j in range(len(x)):
        width = upper[j] - lower[j]
        floor = lower[j] + push * min(max(1.0, abs(lower[j])), width)
        ceiling = upper[j] - push * min(max(1.0, abs(upper[j])), width)
        if x[j] < floor:  # never so for the NaN of an infinite bound
            x[j] = floor
        if x[j] > ceiling:
            x[j] = ceiling


def interior_step(closing: float) -> float:
    """The step, up to 1, that keeps a gap open, if a full one closes that share of it."""
    return TO_BOUNDARY / max(closing, TO_BOUNDARY)


def displaced(x: Vector, lower: Vector, upper: Vector, shares: Vector) -> Vector:
    """x, moved by those shares of ``max(1, |x|)`` or of a narrower box, and well inside it."""
    moved = shares * np.minimum(np.maximum(1.0, np.abs(x)), upper - lower)
    moved = np.where((x + moved < lower) | (x + moved > upper), -moved, moved)
    return pushed_inside(x + moved, lower, upper)


def inward(x: Vector, lower: Vector, upper: Vector, sizes: Vector) -> Vector:
    """Steps of those sizes, or shorter, of which two fit in the box. They round exactly at x."""
    above, below = upper - x, x - lower
    steps = np.where((above >= below) | (above >= 2 * sizes), 1, -1) * sizes
    return (x + np.clip(steps, -below / 2, above / 2)) - x


def lengths(x: Vector, lower: Vector, upper: Vector, typical: Vector | float) -> Vector:
    """The distance over which a function of each variable may change its character.

    That is the variable's size, or its `typical` size if larger, except near a bound at zero: there
    logarithms and roots make even a tiny size count.
    """
    room = np.minimum(x - lower, upper - x)
    size = np.abs(x)
    return np.maximum(size, np.where(room > 0, np.minimum(room, typical), typical))
