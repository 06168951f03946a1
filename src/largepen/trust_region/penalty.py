"""The penalty term of the augmented Lagrangian, with each slack at its exact minimiser.

The term is ``mu/2 dist(c + y/mu, range)^2 - |y|^2 / (2 mu)``. That is ``y.c + mu/2 |c|^2`` for an
equality and ``(max(0, y + mu g)^2 - y^2) / (2 mu)`` for ``g <= 0``. Its gradient with respect to
c is the first-order estimate of the multipliers.
"""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.threads import kernel
from largepen.problem.model import Point


@kernel
def _change(above: Vector, below: Vector, mu: float, t: Vector) -> float:
    total = 0.0
    for i in range(len(t)):
        pull = mu * t[i]
        old = max(above[i], 0.0) + min(below[i], 0.0)
        new = max(above[i] + pull, 0.0) + min(below[i] + pull, 0.0)
        # On one quadratic piece the difference is known without cancellation.
        difference = t[i] if old * new > 0 or above[i] == below[i] else (new - old) / mu
        total += difference * (old + new) / 2
    return total


@kernel
def _slopes(
    above: Vector, below: Vector, mu: float, t: Vector, rate: Vector, step: float
) -> tuple[float, float]:
    slope = curvature = 0.0
    for i in range(len(t)):
        here = mu * t[i]
        there = here + mu * step * rate[i]
        old = max(above[i] + here, 0.0) + min(below[i] + here, 0.0)
        new = max(above[i] + there, 0.0) + min(below[i] + there, 0.0)
        slope += rate[i] * (mu * step * rate[i] if old * new > 0 else new - old)
        if new != 0:
            curvature += mu * rate[i] * rate[i]
    return slope, curvature


class Penalty:
    """The term as a function of the change t of the constraints from their values at a point.

    Attributes
    ----------
    above, below : ndarray
        The multipliers that the rows would have at t = 0, if held to their upper or lower bounds.
    """

    def __init__(self, point: Point, y: Vector, mu: float) -> None:
        model = point.model
        self.y, self.mu = y, mu
        self.above = y + mu * (point.c - model.c_upper)
        self.below = y + mu * (point.c - model.c_lower)
        self.equality = model.c_lower == model.c_upper

    def multipliers(self, t: Vector | float = 0.0) -> Vector:
        pull = self.mu * t
        return np.maximum(self.above + pull, 0.0) + np.minimum(self.below + pull, 0.0)

    def on_side(self, side: Vector, multipliers: Vector) -> Vector:
        """The multipliers, but zero for each inequality whose sign is not that of `side`."""
        return np.where((side * multipliers > 0) | self.equality, multipliers, 0.0)

    def change(self, t: Vector) -> float:
        """This rank's share of the term's rise from 0 to t."""
        return _change(self.above, self.below, self.mu, t)

    def slopes(self, t: Vector, rate: Vector, step: float) -> tuple[float, float]:
        """Shares, along ``t + step rate``, of the slope's rise since t and of the curvature."""
        return _slopes(self.above, self.below, self.mu, t, rate, step)


def slack_residual(point: Point, y: Vector, mu: float) -> Vector:
    """``c - s`` for the best slacks s. It vanishes when c is feasible and complementary to y."""
    model = point.model
    return np.minimum(np.maximum(-y / mu, point.c - model.c_upper), point.c - model.c_lower)
