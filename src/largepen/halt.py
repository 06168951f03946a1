"""How a solve ends."""

from enum import StrEnum


class Status(StrEnum):
    """The outcome of a solve. Each member equals its lower-case name."""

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
