"""The constraints as the reciprocal penalty sees them: blocks, equalities, and gaps to bounds."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.blocks.stacks import Stacks
from largepen.methods.semidefinite.state import State
from largepen.problem.model import Point
from largepen.problem.semidefinite.matrices import Values


class Parts(NamedTuple):
    """Values, changes or multipliers of the three kinds of constraint."""

    blocks: Vector
    equalities: Vector
    gaps: Vector

    def plus(self, other: "Parts", factor: float) -> "Parts":
        return Parts(*(a + factor * b for a, b in zip(self, other, strict=True)))


class Site(NamedTuple):
    """A point, and the values of the constraints there."""

    point: Point
    values: Values
    parts: Parts

    @property
    def finite(self) -> bool:
        return self.point.finite and self.values.finite


class ConeForm:
    """The blocks are ``weights * A(x)``, and then a 1-by-1 block for each side of an inequality.

    Attributes
    ----------
    cone : Stacks
        Their layout.
    """

    def __init__(self, start: State, weights: Vector) -> None:
        self._model, self._matrices = start.point.model, start.values.matrices
        model, self._weights, self._own = self._model, weights, len(weights)
        self._equal = model.c_lower == model.c_upper
        self._sides, self._side_limits = _sides(model.c_lower, model.c_upper)
        self._bounds, self._bound_limits = _sides(model.lower, model.upper)
        singles = len(self._side_limits)
        self.cone = Stacks(self._matrices.stacks.shapes + [(singles, 1, 1)] * (singles > 0))

    def site(self, x: Vector) -> Site:
        point = self._model.evaluate(x)
        values = self._matrices.at(point.x)
        parts = Parts(
            np.concatenate([self._weights * values.a, self._sides @ point.c - self._side_limits]),
            (point.c - self._model.c_lower)[self._equal],
            self._bounds @ point.x - self._bound_limits,
        )
        return Site(point, values, parts)

    def violation(self, site: Site) -> float:
        """That of the blocks."""
        rows = -site.parts.blocks[self._own :].min(initial=0.0)
        return max(site.values.scaled_violation(self._weights), float(rows))

    def rates(self, site: Site, d: Vector) -> Parts:
        """The changes along d, to first order."""
        rows = site.point.jacobian.dot(d)
        blocks = np.concatenate([self._weights * site.values.product(d), self._sides @ rows])
        return Parts(blocks, rows[self._equal], self._bounds @ d)

    def pull(self, site: Site, duals: Parts) -> Vector:
        """The constraints' part of the Lagrangian's gradient."""
        return self.state(site, duals, 0.0).pull - duals.gaps @ self._bounds

    def state(self, site: Site, duals: Parts, mu: float) -> State:
        y = -(duals.blocks[self._own :] @ self._sides)
        y[self._equal] = duals.equalities
        return State(site.point, site.values, y, self.unscaled(duals.blocks), mu)

    def duals(self, state: State) -> Parts:
        """The inverse of `state`, with no multipliers on the gaps."""
        blocks = state.multipliers / self._weights, np.maximum(-self._sides @ state.y, 0.0)
        return Parts(np.concatenate(blocks), state.y[self._equal], np.zeros(self._bounds.shape[0]))

    def unscaled(self, dual: Vector) -> Vector:
        """What acts on A(x) as `dual` does on the blocks."""
        return self._weights * dual[: self._own]

    def stiffnesses(self, singles: Vector, mu: float, gaps: Vector) -> tuple[Vector, Vector]:
        """The curvature of each variable's terms and of each row's, from those of their sides."""
        rows = singles @ abs(self._sides)
        return gaps @ abs(self._bounds), np.where(self._equal, mu, rows)

    def singles(self, blocks: Vector) -> Vector:
        """The entries that belong to rows."""
        return blocks[self._own :]


def _sides(lower: Vector, upper: Vector) -> tuple[scipy.sparse.csr_array, Vector]:
    """R and b such that ``R v >= b`` states the ranges that are wider than a point."""
    ranged = lower < upper
    below, above = (np.flatnonzero(ranged & np.isfinite(limit)) for limit in (lower, upper))
    signs = np.repeat([1.0, -1.0], [len(below), len(above)])
    entries = signs, np.concatenate([below, above]), np.arange(len(signs) + 1)
    matrix = scipy.sparse.csr_array(entries, shape=(len(signs), len(lower)))
    return matrix, np.concatenate([lower[below], -upper[above]])
