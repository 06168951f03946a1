"""What every LDL^T back end offers."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from largepen.arrays import Vector
from largepen.linalg.augmented import SolverUnfit

SINGULAR = -1  # in place of a count of negative eigenvalues
ALWAYS_AVAILABLE = 2**27  # bytes that are not worth asking the system about
ASSUMED_MEMORY = 2**33  # where the system does not say
MEMORY_SHARE = 0.6
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
        """Pivot more carefully in the next factorisations; False if that is not possible."""


def memory_size() -> int:
    """Bytes of memory in this machine, or in this container if it has less."""
    size = ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            size = min(size, int(Path(path).read_text()))
    return size


def require_memory(size: int) -> None:
    """Raise `SolverUnfit` unless a factorisation may take `size` bytes."""
    if size > ALWAYS_AVAILABLE and size > MEMORY_SHARE * memory_size():
        raise SolverUnfit(
            f"the factorisation needs about {size / 2**30:.1f} GiB "
            f"of this machine's {memory_size() / 2**30:.1f} GiB"
        )
