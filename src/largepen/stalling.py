"""The one test for an iteration that has stopped getting anywhere."""

import math

PROGRESS = 0.9  # an error must fall by this factor to count
HALF = 0.5  # or by this one, where slow progress is as bad as none


class Stall:
    """Counts the steps since an error last fell by `factor`, or the caller saw other progress.

    Attributes
    ----------
    idle : int
        That count.
    least : float
        The error when it last so fell. Many small gains thus add up to one that counts.
    """

    def __init__(self, patience: int, factor: float = PROGRESS, least: float = math.inf) -> None:
        self._patience, self._factor = patience, factor
        self.idle, self.least = 0, least

    @property
    def stalled(self) -> bool:
        return self.idle >= self._patience

    def observe(self, error: float, descended: bool = False) -> bool:
        """Take in a step, and say whether the iteration has now stalled."""
        if error < self._factor * self.least:
            self.least, descended = error, True
        self.idle = 0 if descended else self.idle + 1
        return self.stalled

    def forgive(self) -> None:
        """Count afresh. The least error so far is still the one to beat."""
        self.idle = 0
