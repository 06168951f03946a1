"""What a solve returns, and what it reports on the way."""

from __future__ import annotations

import math
import textwrap
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.output.records import AttemptSummary, Conflict, Iteration, Progress, Share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from largepen.output.files import FilePath
    from largepen.problem.evaluator import Evaluations
    from largepen.problem.problem import Problem

__all__ = ["AttemptSummary", "Conflict", "Iteration", "Progress", "Result", "Share"]

SUMMARY_WIDTH = 80


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of a solve.

    Attributes
    ----------
    x, y, z : ndarray
        The point, and the multipliers of the constraints and bounds: ``g + J^T y + z = 0``.
        A multiplier is positive at an upper bound and negative at a lower one.
    matrix_multipliers : list of ndarray
        A semidefinite Y for each matrix constraint, whose term in the Lagrangian is ``-<Y, A(x)>``.
    fun : float
        The objective at x, with the file's own sign if the problem came from one that maximises.
    status : Status
    success : bool
        Whether `status` is ``solved``.
    message : str
        What happened and, after a failure, what to try next.
    violation, optimality : float
        The first-order errors at (x, y), in the user's units.
    objective_error : float
        An estimate of how far `fun` is from the local minimum: the duality gap. It is infinite
        unless the problem was solved.
    method, linear_solver : str
        What produced x.
    notes : list of str
        What was chosen along the way, and why.
    attempts : list of named tuple
        Each run of a method: its `method`, the `reason` for it, its `steps` and its `ending`.
    conflict : named tuple or None
        Set if the status is ``infeasible``: the indices of `rows`, and of variables at `lower` and
        `upper` bounds, that cannot hold together, and whether that set is `irreducible`.
    penalty : float
        The penalty parameter mu at x.
    iterations, outer_iterations, cg_iterations : int
    factorizations, preconditioner_factorizations : int
        Of the augmented system itself, and of the matrices that precondition a Krylov method.
    evaluations : Evaluations
        Calls of each function, and products with each operator.
    seconds : float
    history : list of Iteration
    signature : str
        The problem's name, its sizes and a checksum of its bounds.
    x_scale : ndarray or None
        The unit in which the solver measured each variable, unless it kept yours.
    quasi_newton : dict or None
        The memory of "lbfgs", as arrays, for a warm start. Its "x" is the latest iterate.
    share : Share or None
        Set after a solve on MPI ranks, when x, y and z are this rank's slices.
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
    signature: str = ""
    share: Share | None = None
    preconditioner_factorizations: int = 0
    matrix_multipliers: list[Vector] = field(default_factory=list)
    objective_error: float = math.inf
    x_scale: Vector | None = None
    attempts: list[AttemptSummary] = field(default_factory=list)
    quasi_newton: dict[str, Any] | None = None
    conflict: Conflict | None = None

    def __post_init__(self) -> None:
        self._memory: Any = None  # what a warm start inherits; see driver/memory.py

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle stays small."""
        return {name: value for name, value in vars(self).items() if name != "_memory"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {"attempts": [], "_memory": None} | state
        )  # older pickles have no attempts

    @property
    def success(self) -> bool:
        return self.status is Status.SOLVED

    def __repr__(self) -> str:
        work = {
            "iteration": self.iterations,
            "CG step": self.cg_iterations,
            "factorisation": self.factorizations,
            "preconditioner factorisation": self.preconditioner_factorizations,
        }
        counts = [f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in work.items() if count]
        _, ranks, n, m = self.share or Share(0, 1, len(self.x), len(self.y))
        rows = {
            "objective": f"{self.fun:.10g}",
            "violation": f"{self.violation:.1e}",
            "optimality": f"{self.optimality:.1e}",
            "size": f"n = {n:,}, m = {m:,}" + f", on {ranks} ranks" * (ranks > 1),
            "method": f"{self.method} with {self.linear_solver}",
            "work": ", ".join([*counts, f"{self.seconds:.2f} s"]),
        }
        verdict = f"{self.status}: {self.message}"
        heading = textwrap.wrap(verdict, SUMMARY_WIDTH, break_on_hyphens=False)
        return "\n".join([*heading, *(f"  {label:<12}{text}" for label, text in rows.items())])

    def to_dict(self) -> dict[str, Any]:
        """Return every field but the vectors and the history, as plain Python values."""
        kinds = {
            str: ("status", "message", "method", "linear_solver", "signature"),
            float: ("fun", "violation", "optimality", "objective_error", "penalty", "seconds"),
            int: (
                "iterations",
                "outer_iterations",
                "cg_iterations",
                "factorizations",
                "preconditioner_factorizations",
            ),
        }
        return {
            "success": self.success,
            **{name: kind(getattr(self, name)) for kind, names in kinds.items() for name in names},
            "evaluations": {name: int(count) for name, count in asdict(self.evaluations).items()},
            "notes": list(self.notes),
            "attempts": [attempt._asdict() for attempt in self.attempts],
            "conflict": self.conflict and self.conflict._asdict(),
            "share": self.share and self.share._asdict(),
        }

    def save(self, path: FilePath) -> None:
        """Write the result to exactly `path`, as a NumPy archive. The write is atomic.

        The share of an MPI rank goes to ``<path>.<rank>``.
        """
        from largepen.output import storage

        storage.save(path, self.to_dict(), vars(self))

    @staticmethod
    def load(path: FilePath, problem: Problem | None = None) -> Result:
        """Read a saved result or a checkpoint.

        Parameters
        ----------
        path : str or path-like
        problem : Problem, optional
            If given, the result must belong to it. This evaluates it once, at the saved point.
            If it is spread over MPI ranks, all call this, and each reads ``<path>.<rank>``.

        Raises
        ------
        ValueError
            If the file is damaged, of a later format, or from another problem.
        """
        from largepen.output import storage

        return storage.load(path, problem, Result)

    def plot(self, path: FilePath | None = None) -> Figure:
        """Draw the objective, the errors, the penalty and the linear algebra, step by step.

        Parameters
        ----------
        path : str or path-like, optional
            Where to write the picture. Its extension picks the format.

        Returns
        -------
        matplotlib.figure.Figure
            It is not registered with pyplot, and opens no window.
        """
        from largepen.output import plot

        name = self.signature.rpartition(" bounds=")[0]
        title = f"{name}: {self.status}, by {self.method} with {self.linear_solver}"
        return plot.draw(self.history, title, path)
