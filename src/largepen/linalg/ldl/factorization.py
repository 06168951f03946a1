"""What every LDL^T back end offers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from largepen.arrays import Vector

SINGULAR = -1  # in place of a count of negative eigenvalues


@dataclass(frozen=True)
class Fill:
    """The predicted cost of one factorisation, if no pivot is delayed.

    Attributes
    ----------
    nonzeros : int
        Entries of L, with its diagonal.
    flops : float
        Additions and multiplications.
    bytes : int
        Memory for the factors and the work space.
    """

    nonzeros: int
    flops: float
    bytes: int

    @classmethod
    def from_column_counts(cls, counts: NDArray[np.integer]) -> "Fill":
        nonzeros, longest = int(counts.sum(dtype=np.int64)), int(counts.max(initial=0))
        flops = float(np.square(counts, dtype=float).sum())
        return cls(nonzeros, flops, 8 * (2 * nonzeros + 3 * longest**2 + 16 * len(counts)))


class Factorization(Protocol):
    """LDL^T of successive symmetric matrices that share a `Triangle`."""

    def factorize(self, values: Vector) -> int:
        """Return the number of negative eigenvalues, or `SINGULAR`.

        It may stop early, with any count that is too high, once that is certain.
        """

    def solve(self, rhs: Vector) -> Vector:
        """Apply the inverse of the latest factors, into a new array."""

    def tighten(self) -> bool:
        """Pivot more carefully from now on; False if that is not possible."""
