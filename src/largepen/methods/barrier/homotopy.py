"""Newton's homotopy for a square system: the curve ``c(x) = t c(x0)``, from t = 1 down to 0.

Damped Newton steps follow the same curve, but stop where it turns back and J is singular.
Pseudo-arclength continuation goes round such folds (Allgower and Georg, 1990).
"""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver, NotConvex, SolverUnfit
from largepen.methods.barrier.inverse import Inverse
from largepen.methods.barrier.line_search import SHORTEST_STEP
from largepen.methods.barrier.newton import LOOSE_TOLERANCE
from largepen.methods.penalties import MAX_PENALTY, RUNAWAY
from largepen.methods.run import Run
from largepen.problem.model import Point
from largepen.stalling import HALF
from largepen.trust_region.corrections import MAX_CORRECTIONS

MOST_TRIALS = 50  # each costs a factorisation


def follow_homotopy(run: Run, solver: AugmentedSolver, start: Point) -> Point | None:
    """A point near a root; or None if the curve leaves the bounds or runs away."""
    curve, point, t = _Curve(solver, start), start, 1.0
    try:
        tangent = curve.tangent(Inverse(solver, start), np.append(0 * start.x, -1.0))
        length = HALF**2 * min(1 / abs(tangent[-1]), np.sqrt(len(tangent)))
        shortest = np.sqrt(SHORTEST_STEP) * length
        for _ in range(MOST_TRIALS):
            if not length > shortest or t > RUNAWAY:
                break
            if (found := curve.advance(point, t, tangent, length)) is None:
                length *= HALF
                continue
            point, t, tangent, length = found
            with run.searching():
                run.record(point, np.zeros(len(point.c)), MAX_PENALTY)
            if t <= LOOSE_TOLERANCE:
                return point
    except (NotConvex, SolverUnfit):
        pass
    return None


class _Curve:
    """Directions along it are of x, relative to its size at the start, and then of t."""

    def __init__(self, solver: AugmentedSolver, start: Point) -> None:
        self._solver, self._first, self._sizes = solver, start.excess, 1 + np.abs(start.x)
        self._off = 0.0  # how far the latest point is from the curve

    def tangent(self, inverse: Inverse, onward: Vector) -> Vector:
        """Of length 1, and on the side of `onward`."""
        tangent = np.append(-inverse.step(self._first) / self._sizes, 1.0)
        return tangent / np.copysign(np.linalg.norm(tangent), tangent @ onward)

    def advance(
        self, point: Point, t: float, tangent: Vector, length: float
    ) -> tuple[Point, float, Vector, float] | None:
        """Predict along the tangent, and correct at right angles to it with one factorisation.

        Returns the new point, t, tangent and length, unless the corrections contract too slowly.
        """
        if tangent[-1] < 0:
            length = min(length, -t / tangent[-1])
        move, inverse, limit = length * tangent, None, HALF * length + 2 * self._off
        for corrections in range(MAX_CORRECTIONS + 1):
            x, t = point.x + self._sizes * move[:-1], t + move[-1]
            if (point.model.project(x) != x).any() or not (point := point.model.evaluate(x)).finite:
                return None
            if inverse is None:
                if not point.smooth:
                    return None
                inverse = Inverse(self._solver, point)
                onward = self.tangent(inverse, tangent)
            move = np.append(inverse.step(point.excess - t * self._first) / self._sizes, 0.0)
            move -= (move @ tangent) / (onward @ tangent) * onward
            size = float(np.linalg.norm(move))
            if size <= LOOSE_TOLERANCE * length and point.smooth:
                self._off = size
                return point, t, onward, length * (1 if corrections > 2 else 2)
            if not size < limit:
                return None
            limit = HALF * size
        return None
