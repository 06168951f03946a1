"""Finite differences on the interior points of a uniform grid, last axis fastest."""

import math
import numbers
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from largepen.arrays import Vector


@dataclass(frozen=True)
class Grid:
    """The ``k ** dimension`` interior points of the unit square or cube."""

    k: int
    dimension: int

    def __post_init__(self) -> None:
        if not isinstance(self.k, numbers.Integral) or self.k < 2:
            raise ValueError(f"k must be a whole number, at least 2, not {self.k!r}")

    @property
    def h(self) -> float:
        return 1 / (self.k + 1)

    @property
    def size(self) -> int:
        return self.k**self.dimension

    def wave(self, *half_periods: int) -> Vector:
        """The product over the axes of ``sin(half_periods * pi * x)``."""
        x = self.h * np.arange(1, self.k + 1)
        return reduce(np.kron, (np.sin(count * math.pi * x) for count in half_periods))

    def along(self, axis: int, matrix: csr_array) -> csr_array:
        """A matrix for one grid line, applied to every line along an axis."""
        before = scipy.sparse.eye_array(self.k**axis)
        after = scipy.sparse.eye_array(self.k ** (self.dimension - 1 - axis))
        return scipy.sparse.kron(scipy.sparse.kron(before, matrix, "csr"), after, "csr")

    def stencil(self, behind: float, centre: float, ahead: float) -> csr_array:
        """The sum over the axes of a three-point stencil, with zeros beyond the boundary."""
        line = scipy.sparse.diags_array(
            [behind, centre, ahead], offsets=[-1, 0, 1], shape=(self.k, self.k), format="csr"
        )
        return sum(self.along(axis, line) for axis in range(self.dimension))

    def laplacian(self) -> csr_array:
        """Minus the Laplacian."""
        return self.stencil(-1 / self.h**2, 2 / self.h**2, -1 / self.h**2)


def check_positive(**parameters: float) -> None:
    for name, value in parameters.items():
        if not (isinstance(value, numbers.Real) and 0 < value < math.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}")
