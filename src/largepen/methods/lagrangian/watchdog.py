"""Notice when a sequence of subproblems has stopped getting anywhere."""

import math

FUTILE_GROWTH = 1e4  # of mu: if the violation has not halved meanwhile, it may be irreducible
ERROR_PROGRESS = 0.9


class SubproblemProgress:
    """Follows the violation and the optimality error from one subproblem to the next.

    Parameters
    ----------
    patience : int
        How many subproblems in a row may lower neither the error nor their own objective.

    Attributes
    ----------
    futile : bool
        Whether mu has grown a great deal to no effect on the violation.
    """

    def __init__(self, patience: int) -> None:
        self._patience, self._least_error = patience, math.inf
        self.reset()

    @property
    def hopeless(self) -> bool:
        return self._fruitless >= self._patience

    def reset(self) -> None:
        """Start afresh, except that the least error so far is still the one to beat."""
        self._violation, self._penalty = math.inf, math.inf  # when the violation last halved
        self._fruitless, self.futile = 0, False

    def observe(self, violation: float, penalty: float, error: float, descended: bool) -> None:
        """Take in the end of a subproblem. A violation within the tolerance is passed as 0."""
        if violation <= self._violation / 2:
            self._violation, self._penalty = violation, penalty
        elif self._violation == 0:
            self._violation = violation
        self.futile = penalty >= FUTILE_GROWTH * self._penalty
        fruitful = descended or error < ERROR_PROGRESS * self._least_error
        self._fruitless = 0 if fruitful else self._fruitless + 1
        self._least_error = min(self._least_error, error)
