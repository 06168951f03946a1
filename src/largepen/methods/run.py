"""One solve's bookkeeping: the stopping test, the limits, the history and the derivatives."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.augmented import Work
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.space import Space
from largepen.methods.incumbent import Incumbent, Iterate
from largepen.options import Options
from largepen.problem.account import Account
from largepen.problem.conversion import as_vector
from largepen.problem.derivatives import Derivatives
from largepen.problem.evaluator import Evaluator
from largepen.problem.first_differences import Accuracy
from largepen.problem.learning import Learner
from largepen.problem.model import Model, Point
from largepen.problem.optimality import Errors, kkt_errors
from largepen.problem.problem import Problem
from largepen.problem.scaling import scaled
from largepen.problem.semidefinite.optimality import MatrixRecord
from largepen.problem.undefined import defined_restart, defined_start
from largepen.result import AttemptSummary, Iteration, Result

if TYPE_CHECKING:
    from largepen.linalg.multigrid import Split

UNBOUNDED_OBJECTIVE = -1e18
CANCELLATION = 1e-12  # the error of c, relative to x
ROUND_OFF = 1e-14  # the relative error of a computed value, or of x


class _Named(Protocol):
    name: str


Solver = TypeVar("Solver", bound=_Named | None)


class LastSubproblem(Halt):
    """The user's limit on the subproblems is reached, and the answer is the last one's."""

    def __init__(self) -> None:
        super().__init__(Status.ITERATION_LIMIT)


def first_x(problem: Problem, options: Options) -> Vector:
    """Where a solve begins, in the user's units."""
    earlier = options.warm_start
    return (
        problem.x0
        if earlier is None
        else as_vector(to_resume(earlier, "x"), "warm_start.x", problem.n)
    )


def to_resume(earlier: Result, name: str) -> Any:
    """Its x or y; but those of the latest iterate, if "lbfgs" returned an earlier, feasible one."""
    memory = earlier.quasi_newton
    if memory is None or earlier.success or not np.array_equal(memory["returned"], earlier.x):
        return getattr(earlier, name)
    return memory[name]


class Run:
    """What the methods of one solve share.

    Attributes
    ----------
    method : str
        What is running now.
    incumbent : Incumbent
    attempts : list of AttemptSummary
        Those that have ended.
    scales : tuple or None
        Those of the objective and of the rows, at the latest iterate.
    quasi_newton : dict or None
        The memory of "lbfgs", from its latest iterate or from the warm start.
    first_hessian : SparseMatrix or None
        One of an earlier solve, which may serve for the first step from a warm start.
    splits : mapping
        For each Jacobian that still lives, the PDE found in it, by the least width asked for.
    recording : Point or None
        The latest iterate's, while the observers are called.
    before_factorising : callable or None
        Is told the cost of a factorisation, in steps of CG, once the pattern has been analysed.
    observers : list of callable
        Each is called with this run after every recorded iterate.
    """

    def __init__(
        self, problem: Problem, options: Options, space: Space, work: Work | None = None
    ) -> None:
        self.problem, self._options, self.space = problem, options, space
        self.work = work or Work()
        self._at_x0 = work is None  # a nested run, which shares its work, starts in mid-solve
        self.evaluator = Evaluator(problem, space, options.max_evaluations)
        self.account = Account(self.evaluator.counts)
        self.quasi_newton = options.warm_start.quasi_newton if options.warm_start else None
        kind = options.hessian_approximation
        if kind == "auto" and problem.matrix_constraints and not problem.partitioned:
            # Their penalties need the true curvature, and have no restart at which to turn to it.
            kind = "exact" if "hessian" in problem.provided else "differences"
        self._derivatives = Derivatives(self.evaluator, kind, options.probes)
        self.learner = Learner(self.work, self.account, options.ldl_backend)
        self.method, self._linear_solver = options.method, options.linear_solver
        self._outer_iterations = 0
        self._counted_in: Run | None = None
        self.history: list[Iteration] = []
        self.notes: list[str] = []
        self.observers: list[Callable[[Run], None]] = []
        self._latest: Iterate | None = None
        self.recording: Point | None = None
        self.before_factorising: Callable[[float], None] | None = None
        self._searching = False
        self.incumbent = Incumbent(options.tol)
        self.attempts: list[AttemptSummary] = []
        self._attempt: tuple[str, int] | None = ("start", 0)  # its reason and its first step
        self.scales: tuple[float, Vector] | None = None
        self.first_hessian: SparseMatrix | None = None
        self.splits: WeakKeyDictionary[SparseMatrix, dict[int, Split | None]] = WeakKeyDictionary()
        self._solution: Point | None = None  # the best point, if it passes the test
        self._plunge_scale = 0.0  # the objective's largest so far, up to 1; or its present one
        self._started = time.perf_counter()

    @property
    def options(self) -> Options:
        return self._options

    @property
    def derivatives(self) -> Derivatives:
        return self._derivatives

    @property
    def latest(self) -> Iterate | None:
        """The iterate recorded last."""
        return self._latest

    @property
    def best(self) -> Iterate | None:
        """The incumbent's best iterate, in the present units."""
        best = self.incumbent.best
        return best and best.in_units(self._derivatives.units)

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def outer_iterations(self) -> int:
        return self._outer_iterations

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @cached_property
    def unscaled(self) -> Model:
        """The model with f and the rows as the user wrote them."""
        return Model.unscaled(self.derivatives)

    @property
    def linear_solver(self) -> str:
        """Either "cg" or "ldl", as last told to `uses`."""
        return self._linear_solver

    def uses(self, solver: Solver) -> Solver:
        """Report the solver that takes the steps from now on, and return it. None stands for CG."""
        self._linear_solver = "ldl" if solver is not None and solver.name == "ldl" else "cg"
        return solver

    def start_at(self, x: Vector, derivatives: Derivatives | None = None) -> Point:
        """The point at x, of a model scaled there. `derivatives` may give other units."""
        return self.scaled(self.defined_at(x, derivatives))

    def defined_at(self, x: Vector, derivatives: Derivatives | None = None) -> Point:
        """The unscaled point at x, or near it if a function is not finite there."""
        point = Model.unscaled(derivatives or self.derivatives).evaluate(x)
        at_x0, self._at_x0 = self._at_x0 and not self.history, False
        return defined_start(point, self.note) if at_x0 else defined_restart(point)

    def scaled(self, point: Point, probe: Point | None = None) -> Point:
        """An unscaled point, in a model scaled there. A `probe` near it spares an evaluation."""
        scaling = self.options.scaling
        # A penalty that the user chose weighs the rows as the user wrote them.
        rows = scaling and self.options.penalty is None
        return scaled(point, objective=scaling, rows=rows, probe=probe)

    def first_bound_multipliers(self, model: Model) -> Vector | None:
        """The scaled z of a warm start that was a solution, until the first iterate is recorded."""
        earlier = self.options.warm_start
        if self.history or earlier is None or not earlier.success:
            return None
        return self.derivatives.to_user(
            model.objective_scale * as_vector(earlier.z, "warm_start.z", model.n)
        )

    def adopt(self, units: Vector | None, hessian_kind: str, accuracy: Accuracy) -> None:
        """From now on the user's variables are ``units * x``, and derivatives are of these kinds.

        A `hessian_kind` of "auto" leaves the Hessian as it is.
        """
        old = self._derivatives
        if self.evaluator.differences is not None:
            self.evaluator.differences.refine(accuracy)
        kind = None if hessian_kind in ("auto", old.hessian_kind) else hessian_kind
        if kind is not None or units is not old.units:
            self.adopt_derivatives(old.in_units(units, kind))

    def adopt_derivatives(self, derivatives: Derivatives) -> None:
        """Earlier models are of no more use."""
        self._derivatives = derivatives
        vars(self).pop("unscaled", None)
        self.learner = Learner(self.work, self.account, self.options.ldl_backend)
        self._latest = self._latest and self._latest.in_units(derivatives.units)

    def begin_attempt(self, reason: str) -> None:
        self._attempt = reason, self.iterations

    def end_attempt(self, ending: str) -> None:
        """List the attempt that has begun, if there is one."""
        if self._attempt is not None:
            (reason, first), self._attempt = self._attempt, None
            self.attempts.append(
                AttemptSummary(self.method, reason, self.iterations - first, ending)
            )

    def tighten(self, tol: float) -> None:
        """Let the methods aim at that tolerance. The incumbent keeps to the first one."""
        self._options = replace(self._options, tol=tol)

    @contextmanager
    def watched_by(
        self, monitor: Callable[["Run"], None], options: Mapping[str, Any], cg_steps: float
    ) -> Iterator[None]:
        """Meanwhile show the monitor each iterate, change those options, and limit CG."""
        given = self._options
        self._options = replace(given, **options) if options else given
        self.work.most_cg_iterations = self.work.cg_iterations + cg_steps
        self.observers.append(monitor)
        try:
            yield
        finally:
            self.observers.remove(monitor)
            self._options, self.work.most_cg_iterations = given, math.inf
            self.learner.listener = self.before_factorising = None

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Seek only a feasible point meanwhile, so that a lack of progress needs no other cause."""
        self._searching = True
        try:
            yield
        finally:
            self._searching = False

    @property
    def is_searching(self) -> bool:
        return self._searching

    def first_penalty(self, model: Model, default: float) -> float:
        """The scaled mu to start from."""
        chosen = self.options.penalty
        return default if chosen is None else chosen * model.objective_scale

    def errors_at(self, point: Point, y: Vector, residual: Vector) -> Errors:
        """The first-order errors, with a violation excused as far as `feasibility_tol` says."""
        errors, tol = kkt_errors(point, y, residual), self.options.tol
        if not tol < errors.violation <= (self.options.feasibility_tol or tol):
            return errors
        if isinstance(point.jacobian, SparseMatrix):
            terms = point.jacobian.magnitudes().dot(np.abs(point.x))
        else:
            terms = np.abs(point.jacobian.dot(point.x * self.space.random(len(point.x), seed=0)))
        allowed = tol * point.model.row_scale + ROUND_OFF * (terms + np.abs(point.c))
        return errors._replace(excused=not self.space.any((np.abs(point.excess) > allowed).any()))

    def record(
        self,
        point: Point,
        y: Vector,
        penalty: float,
        residual: Vector | None = None,
        matrices: MatrixRecord | None = None,
    ) -> bool:
        """Count an iterate and say whether it is a solution. Halt at a limit.

        Parameters
        ----------
        point : Point
            A smooth point.
        y, penalty
            The scaled multipliers and mu.
        residual : ndarray, optional
            ``point.lagrangian_gradient(y)``, if the caller has it.
        matrices : MatrixRecord, optional
            The part of the matrix constraints, whose term `residual` must then include.
        """
        model, tol = point.model, self.options.tol
        if residual is None:
            residual = point.lagrangian_gradient(y)
        errors = self.errors_at(point, y, residual)
        if matrices is not None:
            errors = matrices.joined(errors)
        elif (
            self._holds(errors) and tol < errors.worst and self.space.max_norm(point.gradient) == 0
        ):
            # With nothing to minimise, any feasible point is a solution.
            y, residual = np.zeros_like(y), point.gradient
            errors = self.errors_at(point, y, residual)
        scale = model.objective_scale
        self.scales = model.factors
        self._plunge_scale = max(min(self._plunge_scale, 1.0), scale)
        self._latest = latest = Iterate(
            point.x,
            model.user_multipliers(y),
            point.f / scale,
            point.c / model.row_scale,
            residual / scale,
            errors,
            penalty / scale,
            self.method,
            self.linear_solver,
            matrices,
            self._derivatives.units,
        )
        solved = errors.worst <= tol
        feasible = self._holds(errors) and self.space.max_norm(point.excess) <= tol
        self.incumbent.offer(latest, feasible)
        if self.incumbent.best is latest:
            self._solution = point if solved else None
        self.history.append(self._row(latest))
        self.recording = point
        for observe in self.observers:
            observe(self)
        self.recording = None
        if not solved:
            if self.has_plunged(UNBOUNDED_OBJECTIVE):
                raise Halt(Status.UNBOUNDED)
            self.space.poll()
        if self.iterations >= self.options.max_iterations:
            raise Halt(Status.SOLVED if solved else Status.ITERATION_LIMIT)
        return solved

    def end_outer_iteration(self, solved: bool = False) -> None:
        """Count a subproblem, after recording its solution. Halt at the limit, unless `solved`."""
        self._outer_iterations += 1
        if self._counted_in is not None:
            self._counted_in.end_outer_iteration(solved)
        limit = self.options.max_outer_iterations
        if not solved and limit is not None and self._outer_iterations >= limit:
            raise LastSubproblem

    def count_outer_iterations_in(self, outer: "Run") -> None:
        """Let the subproblems of this nested run count as those of the run that made it."""
        self._counted_in = outer

    def resume_solution(self, point: Point, y: Vector, earlier: Result) -> None:
        """Record the solution of an earlier solve, as what produced it."""
        self.method, self._linear_solver = earlier.method, earlier.linear_solver
        self.record(point, y, earlier.penalty * point.model.objective_scale)

    def return_to(self, iterate: Iterate) -> None:
        """Make an earlier iterate the latest, as the evidence for a verdict."""
        self._latest = iterate

    def best_point(self) -> Point:
        """The best point with f and the rows unscaled. A solution is not evaluated again."""
        model, kept, best = self.unscaled, self._solution, self.best
        assert best is not None
        return (
            model.adopt(kept) if kept is not None and kept.x is best.x else model.evaluate(best.x)
        )

    def has_been_feasible(self) -> bool:
        """Whether some iterate satisfied the constraints, so that the problem is not infeasible."""
        return self.incumbent.feasible is not None

    def leave_solution(self) -> None:
        self.incumbent.leave_solution()

    def at_round_off(self) -> bool:
        return self.incumbent.at_round_off()

    def note(self, text: str) -> None:
        """Tell the user of a choice, and the reason for it."""
        if text not in self.notes:
            self.notes.append(text)

    def has_plunged(self, depth: float) -> bool:
        """Whether the latest iterate is feasible but for rounding, with a scaled f under `depth`.

        A new scale shrinks as f grows, so earlier ones count too. Far out, rounding would hide any
        violation, so some iterate must have been feasible.
        """
        latest = self._latest
        assert latest is not None
        low = self.has_been_feasible() and latest.fun * self._plunge_scale < depth
        return low and latest.errors.violation <= self.violation_from_rounding(latest.x)

    def violation_from_rounding(self, x: Vector) -> float:
        """The violation that round-off alone explains, far from the origin."""
        return self.options.tol + CANCELLATION * self.space.max_norm(x, self.derivatives.to_user(x))

    def _holds(self, errors: Errors) -> bool:
        return errors.violation <= self.options.tol or errors.excused

    def _row(self, iterate: Iterate) -> Iteration:
        return Iteration(
            len(self.history),
            self.outer_iterations,
            self.method,
            self.problem.sense * iterate.fun,
            iterate.errors.violation,
            iterate.errors.optimality,
            iterate.penalty,
            self.work.cg_iterations,
            self.work.factorizations,
            self.seconds,
            preconditioner_factorizations=self.work.preconditioner_factorizations,
            evaluations=self.evaluator.counts.objective,
        )


Method = Callable[[Run, Point, Vector | None], Status]
