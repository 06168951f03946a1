"""The plain records that results, logs, files and pictures are made of."""

from dataclasses import dataclass, field
from typing import NamedTuple

from largepen.arrays import Vector


@dataclass(frozen=True)
class Iteration:
    """One row of a solve's history, in the user's units. Counts and seconds are running totals.

    Attributes
    ----------
    iteration, outer_iteration : int
        The steps taken, and the subproblems finished. The start is iteration 0.
    method : str
        The method that took the step.
    fun, violation, optimality : float
        The objective and the first-order errors at the iterate, as in `Result`.
    penalty : float
        The penalty parameter mu.
    cg_iterations : int
        Steps of CG or GMRES.
    factorizations, preconditioner_factorizations : int
        Of the augmented system, and of the matrices that precondition a Krylov method.
    evaluations : int
        Calls of the objective.
    seconds : float
        Wall-clock time.
    """

    iteration: int
    outer_iteration: int
    method: str
    fun: float
    violation: float
    optimality: float
    penalty: float
    cg_iterations: int
    factorizations: int
    seconds: float
    preconditioner_factorizations: int = field(default=0, kw_only=True)
    evaluations: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class Progress(Iteration):
    """What a callback receives: a row of the history, and its own copy of the iterate.

    `z` holds the bounds' multipliers, `c` the constraints, and `residual` is ``g + J^T y + z``.
    """

    x: Vector
    y: Vector
    notes: tuple[str, ...]
    z: Vector
    c: Vector
    residual: Vector


class AttemptSummary(NamedTuple):
    """One run of one method: the rule that called for it, its steps and how it ended."""

    method: str
    reason: str
    steps: int
    ending: str


class Conflict(NamedTuple):
    """Constraints that cannot hold together: some rows, and the lower or upper bounds of variables.

    Each is a tuple of indices, with the weightiest first. If the set is `irreducible`, its
    linearisation has a solution once any one member is dropped.
    """

    rows: tuple[int, ...]
    lower: tuple[int, ...]
    upper: tuple[int, ...]
    irreducible: bool


class Share(NamedTuple):
    """Which of how many MPI ranks holds a result's vectors, and the sizes over all of them."""

    rank: int
    ranks: int
    total_n: int
    total_m: int
