"""How to take the products that reveal a sparse matrix, and how far to trust them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Operator

EPSILON = float(np.finfo(float).eps)
SAFETY = 4.0  # on an error that was measured once
OUTLIER = 1e4  # a row with this many times its share of the error shows a floor under all rows


@dataclass(eq=False)
class Probe:
    """An operator that is applied only to ``steps * w``, for weights w between 0 and 1.

    That lets a difference of two values stand for a product: the steps are then small, and point
    away from the bounds.

    Attributes
    ----------
    steps : ndarray
        Zero for a column that is not wanted.
    has_rows : bool
        Whether a product with the transpose reads a row.
    floor : ndarray or float
        The error of a product that is known beforehand, in each row.
    """

    operator: Operator
    steps: Vector
    has_rows: bool = True
    floor: Vector | float = 0.0

    def weights(self, seed: int) -> Vector:
        """Random weights, none near zero. Alone they sum to no accidental zero."""
        return np.random.default_rng(seed).uniform(0.5, 1.0, len(self.steps))

    def products(self, weights: Iterable[Vector]) -> Iterator[Vector]:
        return self.operator.dot_each(self.steps * w for w in weights)

    def rows(self, wanted: Iterable[int]) -> Iterator[Vector]:
        """Each of those rows, whole."""
        size = self.operator.shape[0]
        return self.operator.transpose().dot_each(np.eye(1, size, i)[0] for i in wanted)


class Noise(NamedTuple):
    """The error of a product: `relative` to the size of a row's terms, and `absolute` in all.

    `excess` is a factor on each row's, as far as a search has found it to be noisier than that.
    """

    relative: float = EPSILON
    absolute: float = 0.0
    excess: Vector | float = 1.0

    @classmethod
    def measure(cls, probe: Probe) -> tuple["Noise", Vector]:
        """How far three products are from linear, and the size of each row's."""
        u, v = probe.weights(1), probe.weights(2)
        first, second, middle = probe.products((u, v, (u + v) / 2))
        size = np.maximum(np.abs(first), np.abs(second))
        defect = np.maximum(np.abs(first + second - 2 * middle) - SAFETY * probe.floor, 0.0)
        relative = max(EPSILON, float(defect.sum() / (size.sum() or 1.0)))
        # A fast transform leaves the same rounding error in every row, empty ones included.
        return cls(
            relative, float(defect[defect > OUTLIER * relative * size].max(initial=0.0))
        ), size

    def of(self, probe: Probe, size: Vector) -> Vector:
        """A bound on the error in rows of that size."""
        return SAFETY * self.excess * (self.relative * size + self.absolute + probe.floor)
