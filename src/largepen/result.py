"""What a solve returns, and what it reports on the way."""

from dataclasses import dataclass, field

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.problem.evaluator import Evaluations


@dataclass(frozen=True)
class Iteration:
    """One row of a solve's history, in the user's units. Counts and seconds are running totals."""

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


@dataclass(frozen=True)
class Progress(Iteration):
    """What a callback receives: a row of the history, and its own copy of the iterate."""

    x: Vector
    y: Vector
    notes: tuple[str, ...]


@dataclass(eq=False)
class Result:
    """The outcome of a solve.

    Attributes
    ----------
    x, y, z : ndarray
        The point, and the multipliers of the constraints and bounds: ``g + J^T y + z = 0``.
        A multiplier is positive at an upper bound and negative at a lower one.
    fun : float
        The objective at x.
    status : Status
    success : bool
        Whether `status` is ``solved``.
    message : str
        What happened and, after a failure, what to try next.
    violation, optimality : float
        The first-order errors at (x, y), in the user's units.
    method, linear_solver : str
        What produced x.
    notes : list of str
        What was chosen along the way, and why.
    penalty : float
        The penalty parameter mu at x.
    iterations, outer_iterations, cg_iterations, factorizations : int
    evaluations : Evaluations
        Calls of each function, and products with each operator.
    seconds : float
    history : list of Iteration
    """

    x: Vector
    y: Vector
    z: Vector
    fun: float
    status: Status
    message: str
    violation: float
    optimality: float
    method: str
    linear_solver: str
    penalty: float
    iterations: int
    outer_iterations: int
    cg_iterations: int
    factorizations: int
    evaluations: Evaluations
    seconds: float
    notes: list[str] = field(default_factory=list)
    history: list[Iteration] = field(default_factory=list)

    @property
    def success(self) -> bool:
        return self.status is Status.SOLVED
