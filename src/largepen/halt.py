"""How a solve ends."""

from enum import StrEnum


class Status(StrEnum):
    """The outcome of a solve. Each member equals its lower-case name.

    Attributes
    ----------
    SOLVED
        The violation and the optimality error are at most `tol`. No other status is a success.
    INFEASIBLE
        The violation is at a local minimum above `tol`.
    UNBOUNDED
        The objective falls without limit.
    ITERATION_LIMIT
        `max_iterations`, `max_outer_iterations` or `max_evaluations` was reached.
    TIME_LIMIT
        `time_limit` was reached.
    STALLED
        No step makes progress. The message names the cause, if one was found.
    EVALUATION_ERROR
        A function is not finite at the start, nor at the points tried near it.
    INTERRUPTED
        Ctrl-C was pressed, or the callback asked to stop.
    SMALL_PROGRESS
        At a feasible point, the objective has stopped changing by more than `ftol`.
    """

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    EVALUATION_ERROR = "evaluation_error"
    INTERRUPTED = "interrupted"
    SMALL_PROGRESS = "small_progress"


class Halt(BaseException):
    """Ends a solve from any depth. Not an Exception, so that no handler on the way swallows it."""

    def __init__(self, status: Status, detail: str = "", remedy: str = "") -> None:
        super().__init__(detail or status)
        self.status = status
        self.detail, self.remedy = detail, remedy
