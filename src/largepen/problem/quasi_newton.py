"""SR1 and BFGS approximations of the Lagrangian's Hessian."""

import math
from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import LowRank, Operator
from largepen.linalg.space import Space

Term = tuple[float, Vector]  # a sign and u, for sign u u^T

SKIP_COSINE = 1e-8  # an update whose denominator is relatively smaller than this is noise
DAMPING = 0.2  # Powell's: BFGS keeps at least this share of the curvature that it had along s


def damped(space: Space, s: Vector, y: Vector, predicted: Vector) -> tuple[Vector, float, float]:
    """y after Powell's damping towards the `predicted` ``B s``, with ``s.y`` and ``s.B s``."""
    sbs, sy = space.dots((s, predicted), (s, y))
    if sbs > 0 and sy < DAMPING * sbs:
        share = (1 - DAMPING) * sbs / (sbs - sy)
        y, sy = share * y + (1 - share) * predicted, DAMPING * sbs
    return y, sy, sbs


class QuasiNewton(ABC):
    """B, which learns from steps and the changes of the gradient over them.

    See Nocedal and Wright, Numerical Optimization, sections 6.2, 7.2 and 18.3.

    Attributes
    ----------
    gamma : float
        B starts from this multiple of the identity.
    """

    def __init__(self, kind: str, space: Space) -> None:
        self.kind, self.space, self.gamma = kind, space, 1.0

    def restart(self, gamma: float) -> None:
        """Before any update, set the first guess of the curvature."""
        self.gamma = gamma

    @abstractmethod
    def dot(self, v: Vector) -> Vector: ...

    def update(self, step: Vector, change: Vector) -> None:
        """Learn that the gradient changed by `change` over `step`."""
        ss, sy, yy = self.space.dots((step, step), (step, change), (change, change))
        if not (ss > 0 and math.isfinite(yy)):
            return
        gamma = None
        if sy > SKIP_COSINE * math.sqrt(ss * yy):
            # SR1 could not use a pair that gamma already fits, so it takes a larger gamma.
            gamma = sy / ss if self.kind == "bfgs" else 1.1 * yy / sy
        self._learn(step, change, gamma)

    @abstractmethod
    def _learn(self, step: Vector, change: Vector, gamma: float | None) -> None: ...

    def _terms(self, s: Vector, y: Vector) -> list[Term]:
        """What to add to B, so that it maps s to y."""
        predicted = self.dot(s)
        if self.kind == "sr1":
            error = y - predicted
            es, ee, ss = self.space.dots((error, s), (error, error), (s, s))
            useful = abs(es) > SKIP_COSINE * math.sqrt(ee * ss)
            return [(math.copysign(1.0, es), error / math.sqrt(abs(es)))] if useful else []
        y, sy, sbs = damped(self.space, s, y, predicted)
        if not sbs > 0:
            return []
        return [(-1.0, predicted / math.sqrt(sbs)), (1.0, y / math.sqrt(sy))]


class FullMemory(QuasiNewton):
    """B as a dense `matrix`, for a small problem."""

    def __init__(self, kind: str, n: int, space: Space) -> None:
        super().__init__(kind, space)
        self.matrix, self._scaled = np.eye(n), False

    def restart(self, gamma: float) -> None:
        self.matrix *= gamma / self.gamma
        self.gamma = gamma

    def dot(self, v: Vector) -> Vector:
        return self.matrix @ v

    def _learn(self, step: Vector, change: Vector, gamma: float | None) -> None:
        if gamma is not None and not self._scaled:
            self.restart(gamma)
        self._scaled = True
        for sign, u in self._terms(step, change):
            self.matrix += sign * np.outer(u, u)


class LimitedMemory(QuasiNewton):
    """``B = gamma I + sum of sign u u^T``, rebuilt from the latest pairs of step and change."""

    def __init__(self, kind: str, memory: int, space: Space) -> None:
        super().__init__(kind, space)
        self.pairs: deque[tuple[Vector, Vector]] = deque(maxlen=memory)
        self.terms: list[Term] = []

    def dot(self, v: Vector) -> Vector:
        product = self.gamma * v
        weights = self.space.dots(*((u, v) for _, u in self.terms))
        for (sign, u), weight in zip(self.terms, weights, strict=True):
            product += (sign * weight) * u
        return product

    def operator(self, n: int) -> Operator:
        """B, until the next update."""
        basis = np.reshape([u for _, u in self.terms], (len(self.terms), n))
        form = LowRank(np.full(n, self.gamma), basis, np.array([sign for sign, _ in self.terms]))
        return Operator(self.dot, self.dot, (n, n), low_rank=form)

    def _learn(self, step: Vector, change: Vector, gamma: float | None) -> None:
        self.pairs.append((step, change))
        self.gamma, self.terms = gamma or self.gamma, []
        for pair in self.pairs:
            self.terms += self._terms(*pair)
