"""The convex quadratic program of one step, with rows that may be broken at a price::

    minimise  g.d + d.B d / 2 + price . (distance of J d from [row_lower, row_upper])
    subject to  lower <= d <= upper

The primal-dual active set method usually ends after a few faces, but it may cycle. Then Mehrotra's
method finds the face. All ranks hold every row, each cut to the rank's own variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.space import Space
from largepen.methods.lbfgs.curvature import ACCURACY, Curvature

MOST_FACES, MOST_INTERIOR_STEPS = 12, 50
TO_BOUNDARY = 0.995


class Step(NamedTuple):
    """A solution, the multipliers of its rows, and the variables held on each side."""

    d: Vector
    y: Vector
    low: Mask
    high: Mask


@dataclass
class Subproblem:
    space: Space
    gradient: Vector
    curvature: Curvature
    lower: Vector
    upper: Vector
    rows: np.ndarray
    row_lower: Vector
    row_upper: Vector
    price: Vector
    give: Vector  # about how far a unit multiplier moves its row

    def times_rows(self, d: Vector) -> Vector:
        return self.space.total(self.rows @ d)

    def solve(self, guess: Step) -> Step:
        """Starts from the face of the `guess`, whose d is not used."""
        if (step := self._by_faces(guess, MOST_FACES)) is not None:
            return step
        interior = _Interior(self).solve()
        return self._by_faces(interior, 2) or interior

    def _by_faces(self, guess: Step, most: int) -> Step | None:
        space, price = self.space, self.price
        fixed, equality = self.lower == self.upper, self.row_lower == self.row_upper
        low, high = guess.low & (self.lower > -np.inf), guess.high & (self.upper < np.inf)
        y, e = np.clip(guess.y, -price, price), ACCURACY * self.give
        side = np.where(equality & (y == 0), 1.0, np.sign(y))
        side[np.isinf(np.where(side > 0, self.row_upper, self.row_lower))] = 0.0
        broken = np.zeros(len(y), bool)
        for _ in range(most):
            space.poll()
            held, active = low | high | fixed, (side != 0) & ~broken
            d = np.where(low | fixed, self.lower, np.where(high, self.upper, 0.0))
            y = np.where(broken, side * price, np.where(active, np.clip(y, -price, price), 0.0))
            target = np.where(active, np.where(side > 0, self.row_upper, self.row_lower), 0.0)
            solve = self.curvature.solver(
                self.rows, np.where(held, np.inf, 0.0), np.where(active, e, np.inf)
            )
            dd, dy = solve(-self.slope(d, y), active * (target - self.times_rows(d)))
            d, y = d + dd, y + dy
            slope, c = self.slope(d, y), self.times_rows(d)
            new_low = np.where(held, low & (slope >= 0), d < self.lower)
            new_high = np.where(held, high & (slope <= 0), d > self.upper)
            beyond = (c > self.row_upper) * 1.0 - (c < self.row_lower)
            kept = np.where(equality & (y != 0), np.sign(y), side * (side * y >= 0))
            new_side = np.where(side == 0, beyond, np.where(active, kept, side))
            new_broken = np.where(broken, beyond == side, (new_side != 0) & (np.abs(y) > price))
            same = (equality | (new_side == side)).all() and (new_broken == broken).all()
            if not space.any(not same or ((new_low != low) | (new_high != high)).any()):
                return Step(d, y, low, high) if space.all_finite(d, y) else None
            low, high, side, broken = new_low, new_high, new_side, new_broken
        return None

    def slope(self, d: Vector, y: Vector) -> Vector:
        """The gradient of the Lagrangian."""
        return self.gradient + self.curvature.dot(d) + y @ self.rows


class _Interior:
    """Mehrotra's predictor-corrector method.

    A finite bound has a gap and a multiplier. A finite side of a row has two such pairs: its slack
    and its multiplier, and the amount by which it is broken and the rest of its price.
    """

    def __init__(self, program: Subproblem) -> None:
        self._program = p = program
        self._free = p.lower < p.upper
        self._at, self._sign, self._bound = _sides(p.lower, p.upper, self._free)
        self._row, self._row_sign, self._row_bound = _sides(p.row_lower, p.row_upper, True)
        self._cuts = len(self._at), len(self._at) + len(self._row)

    def solve(self) -> Step:
        p, space, at, sign = self._program, self._program.space, self._at, self._sign
        d, price = np.where(self._free, 0.0, p.lower), p.price[self._row]
        diagonal = p.curvature.diagonal
        lengths = np.minimum(np.abs(p.gradient) / diagonal, p.upper - p.lower)
        excess = np.maximum(-self._row_sign * self._row_bound, 0.0)
        count = space.size(at) + 2 * len(price)
        energy = space.dot(lengths, np.abs(p.gradient)) + price @ excess
        product = energy / max(count, 1) or 1.0
        least = np.minimum(np.sqrt(product / diagonal), (p.upper - p.lower) / 2)
        gaps = np.concatenate(
            [
                np.maximum(sign * self._bound, least[at]),
                np.maximum(self._row_sign * self._row_bound, 0.0) + 2 * product / price,
                excess + 2 * product / price,
            ]
        )
        duals = np.concatenate([product / gaps[: len(at)], price / 2, price / 2])
        for _ in range(MOST_INTERIOR_STEPS):
            space.poll()
            total = self._sum(gaps * duals)
            if not total > ACCURACY * energy:
                break
            newton = self._newton(d, gaps, duals)
            _, d_gaps, d_duals = newton(-gaps * duals)
            length = self._longest(gaps, d_gaps, duals, d_duals)
            reached = self._sum((gaps + length * d_gaps) * (duals + length * d_duals))
            centre = (reached / total) ** 3 * total / count
            dd, d_gaps, d_duals = newton(centre - gaps * duals - length**2 * d_gaps * d_duals)
            if not space.all_finite(dd, d_gaps, d_duals):
                break
            length = TO_BOUNDARY * self._longest(gaps, d_gaps, duals, d_duals)
            d, gaps, duals = d + length * dd, gaps + length * d_gaps, duals + length * d_duals
        (gap, slack, _), (z, v, _) = np.split(gaps, self._cuts), np.split(duals, self._cuts)
        low, high = np.zeros((2, len(d)), bool)
        on_bound = z > diagonal[at] * gap
        low[at[on_bound & (sign < 0)]], high[at[on_bound & (sign > 0)]] = True, True
        y = self._on_rows(self._row_sign * v * (v * p.give[self._row] > slack))
        return Step(np.clip(d, p.lower, p.upper), y, low, high & ~low)

    def _newton(
        self, d: Vector, gaps: Vector, duals: Vector
    ) -> Callable[[Vector], tuple[Vector, Vector, Vector]]:
        """A function from the wanted change of the products to that of d, gaps and duals."""
        p, at, sign, row, row_sign = self._program, self._at, self._sign, self._row, self._row_sign
        (gap, slack, excess), (z, v, rest) = np.split(gaps, self._cuts), np.split(duals, self._cuts)
        slope = p.slope(d, self._on_rows(row_sign * v)) + np.bincount(at, sign * z, len(d))
        gap_error = sign * (self._bound - d[at]) - gap
        row_error = row_sign * (p.times_rows(d)[row] - self._row_bound) + slack - excess
        weights = 1 / (slack / v + excess / rest + ACCURACY * p.give[row])
        e = 1 / self._on_rows(weights)  # infinite for a row without bounds
        barrier = np.where(self._free, np.bincount(at, z / gap, len(d)), np.inf)
        solve = p.curvature.solver(p.rows, barrier, e)

        def step(change: Vector) -> tuple[Vector, Vector, Vector]:
            of_gap, of_slack, of_excess = np.split(change, self._cuts)
            push = (of_gap - z * gap_error) / gap
            pull = weights * (row_error + of_slack / v - of_excess / rest)
            ry = -np.where(e < np.inf, e, 0.0) * self._on_rows(row_sign * pull)
            dd, dy = solve(-slope - np.bincount(at, sign * push, len(d)), ry)
            d_gap = gap_error - sign * dd[at]
            dv = pull + weights * row_sign * (e[row] * dy[row] + ry[row])
            d_gaps = d_gap, (of_slack - slack * dv) / v, (of_excess + excess * dv) / rest
            return dd, np.concatenate(d_gaps), np.concatenate([(of_gap - z * d_gap) / gap, dv, -dv])

        return step

    def _on_rows(self, of_sides: Vector) -> Vector:
        return np.bincount(self._row, of_sides, len(self._program.price)).astype(float)

    def _sum(self, products: Vector) -> float:
        own, shared = np.split(products, self._cuts[:1])
        return self._program.space.sum(own.sum()) + shared.sum()

    def _longest(self, gaps: Vector, d_gaps: Vector, duals: Vector, d_duals: Vector) -> float:
        fall = max(np.max(-d_gaps / gaps, initial=1.0), np.max(-d_duals / duals, initial=1.0))
        return 1 / self._program.space.max(fall)


def _sides(lower: Vector, upper: Vector, chosen: Mask | bool) -> tuple[np.ndarray, Vector, Vector]:
    """The index, the sign (+ for an upper side) and the value of each finite side."""
    below, above = (np.flatnonzero(chosen & np.isfinite(bound)) for bound in (lower, upper))
    signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
    return np.concatenate([below, above]), signs, np.concatenate([lower[below], upper[above]])
