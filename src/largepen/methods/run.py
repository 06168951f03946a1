"""One solve's bookkeeping: the stopping test, the limits, the history and the best point."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.augmented import Work
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.space import Space
from largepen.options import Options
from largepen.problem.conversion import as_vector
from largepen.problem.derivatives import Derivatives
from largepen.problem.evaluator import Evaluator
from largepen.problem.learning import Learner
from largepen.problem.model import Model, Point
from largepen.problem.optimality import Errors, kkt_errors
from largepen.problem.problem import Problem
from largepen.problem.scaling import scaled_start
from largepen.problem.semidefinite.optimality import MatrixRecord
from largepen.result import Iteration

if TYPE_CHECKING:
    from largepen.linalg.multigrid import Split

UNBOUNDED_OBJECTIVE = -1e18
CANCELLATION = 1e-12  # the error of c, relative to x
ROUND_OFF = 1e-14  # the relative error of a computed value, or of x


class _Named(Protocol):
    name: str


Solver = TypeVar("Solver", bound=_Named | None)


class Iterate(NamedTuple):
    """A recorded point. f and the rows are in the user's units, and x in those of the run."""

    x: Vector
    y: Vector
    fun: float
    c: Vector
    residual: Vector  # g + J^T y
    errors: Errors
    penalty: float
    method: str
    linear_solver: str
    matrices: MatrixRecord | None = None


def first_x(problem: Problem, options: Options) -> Vector:
    """Where a solve begins, in the user's units."""
    earlier = options.warm_start
    return problem.x0 if earlier is None else as_vector(earlier.x, "warm_start.x", problem.n)


class Run:
    """What the methods of one solve share.

    Attributes
    ----------
    method, linear_solver : str
        What is running now. `linear_solver` is "cg" or "ldl".
    scales : tuple or None
        Those of the objective and of the rows, at the latest iterate.
    first_hessian : SparseMatrix or None
        One of an earlier solve, which may serve for the first step from a warm start.
    splits : mapping
        For each Jacobian that still lives, the PDE found in it, by the least width asked for.
    observers : list of callable
        Each is called with this run after every recorded iterate.
    """

    def __init__(
        self, problem: Problem, options: Options, space: Space, work: Work | None = None
    ) -> None:
        self.problem, self.options, self.space = problem, options, space
        self.work = work or Work()
        self.evaluator = Evaluator(problem, space, options.max_evaluations)
        kind = options.hessian_approximation
        if kind == "auto" and problem.matrix_constraints and not problem.partitioned:
            # Their penalties need the true curvature, and have no restart at which to turn to it.
            kind = "exact" if "hessian" in problem.provided else "differences"
        self.derivatives = Derivatives(self.evaluator, kind, options.probes)
        self.learner = Learner(self.work, options.ldl_backend)
        self.method, self._linear_solver = options.method, options.linear_solver
        self._outer_iterations = 0
        self._counted_in: Run | None = None
        self.history: list[Iteration] = []
        self.notes: list[str] = []
        self.observers: list[Callable[[Run], None]] = []
        self._latest: Iterate | None = None
        self._best: Iterate | None = None
        self.scales: tuple[float, Vector] | None = None
        self.first_hessian: SparseMatrix | None = None
        self.splits: WeakKeyDictionary[SparseMatrix, dict[int, Split | None]] = WeakKeyDictionary()
        self._solution: Point | None = None  # the best point, if it passes the test
        self._left_solution = self._feasible = False
        self._plunge_scale = 0.0  # the objective's largest so far, up to 1; or its present one
        self._lowest_feasible = np.inf  # f, since the best iterate
        self._started = time.perf_counter()

    @property
    def latest(self) -> Iterate | None:
        """The iterate recorded last."""
        return self._latest

    @property
    def best(self) -> Iterate | None:
        """The iterate to return, unless the solve ends with a verdict on the latest."""
        return self._best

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

    def start_at(self, x: Vector) -> Point:
        """The point at x, of a model scaled there."""
        if self.history and self.evaluator.differences is not None:
            self.evaluator.differences.sharpen()  # forward ones may be why the run starts again
        scaling = self.options.scaling
        # A penalty that the user chose weighs the rows as the user wrote them.
        rows = scaling and self.options.penalty is None
        return scaled_start(self.derivatives, x, objective=scaling, rows=rows)

    def first_bound_multipliers(self, model: Model) -> Vector | None:
        """The scaled z of a warm start that was a solution, until the first iterate is recorded."""
        earlier = self.options.warm_start
        if self.history or earlier is None or not earlier.success:
            return None
        return self.derivatives.to_user(
            model.objective_scale * as_vector(earlier.z, "warm_start.z", model.n)
        )

    def change_units(self, units: Vector | None, hessian_kind: str | None = None) -> None:
        """From now on the user's variables are ``units * x``. Earlier models are of no more use."""
        old = self.derivatives
        self.derivatives = old.in_units(units, hessian_kind)
        vars(self).pop("unscaled", None)
        self.learner = Learner(self.work, self.options.ldl_backend)
        ratio = self.derivatives.from_user(old.to_user(np.ones(self.problem.n)))
        self._latest, self._best = (
            each and each._replace(x=each.x * ratio, residual=each.residual / ratio)
            for each in (self._latest, self._best)
        )

    def first_penalty(self, model: Model, default: float) -> float:
        """The scaled mu to start from."""
        chosen = self.options.penalty
        return default if chosen is None else chosen * model.objective_scale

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
        errors = kkt_errors(point, y, residual)
        if matrices is not None:
            errors = matrices.joined(errors)
        elif errors.violation <= tol < errors.worst and self.space.max_norm(point.gradient) == 0:
            # With nothing to minimise, any feasible point is a solution.
            y, residual = np.zeros_like(y), point.gradient
            errors = kkt_errors(point, y, residual)
        scale = model.objective_scale
        self.scales = scale, model.row_scale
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
        )
        solved = errors.worst <= tol
        if self._improves(latest):
            self._best, self._left_solution, self._lowest_feasible = latest, False, np.inf
            self._solution = point if solved else None
        if errors.violation <= tol and self.space.max_norm(point.excess) <= tol:  # scaled too
            self._feasible, self._lowest_feasible = True, min(self._lowest_feasible, latest.fun)
        self.history.append(self._row(latest))
        for observe in self.observers:
            observe(self)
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
            raise Halt(Status.ITERATION_LIMIT)

    def count_outer_iterations_in(self, outer: "Run") -> None:
        """Let the subproblems of this nested run count as those of the run that made it."""
        self._counted_in = outer

    def return_to(self, iterate: Iterate) -> None:
        """Make an earlier iterate the latest, as the evidence for a verdict."""
        self._latest = iterate

    def best_point(self) -> Point:
        """The best point with f and the rows unscaled. A solution is not evaluated again."""
        model, kept, best = self.unscaled, self._solution, self._best
        assert best is not None
        return (
            model.adopt(kept) if kept is not None and kept.x is best.x else model.evaluate(best.x)
        )

    def replace_best(self, point: Point, y: Vector, penalty: float) -> None:
        """Record a solution that is known to be more accurate than the best."""
        self.record(point, y, penalty)
        self._best = self._latest

    def rejudge_best(self, **errors: float) -> None:
        """Give the best iterate the errors that it has under a new scaling or new differences."""
        best = self._best
        assert best is not None
        self._best = best._replace(errors=best.errors._replace(**errors))

    def has_been_feasible(self) -> bool:
        """Whether some iterate satisfied the constraints, so that the problem is not infeasible."""
        return self._feasible

    def leave_solution(self) -> None:
        """Say that the search moves on from a solution, which only a lower one may replace."""
        self._left_solution = True

    def at_round_off(self) -> bool:
        """Whether the best point passes the user's test, and nearly passes the scaled one.

        Round-off may keep a scaled-up problem from the full tolerance, so once no method can
        make progress such a point is a solution, unless it is `left_behind`.
        """
        best, tol = self.best, self.options.tol
        near = best is not None and best.errors.unscaled <= tol and best.errors.scaled**2 <= tol
        return near and not self.left_behind()

    def left_behind(self) -> bool:
        """Whether the best point fails the scaled test, and a later feasible one lies far lower."""
        assert self.best is not None
        fails = self.best.errors.scaled > self.options.tol
        return fails and self._is_far_above(self._lowest_feasible)

    def prefers(self, earlier: Iterate) -> bool:
        """Make an earlier iterate the best again if it is far lower, and say whether it was."""
        if lower := self._is_far_above(earlier.fun):
            self._best = self._latest = earlier
        return lower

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
        low = self._feasible and latest.fun * self._plunge_scale < depth
        return low and latest.errors.violation <= self.violation_from_rounding(latest.x)

    def violation_from_rounding(self, x: Vector) -> float:
        """The violation that round-off alone explains, far from the origin."""
        return self.options.tol + CANCELLATION * self.space.max_norm(x, self.derivatives.to_user(x))

    def _is_far_above(self, fun: float) -> bool:
        assert self.best is not None
        return self.best.fun - fun > self.options.tol**0.5 * max(1.0, abs(self.best.fun))

    def _improves(self, new: Iterate) -> bool:
        old, tol = self.best, self.options.tol
        if old is None:
            return True
        if new.errors.worst <= tol:
            # Of two distinct solutions keep the lower; of one, the later and so more accurate.
            higher = new.fun - old.fun > tol * max(1.0, abs(old.fun))
            return old.errors.worst > tol or not (higher and self._left_solution)
        if old.errors.unscaled <= tol:
            return new.errors.unscaled <= tol and new.errors.scaled < old.errors.scaled
        dominates = new.fun < old.fun and new.errors.violation <= max(old.errors.violation, tol)
        return dominates or new.errors.unscaled <= old.errors.unscaled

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
        )


Method = Callable[[Run, Point, Vector | None], Status]
