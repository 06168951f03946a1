"""The filter of Fletcher and Leyffer: points that every later one must beat in one of two ways."""

from typing import NamedTuple

FILTER_MARGIN = 1e-5  # of the violation, by which a point must be beaten


class Entry(NamedTuple):
    """A point's violation, and its objective ``f + tau * barrier``."""

    violation: float
    f: float
    barrier: float = 0.0

    def objective(self, tau: float) -> float:
        return self.f + tau * self.barrier

    def beats(self, other: "Entry", tau: float = 0.0) -> bool:
        """Whether this point is clearly less infeasible, or clearly lower."""
        if self.violation < (1 - FILTER_MARGIN) * other.violation:
            return True
        return self.objective(tau) <= other.objective(tau) - FILTER_MARGIN * self.violation


class Filter:
    """The `entries` to beat, and a `ceiling` on the violation."""

    def __init__(self, ceiling: float) -> None:
        self.ceiling = ceiling
        self.entries: list[Entry] = []

    def admits(self, trial: Entry, tau: float = 0.0) -> bool:
        return trial.violation <= self.ceiling and all(trial.beats(e, tau) for e in self.entries)
