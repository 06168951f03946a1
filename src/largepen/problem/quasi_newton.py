"""Limited-memory SR1 and BFGS approximations of the Lagrangian's Hessian."""

import math
from collections import deque

from largepen.arrays import Vector
from largepen.linalg.space import Space

SKIP_COSINE = 1e-8  # an update whose denominator is relatively smaller than this is noise
DAMPING = 0.2  # Powell's: BFGS keeps at least this share of the curvature that it had along s


class LimitedMemory:
    """``B = gamma I + sum of sign u u^T``, rebuilt from the latest pairs of step and change.

    See Nocedal and Wright, Numerical Optimization, sections 6.2, 7.2 and 18.3.
    """

    def __init__(self, kind: str, memory: int, space: Space) -> None:
        self.kind, self.space = kind, space
        self.pairs: deque[tuple[Vector, Vector]] = deque(maxlen=memory)
        self.gamma = 1.0
        self.terms: list[tuple[float, Vector]] = []

    def dot(self, v: Vector) -> Vector:
        product = self.gamma * v
        weights = self.space.dots(*((u, v) for _, u in self.terms))
        for (sign, u), weight in zip(self.terms, weights, strict=True):
            product += (sign * weight) * u
        return product

    def update(self, step: Vector, change: Vector) -> None:
        """Learn that the gradient changed by `change` over `step`."""
        ss, sy, yy = self.space.dots((step, step), (step, change), (change, change))
        if not (ss > 0 and math.isfinite(yy)):
            return
        self.pairs.append((step, change))
        if sy > SKIP_COSINE * math.sqrt(ss * yy):
            # SR1 could not use a pair that gamma already fits, so it takes a larger gamma.
            self.gamma = sy / ss if self.kind == "bfgs" else 1.1 * yy / sy
        self.terms = []
        add = self._add_bfgs if self.kind == "bfgs" else self._add_sr1
        for pair in self.pairs:
            add(*pair)

    def _add_sr1(self, s: Vector, y: Vector) -> None:
        error = y - self.dot(s)
        es, ee, ss = self.space.dots((error, s), (error, error), (s, s))
        if abs(es) > SKIP_COSINE * math.sqrt(ee * ss):
            self.terms.append((math.copysign(1.0, es), error / math.sqrt(abs(es))))

    def _add_bfgs(self, s: Vector, y: Vector) -> None:
        predicted = self.dot(s)
        sbs, sy = self.space.dots((s, predicted), (s, y))
        if not sbs > 0:
            return
        if sy < DAMPING * sbs:
            share = (1 - DAMPING) * sbs / (sbs - sy)
            y, sy = share * y + (1 - share) * predicted, DAMPING * sbs
        self.terms += [(-1.0, predicted / math.sqrt(sbs)), (1.0, y / math.sqrt(sy))]
