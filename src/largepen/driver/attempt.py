"""One run of one method: what it is to do, and why it ended."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

from largepen.arrays import Vector
from largepen.driver.conflict import is_proof
from largepen.driver.review import Review
from largepen.driver.roughness import Roughness, roughness_between
from largepen.driver.units import Units
from largepen.halt import Halt, Status
from largepen.methods.run import Method, Run
from largepen.problem.first_differences import Accuracy
from largepen.problem.model import Point

FIRST_PATIENCE = 300  # steps to halve the error or the violation in; doubled at each handover


@dataclass(frozen=True)
class Attempt:
    """All that decides how a method runs. `x` and `y` are in the user's units.

    Attributes
    ----------
    method : str
        Its name, or "auto" for the one that suits the problem.
    units : ndarray or None
        Of the variables.
    hessian : str
        "exact", or a value of the option `hessian_approximation`.
    differences : Accuracy
        The least accuracy of differenced first derivatives.
    patience : int
        See `FIRST_PATIENCE`.
    roughness : Roughness or None
        A kink or noise that is already known.
    factors : tuple or None
        The scale of f and of the rows, if the best point is to be judged by them. Otherwise the
        start decides the scale.
    point : Point or None
        The start, if it has been evaluated and scaled already.
    options : dict
        Those of the solve that it changes, such as `tol`.
    last_step, cg_steps : float
        At which, or after how many of which, an attempt that may well be in vain is given up.
    steps : callable or None
        To run in place of the method.
    note : str
        What the user is told of it.
    """

    method: str
    x: Vector
    y: Vector | None
    units: Vector | None
    hessian: str
    differences: Accuracy
    patience: int
    roughness: Roughness | None = None
    factors: tuple[float, Vector] | None = None
    point: Point | None = None
    options: dict[str, Any] = field(default_factory=dict)
    last_step: float = math.inf
    cg_steps: float = math.inf
    steps: Method | None = None
    note: str = ""
    reason: str = "start"

    def sequel(self, method: str, x: Vector, y: Vector | None = None, **changes: Any) -> "Attempt":
        """Another attempt, which keeps only what has been learnt of the functions."""
        accuracy = max(self.differences, Accuracy.CENTRAL)  # forward ones may be why this failed
        kept = self.units, self.hessian, accuracy, self.patience, self.roughness
        return replace(Attempt(method, x, y, *kept), **changes)


class Cause(StrEnum):
    """Why the monitor stopped an attempt."""

    SLOW = "too slow"
    OUT_OF_STEPS = "out of steps"
    ROUGH = "kink or noise"
    POOR_UPDATES = "slow updates"
    POOR_SCALING = "poor scaling"
    DIVERGING = "multipliers diverge"
    EXPENSIVE = "expensive factors"
    MODELLED = "operators modelled"


@dataclass(frozen=True)
class Ending:
    """How an attempt ended. What takes calls to find out is found only if a rule asks.

    Attributes
    ----------
    method : str
        The one that ran.
    cause : Cause or None
        Set if the monitor stopped it. Its `halt` is then `stalled`.
    gained : bool
        Whether it halved the error or lowered f, beside all earlier attempts.
    factors : tuple
        The scale of f and of the rows that it used.
    review : Review or None
        Set if it reached a solution.
    evidence : Roughness, Units, float or None
        What the monitor found.
    """

    run: Run
    attempt: Attempt
    method: str
    halt: Halt
    cause: Cause | None
    gained: bool
    factors: tuple[float, Vector]
    review: Review | None = None
    evidence: Roughness | Units | float | None = None

    @property
    def failed(self) -> bool:
        """Whether it stopped short of a solution, and no limit was the cause."""
        return self.review is None and self.halt.status in (Status.STALLED, Status.INFEASIBLE)

    @property
    def summary(self) -> str:
        flaw = None if self.review is None else self.review.flaw
        return str(flaw or self.cause or self.halt.status)

    @cached_property
    def roughness(self) -> Roughness | None:
        """A kink or noise that is known, or that shows at the best point."""
        if isinstance(self.evidence, Roughness):
            return self.evidence
        best = self.run.best
        return self.attempt.roughness or (best and roughness_between(self.run, best.x, best.x))

    @cached_property
    def proves_infeasible(self) -> bool:
        """Whether linear rows cannot hold, so that no other attempt need try."""
        run = self.run
        infeasible = self.halt.status is Status.INFEASIBLE and not run.has_been_feasible()
        return infeasible and run.latest is not None and is_proof(run, run.latest)


@dataclass
class History:
    """What the rules need to know of earlier attempts.

    Attributes
    ----------
    first : Attempt
        Without its `point`.
    reasons : list of str
        Of each attempt so far.
    chosen : str
        The method that "auto" last stood for.
    solved : bool
        Whether the latest solution that was reviewed is confirmed.
    locally_infeasible : bool
        Whether the elastic problem has a minimiser that is not feasible.
    """

    first: Attempt
    reasons: list[str] = field(default_factory=list)
    chosen: str = ""
    solved: bool = False
    locally_infeasible: bool = False

    def add(self, ending: Ending) -> None:
        self.reasons.append(ending.attempt.reason)
        if ending.attempt.method == "auto":
            self.chosen = ending.method
        if ending.method == "elastic":
            self.locally_infeasible = ending.halt.status is Status.INFEASIBLE
        if ending.review is not None:
            self.solved = ending.review.confirmed
