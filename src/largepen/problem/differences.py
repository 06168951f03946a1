"""Finite differences that never leave the bounds, with steps that suit each variable and the noise.

See Gill, Murray, Saunders and Wright (1983) on choosing the steps, and More and Wild (2011) on
measuring noise by a table of differences.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import Operator
from largepen.linalg.probing.probe import Probe
from largepen.linalg.space import Space
from largepen.problem.box import NEARBY, inward, lengths

Box = tuple[Vector, Vector]
Precision = Callable[[], float]  # a function's relative rounding error, known once it has run
Columns = Iterator[tuple[np.ndarray, np.ndarray]]  # some variables, and a row of slopes for each

TINY = 1e-300  # a divisor in place of zero, whose inverse does not overflow
BLOCK = 256  # columns in memory at a time
SIGNAL = 100.0  # times the noise: a smaller change of the function says nothing
WIDENING, WIDENINGS = 1e4, 2  # of a step that gave no signal
LONGEST_STEP = 30.0  # times the usual central step, for a function that is nearly linear
SHRINKING = 4.0  # a central step that should be this much shorter is taken again
NOISE_SPACING = 1e-7  # relative; third differences of a smooth function vanish at it
NOISIEST = 1e-3  # relative


class Differences:
    """The first derivatives of one function, whose value may be a number or a vector.

    Parameters
    ----------
    typical : ndarray
        The size of each variable, below which its step does not shrink without a reason.

    Attributes
    ----------
    central : bool
        Whether they are of second order: central, or from two steps to one side at a bound.
    extrapolated : bool
        Whether columns are of fourth order, for three times the calls.
    relative_noise : float
        The error of a value, beside the size of the function and of its changes.
    """

    def __init__(
        self, function: Callable[[Vector], Any], box: Box, typical: Vector, rounding: Precision
    ) -> None:
        self.function, self.typical, self.central = function, typical, True
        self._box, self._rounding = box, rounding
        self._reach = np.zeros(len(typical))  # a larger size, where the typical one gave no signal
        self._curvature = np.zeros(len(typical))  # the largest of any row, over that row's noise
        self._measured: Vector | float = 0.0
        self._relative, self.extrapolated = 0.0, False

    @property
    def relative_noise(self) -> float:
        return max(self._relative, self._rounding())

    def noise(self, value: Vector) -> Vector:
        """The error of each entry of a value."""
        return np.maximum(self._rounding() * np.abs(value), self._measured) + TINY

    def steps(self, x: Vector) -> Vector:
        """The length of each variable's step, before any bound shortens it."""
        widest = np.maximum(np.maximum(np.abs(x), self.typical), self._reach)
        if not self.central:
            return math.sqrt(self.relative_noise) * widest
        share, length = self.relative_noise ** (1 / 3), lengths(x, *self._box, self.typical)
        known = self._curvature > 0
        curvature = np.where(known, self._curvature, 1.0)
        balanced = np.maximum(np.cbrt(length / curvature), np.sqrt(SIGNAL / curvature))
        balanced = np.clip(balanced, share * length, LONGEST_STEP * share * widest)
        return np.where(known, balanced, share * widest)

    def curvature(self, value: float) -> Vector:
        """Of a function with one value: the sizes of the Hessian's diagonal at the latest point."""
        return self._curvature * self.noise(np.array([value]))

    def gradient(self, x: Vector, value: float, stretch: float = 1.0) -> Vector:
        """Of a function with one value. A fixed variable's entry is zero."""
        gradient = np.zeros(len(x))
        for columns, slopes in self._columns(x, np.array([value]), stretch):
            gradient[columns] = slopes[:, 0]
        return gradient

    def jacobian(self, x: Vector, value: Vector, stretch: float = 1.0) -> scipy.sparse.csr_array:
        """A column at a time, keeping only the nonzeros."""
        shape = len(value), len(x)
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for columns, slopes in self._columns(x, value, stretch):
            which, rows = np.nonzero(slopes)
            entries.append((slopes[which, rows], rows, columns[which]))
        data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((data, (rows, columns)), shape)

    def probe(self, x: Vector, value: Vector, stretch: float = 1.0) -> Probe:
        """The Jacobian as an operator, whose product is a difference to one side."""

        def change(step: Vector) -> Vector:
            near = self.function(np.clip(x + step, *self._box)) - value
            if not self.central:
                return near
            return 2 * near - (self.function(np.clip(x + 2 * step, *self._box)) - value) / 2

        steps = inward(x, *self._box, stretch * self.steps(x))
        operator = Operator(change, change, (len(value), len(x)))
        return Probe(operator, steps, has_rows=False, floor=self.noise(value))

    def measure_noise(self, x: Vector, value: Vector) -> None:
        """From third differences along a line. A rounded output needs a wider table to move."""
        size = np.maximum(np.abs(x), self.typical)
        direction = inward(x, *self._box, size) * Space().random(len(x), seed=0) ** 2
        far = np.abs(self.function(x + NEARBY * direction) - value) / NEARBY
        spacing = NOISE_SPACING
        while True:
            line = [self.function(x + k * spacing * direction) for k in range(1, 6)]
            table = np.reshape(line, (len(line), -1)) - value
            if spacing > NOISIEST / SIGNAL or not ((far > 0) & ~table.any(axis=0)).any():
                break
            spacing *= SIGNAL
        third = np.diff(table, 3, axis=0, prepend=0.0)
        self._measured = np.nan_to_num(np.sqrt(np.mean(third**2, axis=0) / 20), posinf=0.0)
        shares = self._measured / (np.fmax(np.abs(value), far) + TINY)
        self._relative = min(float(shares.max(initial=0.0)), NOISIEST)
        self._curvature[:] = 0.0

    def widen_silent_steps(self, x: Vector, value: Vector, slopes: Vector) -> bool:
        """Say whether variables that seemed to have no effect show one over a longer step.

        `slopes` holds the largest of each variable's derivatives, each over its row's noise.
        """
        steps = self.steps(x)
        silent = slopes * steps < SIGNAL
        weights, factor = silent * Space().random(len(x), seed=1) ** 2, 1.0
        for _ in range(WIDENINGS if (silent & (self._box[0] < self._box[1])).any() else 0):
            factor *= WIDENING
            step = weights * inward(x, *self._box, factor * steps)
            change = np.abs(self.function(x + step) - value)
            if (shown := change > SIGNAL * self.noise(value)).any():
                # Half the step gives a quarter of the change if x is merely stationary.
                if not (np.abs(self.function(x + step / 2) - value) > change / 3)[shown].any():
                    break
                self._reach[silent] = factor * np.maximum(np.abs(x), self.typical)[silent]
                return True
        return False

    def _columns(self, x: Vector, value: Vector, stretch: float) -> Columns:
        lower, upper = self._box
        todo, steps = np.flatnonzero(lower < upper), self.steps(x)
        while len(todo):
            done = []
            for columns in np.split(todo, range(BLOCK, len(todo), BLOCK)):
                slopes = self._slopes(x, value, columns, stretch * steps[columns])
                if self.extrapolated:
                    self._extrapolate(x, value, columns, stretch * steps[columns], slopes)
                settled = self.steps(x)[columns] * SHRINKING >= steps[columns]
                done.append(settled)
                yield columns[settled], slopes[settled]
            todo, steps = todo[~np.concatenate(done)], self.steps(x)

    def _extrapolate(
        self, x: Vector, value: Vector, columns: np.ndarray, steps: Vector, slopes: np.ndarray
    ) -> None:
        """Overwrite the slopes by Richardson's, from longer steps, wherever those fit."""
        room = np.minimum(x - self._box[0], self._box[1] - x)[columns]
        longer = np.minimum(steps * self.relative_noise ** (1 / 5 - 1 / 3) / 4, NEARBY * room / 2)
        if (fits := longer > steps).any():
            curvature = self._curvature.copy()
            near, far = (self._slopes(x, value, columns[fits], k * longer[fits]) for k in (1, 2))
            slopes[fits], self._curvature = (4 * near - far) / 3, curvature

    def _slopes(self, x: Vector, value: Vector, columns: np.ndarray, steps: Vector) -> np.ndarray:
        """A row for each of those variables. Central ones also leave their curvature."""
        here, lower, upper = x[columns], self._box[0][columns], self._box[1][columns]
        first = inward(here, lower, upper, steps)

        def quotients(offsets: Vector) -> tuple[np.ndarray, np.ndarray]:
            reached, changes = np.clip(here + offsets, lower, upper), []
            for j, place in zip(columns, reached, strict=True):
                moved = x.copy()
                moved[j] = place
                changes.append(self.function(moved))
            taken = (reached - here)[:, None]
            changed = np.reshape(changes, (len(columns), -1)) - value
            return taken, changed / np.where(taken, taken, np.inf)

        a, slope_a = quotients(first)
        if not self.central:
            return slope_a
        fits = np.minimum(upper - here, here - lower) >= np.abs(first)
        b, slope_b = quotients(np.where(fits, -first, 2 * first))
        bend = (slope_b - slope_a) / np.where((a != b) & (a != 0), b - a, np.inf)
        slopes = np.where(a, slope_a - a * bend, slope_b)
        widest = np.maximum(np.abs(here), self.typical[columns])[:, None]
        strength = np.maximum(2 * np.abs(bend), np.abs(slopes) / widest) / self.noise(value)
        self._curvature[columns] = np.nan_to_num(strength.max(axis=1, initial=0.0), posinf=1 / TINY)
        return slopes


def typical_sizes(x0: Vector, lower: Vector, upper: Vector) -> Vector:
    """What the start and the box say of each variable's size. Without a word it is 1."""
    start = np.abs(np.clip(x0, lower, upper))
    sizes = np.where((start > 0) & (lower < x0) & (x0 < upper), np.minimum(start, 1.0), 1.0)
    return np.where(lower < upper, np.minimum(sizes, upper - lower), 1.0)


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
