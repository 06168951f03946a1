"""The subproblems of the smooth penalty methods, and the safeguards that these methods share."""

import math
from enum import Enum, auto

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.linalg.matrices import Matrix
from largepen.methods.infeasibility import MAX_RESTORATIONS, has_objective, restore_feasibility
from largepen.methods.linear_solvers import augmented_solver
from largepen.methods.penalties import (
    FINAL_TOLERANCE,
    FIRST_PENALTY,
    GROWTH,
    MAX_PENALTY,
    MAX_STEPS,
    REAL_DECREASE,
    RUNAWAY,
)
from largepen.methods.run import CANCELLATION, UNBOUNDED_OBJECTIVE, Run
from largepen.problem.model import Point
from largepen.stalling import Stall
from largepen.trust_region.loop import TrustRegion
from largepen.trust_region.penalty import slack_residual

CONTRACTION = 0.2  # of the infeasibility, which shows that mu is large enough
EASY_STEPS, EASY_CG_STEPS = 3, 100

FAR_RUNAWAY = 1e10  # in place of RUNAWAY, where the user asked for the minimiser
PLUNGES = 3  # of f along feasible points, with ever larger mu, that prove it unbounded
FUTILE_GROWTH = 1e4  # of mu: if the violation has not halved meanwhile, it may be irreducible
FRUITLESS_SUBPROBLEMS = 6  # in a row, after which the solve has stalled


class _Ending(Enum):
    SOLVED = auto()  # the problem itself
    CONVERGED = auto()
    UNFINISHED = auto()
    STALLED = auto()
    RAN_AWAY = auto()


class Subproblems:
    """Minimises ``f + y.(c - s) + mu/2 |c - s|^2`` over the bounds on x and on the slacks s.

    A method chooses y and the tolerance, and when to raise mu. This class records the iterates
    and decides when the solve is over. It changes mu itself only where a subproblem is unbounded.

    Attributes
    ----------
    point, multipliers
        The latest minimiser, and the estimate ``y + mu (c - s)`` there.
    penalty : float
        mu.
    infeasibility : float
        ``|c - s|``, in the max-norm.
    """

    def __init__(self, run: Run, point: Point, y: Vector | None) -> None:
        self._run, self._space, self._start = run, run.space, point.x
        self.point, self.multipliers = point, _admissible(point, y)
        self.penalty = run.first_penalty(point.model, FIRST_PENALTY)
        self.infeasibility, self._easy = math.inf, False
        self._hessian: Matrix | None = point.model.hessian(point, self.multipliers)
        self._solver = _solver_for(run, point, self._hessian)
        self._region = TrustRegion(self._solver, run.space.size(point.x))
        self._constrained = run.space.size(point.c) > 0
        self._stall = Stall(FRUITLESS_SUBPROBLEMS)
        self._halved = math.inf, math.inf  # the violation when it last halved, and mu then
        self._feasible: Vector | None = None  # the latest x that was
        self._begun = self._needs_penalty = False
        self._plunges = self._restorations = 0

    def raise_penalty(self) -> None:
        """Raise mu, twice over after an easy subproblem, unless mu is not what is lacking."""
        if self._needs_penalty and self.penalty < MAX_PENALTY:
            self.penalty *= GROWTH**2 if self._easy else GROWTH

    def minimise(self, y: Vector, tolerance: float) -> Status | None:
        """Solve a subproblem to a relative tolerance. Return a status if the solve is over."""
        if not self._begun and (status := self._begin()) is not None:
            return status
        x, multipliers, violation = self.point.x, self.multipliers, self._violation()
        while (ending := self._iterate(y, tolerance)) is _Ending.RAN_AWAY:
            if (status := self._retreat(x, multipliers)) is not None:
                return status
        if ending is _Ending.SOLVED:
            self._run.end_outer_iteration(solved=True)
            return Status.SOLVED
        self._run.end_outer_iteration()
        residual = slack_residual(self.point, y, self.penalty)
        self.infeasibility = self._space.max_norm(residual)
        worst = self._space.max_norm(residual, residual / self.point.model.row_scale)
        self._needs_penalty = worst > self._run.options.tol / 2
        if ending is _Ending.UNFINISHED:
            # A larger mu would narrow the valley of the constraints, and slow progress further.
            self._needs_penalty &= self._violation() > 2 * violation
        return self._review(ending)

    def _begin(self) -> Status | None:
        self._begun = True
        if self._record():
            return Status.SOLVED
        if self._constrained and not has_objective(self.point):
            return self._restore()
        return None

    def _iterate(self, y: Vector, tolerance: float) -> _Ending:
        run, region = self._run, self._region
        last = run.outer_iterations + 1 == run.options.max_outer_iterations
        runaway = (FAR_RUNAWAY if last else RUNAWAY) * max(1.0, self._violation())
        region.start(self.point, self.multipliers, y, self.penalty)
        cg_steps, steps = run.work.cg_iterations, 0
        while region.advance(self._unused_hessian()):
            self.point, self.multipliers = region.estimate.point, region.estimate.multipliers
            if self.point.f < UNBOUNDED_OBJECTIVE or self._violates(runaway):
                return _Ending.RAN_AWAY
            if self._record(region.estimate.residual):
                return _Ending.SOLVED
            steps += 1
            self._easy = steps <= EASY_STEPS and run.work.cg_iterations - cg_steps <= EASY_CG_STEPS
            if self._constrained and self._has_converged(y, tolerance, last):
                return _Ending.CONVERGED
            if steps >= MAX_STEPS and not last:
                return _Ending.UNFINISHED
        return _Ending.STALLED

    def _has_converged(self, y: Vector, tolerance: float, last: bool) -> bool:
        """Whether the error is within the tolerance, and small beside the coming change of y."""
        now, tol = self._region.estimate, self._run.options.tol
        unit = min(1.0, self.point.model.objective_scale)
        scale = max(unit, self._space.max_norm(self.point.gradient))
        if last:
            return now.error <= FINAL_TOLERANCE * scale
        change = self._space.max_norm(self.multipliers - y)
        stationary = now.stationarity <= max(min(tolerance * scale, change / 10), tol * scale / 10)
        return stationary and now.mismatch <= max(change / self.penalty / 2, tol * tol)

    def _retreat(self, x: Vector, multipliers: Vector) -> Status | None:
        """Go back and raise mu, unless it is the problem itself that is unbounded."""
        self._plunges = 0 if self._violates(0.0) else self._plunges + 1
        far, self.point, self.multipliers = self.point, self.point.model.evaluate(x), multipliers
        if self._plunges >= (PLUNGES if self._constrained else 1):
            # So far out rounding hides the violation, so a feasible point must be known besides.
            if self._feasible is None and (status := self._restore()) is not None:
                return status
            self.point = far
            self._record()
            return Status.UNBOUNDED
        if self.penalty >= MAX_PENALTY:
            return Status.STALLED
        self._run.note("mu was raised, because a subproblem was unbounded")
        self.penalty *= GROWTH**2 if self._plunges else GROWTH
        self._region.reset()
        return None

    def _review(self, ending: _Ending) -> Status | None:
        """Act on a violation that will not fall, and on subproblems that achieve nothing."""
        assert self._run.latest is not None
        errors, violation = self._run.latest.errors, self._violation()
        feasible = max(errors.violation, violation) <= self._run.options.tol
        descended = (
            ending is not _Ending.STALLED
            and self.penalty < MAX_PENALTY
            and self._region.decrease > REAL_DECREASE * abs(self.point.f)
        )
        stalled = self._stall.observe(errors.worst, descended)
        if feasible or violation <= self._halved[0] / 2:
            self._halved = math.inf if feasible else violation, self.penalty
        if not feasible and (stalled or self.penalty >= FUTILE_GROWTH * self._halved[1]):
            return self._restore()
        if ending is _Ending.STALLED:
            self._region.reset()
        return Status.STALLED if stalled else None

    def _restore(self) -> Status | None:
        """Continue from a feasible point, if one can be found or is known."""
        if self._restorations >= MAX_RESTORATIONS:
            return Status.STALLED
        self._restorations, self._hessian = self._restorations + 1, None
        run = self._run
        point, status = restore_feasibility(
            run, self._solver, self.point, self._start, self.penalty
        )
        if status is not None:
            if status is Status.SOLVED or self._feasible is None:
                return status
            point = point.model.evaluate(self._feasible)
        self.point, self.multipliers, self._feasible = point, np.zeros(len(point.c)), point.x
        self._needs_penalty, self.infeasibility = False, 0.0
        self._stall.forgive()
        self._halved = math.inf, math.inf
        self._region.reset()
        return None

    def _record(self, residual: Vector | None = None) -> bool:
        solved = self._run.record(self.point, self.multipliers, self.penalty, residual)
        if self._run.history[-1].violation <= self._run.options.tol:
            self._feasible = self.point.x
        return solved

    def _unused_hessian(self) -> Matrix | None:
        """The Hessian by which the linear solver was chosen serves the first step."""
        hessian, self._hessian = self._hessian, None
        return hessian

    def _violation(self) -> float:
        return self._space.max_norm(self.point.excess)

    def _violates(self, limit: float) -> bool:
        """Whether the violation is over the limit, and more than rounding explains."""
        violation = self._violation()
        return violation > limit and violation > CANCELLATION * self._space.max_norm(self.point.x)


def _solver_for(run: Run, point: Point, hessian: Matrix) -> AugmentedSolver:
    """The usual choice, except that a complete Cholesky preconditioner comes before multigrid.

    Multigrid loses its edge here, as each change of the active set needs a new hierarchy.
    """
    options = run.options
    if options.linear_solver == "cg" and run.problem.pde is None:
        solver = CondensedSolver(run.space, run.work, options.preconditioner)
        if solver.is_exact(hessian, point.jacobian):
            return run.uses(solver)
    return augmented_solver(run, point, hessian)


def _admissible(point: Point, y: Vector | None) -> Vector:
    """The multipliers, without any that pull towards a bound that does not exist."""
    model = point.model
    if y is None:
        return np.zeros(model.m)
    return np.where(np.isfinite(np.where(y > 0, model.c_upper, model.c_lower)), y, 0.0)
