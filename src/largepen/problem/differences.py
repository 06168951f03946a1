"""Finite differences that never leave the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.space import Space

EPSILON = float(np.finfo(float).eps)
SECOND_ORDER_STEP = EPSILON ** (1 / 3)  # in double precision

Box = tuple[Vector, Vector]
Precision = Callable[[], float]  # a function's relative rounding error, known once it has run


def _partial_derivative(
    function: Callable[[Vector], Any], x: Vector, box: Box, precision: Precision
) -> Callable[[int], Any]:
    """A second-order estimate for any one variable: central, or one-sided near a bound.

    This is no generator, which would turn the user's StopIteration into a RuntimeError.
    """
    (lower, upper), value = box, function(x)
    length = precision() ** (1 / 3)

    def slope(j: int, step: float) -> tuple[float, Any]:
        moved = x.copy()
        moved[j] = min(max(x[j] + step, lower[j]), upper[j])
        step = moved[j] - x[j]
        return step, (function(moved) - value) / step if step else 0.0 * value

    def partial(j: int) -> Any:
        step = length * max(1.0, abs(x[j]))
        above, below = upper[j] - x[j], x[j] - lower[j]
        if min(above, below) >= step:
            steps = step, -step
        else:
            step = min(step, above / 2) if above >= below else -min(step, below / 2)
            steps = step, 2 * step
        (a, slope_a), (b, slope_b) = slope(j, steps[0]), slope(j, steps[1])
        return (b * slope_a - a * slope_b) / (b - a) if a and a != b else slope_b

    return partial


def gradient(
    objective: Callable[[Vector], float], x: Vector, box: Box, precision: Precision
) -> Vector:
    """The gradient, from 2n + 1 values. A fixed variable's entry is zero."""
    partial = _partial_derivative(objective, x, box, precision)
    return np.array([partial(j) for j in range(len(x))], dtype=float)


def jacobian(
    constraints: Callable[[Vector], Vector],
    x: Vector,
    box: Box,
    precision: Precision = lambda: EPSILON,
) -> scipy.sparse.csr_array:
    """The Jacobian, from 2n + 1 values, keeping only its nonzeros."""
    partial = _partial_derivative(constraints, x, box, precision)
    rows, values = [], []
    for j in range(len(x)):
        column = partial(j)
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.concatenate(values), np.concatenate(rows), starts
    return scipy.sparse.csc_array(columns, shape=(len(column), len(x))).tocsr()


def directional(
    function: Callable[[Vector], Vector],
    x: Vector,
    box: Box,
    precision: Precision,
    space: Space,
) -> Callable[[Vector], Vector]:
    """The map from v to the derivative along v of `function`, to first order.

    Entries of v that would leave the box step backwards instead, at the cost of a second value.
    Variables whose box is too narrow for either take a shorter step of their own.
    """
    lower, upper = box
    value = function(x)
    length = space.max(precision()) ** (1 / 2) * max(1.0, space.max_norm(x))
    narrow = (lower < upper) & (upper - lower < 3 * length)
    has_narrow = space.any(narrow.any())

    def change(step: Vector) -> Vector:
        ahead, behind = x + step, x - step
        fits = (lower <= ahead) & (ahead <= upper)
        reverse = ~fits & (lower <= behind) & (behind <= upper)
        base = function(np.where(reverse, behind, x)) if space.any(reverse.any()) else value
        return function(np.where(fits, ahead, x)) - base

    def derivative(v: Vector) -> Vector:
        size = space.max_norm(v)
        if not 0 < size < np.inf:
            return 0.0 * v
        step = v * (length / size)
        if not has_narrow:
            return change(step) * (size / length)
        total = change(step * ~narrow)
        if shortening := 3 * space.max_norm(step[narrow] / (upper - lower)[narrow]):
            total += shortening * change(step * narrow / shortening)
        return total * (size / length)

    return derivative
