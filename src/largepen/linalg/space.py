"""Every reduction over variables or constraints, so that vectors may be spread over ranks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.halt import Halt, Status
from largepen.linalg.compiling import clock
from largepen.linalg.threads import kernel, reducing_kernel, split_range


@reducing_kernel
def _dot(start: int, stop: int, a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        total += a[i] * b[i]
    return total


@kernel
def local_max_norm(a: Vector) -> float:
    """This rank's largest magnitude, or infinity for a NaN."""
    # Without their sign, floats order as their bits do, NaN last; and that loop vectorises.
    largest = np.int64(0)
    for i in range(len(a)):
        largest = max(largest, np.float64(abs(a[i])).view(np.int64))
    found = np.int64(largest).view(np.float64)
    return math.inf if math.isnan(found) else found


def local_dot(a: Vector, b: Vector) -> float:
    """This rank's share of ``a.b``. BLAS would round differently with each thread count."""
    return sum(split_range(_dot, len(a), len(a), a, b))


class Space:
    """The vector space of a solve in one process.

    A distributed space overrides the methods from `sums` to `lift_limits`. Each method that
    returns a number makes exactly one reduction, so every rank must call it at the same place.
    """

    distributed = False
    rank = 0

    def __init__(self, time_limit: float | None = None) -> None:
        self.deadline = math.inf if time_limit is None else clock() + time_limit

    def sums(self, *shares: float) -> tuple[float, ...]:
        """Add each of this rank's numbers over all ranks."""
        return shares

    def maxima(self, *shares: float) -> tuple[float, ...]:
        """The largest of each number over all ranks. Pass infinity, never NaN."""
        return shares

    def gather(self, item: Any) -> list[Any]:
        """Each rank's `item`, which must be small."""
        return [item]

    def together(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function. If it raises on any rank, raise that on all."""
        return function(*arguments)

    def poll(self) -> None:
        """Halt if time is up. Every loop that may run long calls this."""
        if clock() > self.deadline:
            raise Halt(Status.TIME_LIMIT)

    def lift_limits(self) -> None:
        """Let nothing halt what is left of the solve."""
        self.deadline = math.inf

    def sum(self, share: float) -> float:
        return self.sums(float(share))[0]

    def total(self, shares: np.ndarray) -> np.ndarray:
        """Add a small array over all ranks."""
        if not self.distributed:
            return shares
        return np.array(self.sums(*shares.ravel().tolist())).reshape(shares.shape)

    def max(self, share: float) -> float:
        return self.maxima(float(share))[0]

    def min(self, share: float) -> float:
        return -self.max(-share)

    def any(self, flag: bool | np.bool_) -> bool:
        return self.max(float(flag)) > 0

    def count(self, mask: Mask) -> int:
        return int(self.sum(int(np.count_nonzero(mask))))

    def size(self, a: Vector) -> int:
        return int(self.sum(len(a)))

    def dot(self, a: Vector, b: Vector) -> float:
        return self.sums(local_dot(a, b))[0]

    def dots(self, *pairs: tuple[Vector, Vector]) -> tuple[float, ...]:
        return self.sums(*(local_dot(a, b) for a, b in pairs))

    def norm(self, a: Vector) -> float:
        return math.sqrt(self.dot(a, a))

    def max_norm(self, *vectors: Vector) -> float:
        """The largest magnitude in any of the vectors; infinite if one holds a NaN."""
        return self.maxima(max(map(local_max_norm, vectors)))[0]

    def all_finite(self, *vectors: Vector) -> bool:
        return self.max_norm(*vectors) < math.inf

    def random(self, size: int, seed: int) -> Vector:
        """A reproducible vector with entries between 0.5 and 1 in size and of either sign."""
        values = np.random.default_rng([seed, self.rank]).random(size)
        values -= 0.5
        values += np.copysign(0.5, values)
        return values
