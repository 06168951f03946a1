"""The subproblems of the smooth penalty methods, and the safeguards that these methods share."""

import math
from enum import Enum, auto

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.condensed import CondensedSolver
from largepen.linalg.matrices import Matrix
from largepen.methods.infeasibility import has_objective, restore_feasibility
from largepen.methods.linear_solvers import augmented_solver
from largepen.methods.run import UNBOUNDED_OBJECTIVE, Run
from largepen.problem.model import Point
from largepen.subproblem.penalty import slack_residual
from largepen.subproblem.trust_region import TrustRegion

FIRST_PENALTY = 10.0
MAX_PENALTY = 1e20
RUNAWAY = 100.0  # a violation that grows this much shows that mu is too small
FAR_RUNAWAY = 1e10  # the same, for a subproblem whose minimiser the user asked for
FINAL_TOLERANCE = 1e-11  # of such a subproblem
EASY_STEPS, EASY_CG_STEPS = 3, 100
MAX_STEPS = 100  # of a subproblem, before the multipliers are updated anyway
FUTILE_GROWTH = 1e4  # of mu: if the violation has not halved meanwhile, it may be irreducible
MAX_RESTORATIONS = 3
NARROW, EASING, MAX_EASINGS = 1e-5, 30.0, 6
ROUNDING = 1e-12  # of c, relative to x
PLUNGES = 3  # of f along nearly feasible points, with ever larger mu, that prove it unbounded
MAX_FRUITLESS = 6  # subproblems in a row


class _Ending(Enum):
    SOLVED = auto()  # the problem itself
    CONVERGED = auto()
    UNFINISHED = auto()
    STALLED = auto()
    RAN_AWAY = auto()


class Subproblems:
    """Minimises ``f + y.(c - s) + mu/2 |c - s|^2`` over the bounds on x and on the slacks s.

    A method chooses y, `penalty` and the tolerance. This class records the iterates, raises mu
    where a subproblem is unbounded, and decides when the whole solve is over.

    Attributes
    ----------
    point, multipliers
        The latest minimiser, and the estimate ``y + mu (c - s)`` there.
    penalty : float
        mu.
    infeasibility : float
        ``|c - s|``, in the max-norm.
    easy : bool
        Whether the latest subproblem took little work.
    """

    def __init__(self, run: Run, point: Point, y: Vector | None) -> None:
        self._run, self._start = run, point.x
        self.point, self.multipliers = point, _admissible(point, y)
        self.penalty = run.first_penalty(point.model, FIRST_PENALTY)
        self.infeasibility, self.easy = math.inf, False
        self._first_hessian = [point.model.hessian(point, self.multipliers)]
        self._solver = _solver_for(run, point, *self._first_hessian)
        self._region = TrustRegion(self._solver, run.space.size(point.x))
        self._constrained = run.space.size(point.c) > 0
        self._feasible: Vector | None = None  # the latest x that was
        self._landmark = math.inf, 0.0  # the violation and mu when the violation last halved
        self._least_error, self._fruitless, self._restorations = math.inf, 0, 0
        self._begun = self._needs_penalty = False
        self._plunges = self._easings = 0

    def raise_penalty(self, factor: float) -> None:
        """Multiply mu, unless the constraints already hold as well as they need to."""
        if self._needs_penalty:
            self.penalty = min(factor * self.penalty, max(MAX_PENALTY, self.penalty))

    def minimise(self, y: Vector, tolerance: float) -> Status | None:
        """Solve a subproblem to a relative tolerance. Return a status if the solve is over."""
        if not self._begun and (status := self._begin()) is not None:
            return status
        origin = self.point, self.multipliers
        while (ending := self._iterate(y, tolerance)) is _Ending.RAN_AWAY:
            if (status := self._after_runaway(*origin)) is not None:
                return status
        if ending is _Ending.SOLVED:
            self._run.outer_iterations += 1
            return Status.SOLVED
        self._run.end_outer_iteration()
        space, rows = self._run.space, self.point.model.row_scale
        residual = slack_residual(self.point, y, self.penalty)
        self.infeasibility = space.max_norm(residual)
        self._needs_penalty = space.max_norm(residual, residual / rows) > self._run.options.tol / 2
        if ending is _Ending.UNFINISHED:
            self._ease(origin[0], y)
        return self._review(ending)

    def _ease(self, origin: Point, y: Vector) -> None:
        """Slow progress close to the constraints means that their valley is too narrow."""
        space = self._run.space
        if self._violation() <= 2 * space.max_norm(origin.excess):
            self._needs_penalty = False
        if self.infeasibility < NARROW and self._easings < MAX_EASINGS and self._constrained:
            self._easings, self._needs_penalty = self._easings + 1, False
            self.penalty /= EASING

    def _begin(self) -> Status | None:
        self._begun = True
        if self._record():
            return Status.SOLVED
        if self._constrained and not has_objective(self.point):
            return self._restore()
        return None

    def _record(self, residual: Vector | None = None) -> bool:
        run = self._run
        solved = run.record(self.point, self.multipliers, self.penalty, residual)
        if run.history[-1].violation <= run.options.tol:
            self._feasible = self.point.x
        return solved

    def _iterate(self, y: Vector, tolerance: float) -> _Ending:
        run, region = self._run, self._region
        last = run.outer_iterations + 1 == run.options.max_outer_iterations
        runaway = (FAR_RUNAWAY if last else RUNAWAY) * max(1.0, self._violation())
        region.start(self.point, self.multipliers, y, self.penalty)
        cg_steps, steps = run.work.cg_iterations, 0
        while region.advance(self._first_hessian.pop() if self._first_hessian else None):
            iterate, steps = region.estimate, steps + 1
            self.point, self.multipliers = iterate.point, iterate.multipliers
            if self.point.f < UNBOUNDED_OBJECTIVE or self._violates(runaway):
                return _Ending.RAN_AWAY
            if self._record(iterate.residual):
                return _Ending.SOLVED
            self.easy = steps <= EASY_STEPS and run.work.cg_iterations - cg_steps <= EASY_CG_STEPS
            if self._constrained and self._has_converged(y, tolerance, last):
                return _Ending.CONVERGED
            if steps >= MAX_STEPS and not last:
                return _Ending.UNFINISHED
        return _Ending.STALLED

    def _has_converged(self, y: Vector, tolerance: float, last: bool) -> bool:
        """Whether the error is within the tolerance, and small beside the coming change of y."""
        iterate, model, space = self._region.estimate, self.point.model, self._run.space
        scale = max(min(1.0, model.objective_scale), space.max_norm(self.point.gradient))
        if last:
            return iterate.error <= FINAL_TOLERANCE * scale
        change, tol = space.max_norm(self.multipliers - y), self._run.options.tol
        goal = max(min(tolerance * scale, 0.1 * change), 0.1 * tol * scale)
        return iterate.stationarity <= goal and iterate.mismatch <= max(
            0.5 * change / self.penalty, 1e-6 * tol
        )

    def _violation(self) -> float:
        return self._run.space.max_norm(self.point.excess)

    def _violates(self, limit: float) -> bool:
        """Whether the violation is over the limit by more than rounding explains."""
        violation = self._violation()
        return violation > limit and violation > ROUNDING * self._run.space.max_norm(self.point.x)

    def _after_runaway(self, point: Point, multipliers: Vector) -> Status | None:
        """Go back and raise mu, unless it is the problem itself that is unbounded."""
        self._plunges = 0 if self._violates(0.0) else self._plunges + 1
        if self._plunges >= (PLUNGES if self._constrained else 1):
            far = self.point
            if self._feasible is None:
                self.point = point
                if (status := self._restore()) is not None:
                    return status
            self.point = far
            self._record()
            return Status.UNBOUNDED
        if self.penalty >= MAX_PENALTY:
            return Status.STALLED
        self._run.note("mu was raised, because a subproblem was unbounded")
        self.point, self.multipliers = point, multipliers
        self.penalty *= 100 if self._plunges else 10
        self._region.reset()
        return None

    def _review(self, ending: _Ending) -> Status | None:
        """Watch for a violation that will not fall, and for subproblems that achieve nothing."""
        run, violation = self._run, self._violation()
        assert run.latest is not None
        errors = run.latest.errors
        feasible = max(errors.violation, violation) <= run.options.tol
        if feasible or violation <= self._landmark[0] / 2:
            self._landmark = violation, self.penalty
        falling = ending is not _Ending.STALLED and self._region.decrease > 1e-9 * abs(self.point.f)
        if errors.worst < 0.9 * self._least_error or (falling and self.penalty < MAX_PENALTY):
            self._fruitless = 0
        else:
            self._fruitless += 1
        self._least_error = min(self._least_error, errors.worst)
        hopeless = self._fruitless >= (MAX_FRUITLESS if self._constrained else 2)
        if not feasible and (hopeless or self.penalty >= FUTILE_GROWTH * self._landmark[1]):
            return self._restore()
        if ending is _Ending.STALLED:
            self._region.reset()
        return Status.STALLED if hopeless else None

    def _restore(self) -> Status | None:
        """Continue from a feasible point, if one can be found."""
        if self._restorations >= MAX_RESTORATIONS:
            return Status.STALLED
        self._restorations += 1
        point, status = restore_feasibility(
            self._run, self._solver, self.point, self._start, self.penalty
        )
        if status is not None:
            if status is Status.SOLVED or self._feasible is None:
                return status
            point = point.model.evaluate(self._feasible)
        self.point, self.multipliers, self._feasible = point, np.zeros(len(point.c)), point.x
        self._landmark, self._fruitless, self._first_hessian = (math.inf, 0.0), 0, []
        self._needs_penalty, self.infeasibility = False, 0.0
        self._region.reset()
        return None


def _solver_for(run: Run, point: Point, hessian: Matrix) -> AugmentedSolver:
    """The usual choice, except that a complete Cholesky preconditioner comes before multigrid.

    Multigrid loses its edge here, as each change of the active set needs a new hierarchy.
    """
    options = run.options
    if options.linear_solver == "cg" and run.problem.pde is None:
        solver = CondensedSolver(run.space, run.work, options.preconditioner)
        if solver.is_exact(hessian, point.jacobian):
            return solver
    return augmented_solver(run, point, hessian)


def _admissible(point: Point, y: Vector | None) -> Vector:
    """The multipliers, without any that pull towards a bound that does not exist."""
    model = point.model
    if y is None:
        return np.zeros(model.m)
    return np.where(np.isfinite(np.where(y > 0, model.c_upper, model.c_lower)), y, 0.0)
