"""The sequence of shifts of the Hessian, which a method raises until its system is convex.

See Waechter and Biegler (2006), Algorithm IC.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from largepen.linalg.augmented import NotConvex

Found = TypeVar("Found")

FIRST_SHIFT = 1e-4
SMALLEST_SHIFT, LARGEST_SHIFT = 1e-20, 1e30
FIRST_GROWTH, SHIFT_GROWTH, SHIFT_DECAY = 100.0, 8.0, 3.0  # the first, until a shift has worked


class NoDirection(Exception):
    """No shift makes the system solvable."""


@dataclass
class Shifts:
    """Remembers the `last` shift that was needed, and starts just under it the next time."""

    first: float = FIRST_SHIFT
    last: float = 0.0

    def above(self, failed: float) -> float:
        """The shift to try after one that failed."""
        last = self.last
        if not failed:
            return max(SMALLEST_SHIFT, last / SHIFT_DECAY) if last else self.first
        if failed < last:  # try that again before a larger one, which would crawl past saddles
            return min(last, SHIFT_GROWTH * failed)
        return failed * (SHIFT_GROWTH if last else FIRST_GROWTH)

    def climb(self, attempt: Callable[[float], Found], shift: float = 0.0) -> tuple[Found, float]:
        """Call `attempt` with ever larger shifts until it does not raise `NotConvex`."""
        while shift <= LARGEST_SHIFT:
            try:
                found = attempt(shift)
            except NotConvex:
                shift = self.above(shift)
            else:
                self.last = shift or self.last
                return found, shift
        raise NoDirection
