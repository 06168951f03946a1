"""The one watcher that stops an attempt: when it is too slow, or crawls for a known reason."""

import math
from collections.abc import Container
from functools import partial

from largepen.arrays import Mask
from largepen.driver.attempt import FIRST_PATIENCE, Attempt, Cause
from largepen.driver.choice import choose_method
from largepen.driver.roughness import Roughness, roughness_between
from largepen.driver.units import Units, better_units_at
from largepen.methods.barrier.quadratic import constant_hessian
from largepen.methods.certificate import is_global, linear_rows, rules_out_steps
from largepen.methods.run import Run
from largepen.problem.model import Point
from largepen.stalling import HALF, Stall

FIRST_LOOK = 15  # steps without halving the error before a cause is sought; doubled each time
LEAST_TRIAL = 1000  # steps of CG: in fewer, the matrix-free method stands little chance
CURVED_PATIENCE = 60  # steps without halving the violation, before nonlinear rows are suspected


class Interruption(BaseException):
    """Ends an attempt from any depth. It is no Halt, which a nested solve would answer itself."""

    def __init__(self, cause: Cause, evidence: Roughness | Units | float | None = None) -> None:
        self.cause, self.evidence = cause, evidence


class Monitor:
    """Sees each iterate of a solve. It stops an attempt only for a cause that a rule can answer."""

    def __init__(self) -> None:
        self._look = Stall(FIRST_LOOK, HALF)
        self._linear: Mask | None = None

    def begin(
        self, run: Run, attempt: Attempt, start: Point, answered: Container[object], solved: bool
    ) -> None:
        """Watch another attempt. Once the problem has been `solved`, no cause is sought."""
        self._attempt, self._answered, self._solved = attempt, answered, solved
        self._error, self._violation = Stall(attempt.patience, HALF), Stall(attempt.patience, HALF)
        self._previous, self._descents = start.x, run.incumbent.descents
        # Exact Newton steps often get past a kink, so they are given longer.
        exact = attempt.hessian == "exact" and attempt.method != "lbfgs"
        self._progress = Stall(FIRST_PATIENCE // 2 if exact else FIRST_LOOK, HALF)
        if attempt.method == "auto" and Cause.MODELLED in answered:
            run.learner.listener = lambda: self._reconsider(run, start)
        if attempt.method == "auto" and Cause.EXPENSIVE in answered and not run.history:
            run.before_factorising = partial(_weigh_factorisation, run)

    def __call__(self, run: Run) -> None:
        latest, tol = run.latest, run.options.tol
        assert latest is not None
        previous, self._previous = self._previous, latest.x
        descended, self._descents = run.incumbent.descents > self._descents, run.incumbent.descents
        error, violation = latest.errors.worst, max(latest.errors.violation, tol)
        slow = self._error.observe(error) & self._violation.observe(violation)
        if run.method == "lbfgs":  # looks for a cause would cost more than many steps
            slow = self._progress.observe(error, descended) or slow
            # Near a solution, a Hessian from values is no better than the gradients are.
            enough = tol if run.evaluator.differences is None else math.sqrt(tol)
            slow &= error > enough and run.account.affords(run.account.newton_price)
        if slow and Cause.SLOW in self._answered:
            raise Interruption(Cause.SLOW)
        if error <= tol:
            return
        if run.iterations > self._attempt.last_step or run.work.is_out_of_cg_steps:
            raise Interruption(Cause.OUT_OF_STEPS)
        if self._solved or run.is_searching or self._attempt.steps or run.method == "lbfgs":
            return
        if Cause.DIVERGING in self._answered and self._points_to_infeasibility(run):
            raise Interruption(Cause.DIVERGING)
        self._progress.observe(error, descended)
        approximation = run.derivatives.approximation
        poor_updates = approximation is not None and approximation.are_updates_slow(error)
        poor_updates &= Cause.POOR_UPDATES in self._answered
        if looks := self._look.observe(error):
            self._look = Stall(2 * self._look.idle, HALF, least=self._look.least)
        may_rescale = looks and Cause.POOR_SCALING in self._answered and not _is_program(run)
        if may_rescale and (better := better_units_at(run, latest.x)) is not None:
            raise Interruption(Cause.POOR_SCALING, better)
        if poor_updates or (looks and self._progress.stalled):
            rough = self._attempt.roughness or roughness_between(run, previous, latest.x)
            if rough is not None:
                raise Interruption(Cause.ROUGH, rough)
        if poor_updates:
            raise Interruption(Cause.POOR_UPDATES)

    def _points_to_infeasibility(self, run: Run) -> bool:
        """Whether the violation stands still, and y is a certificate that no step can mend it.

        Curved rows often give one on the way to a solution, so they are given longer.
        """
        point, latest, idle = run.recording, run.latest, self._violation.idle
        if idle < FIRST_LOOK or run.has_been_feasible() or run.space.distributed:
            return False
        assert point is not None and latest is not None
        y = point.model.scaled_multipliers(latest.y)
        pull = point.model.objective_scale * latest.residual - point.gradient
        if not rules_out_steps(point, y, pull, run.options.tol):
            return False
        if self._linear is None:
            self._linear = linear_rows(point)
        return idle >= CURVED_PATIENCE or is_global(point, y, self._linear)

    def _reconsider(self, run: Run, start: Point) -> None:
        """Plain CG is about to give way to a model of the operators."""
        run.learner.listener = None
        if choose_method(run, start)[0] == "barrier":
            raise Interruption(Cause.MODELLED)


def _is_program(run: Run) -> bool:
    """Whether a barrier is at work on constant matrices, whose scaling the start has shown."""
    assert run.recording is not None
    exact = run.method == "barrier" and run.derivatives.hessian_kind == "exact"
    return exact and not run.space.distributed and constant_hessian(run.recording) is not None


def _weigh_factorisation(run: Run, cg_steps: float) -> None:
    """The trial gets the work of two. A warm start from factors needs hardly more itself."""
    earlier, free = run.options.warm_start, run.options.preconditioner_name == "auto"
    cold = earlier is None or earlier.linear_solver != "ldl"
    if run.method == "barrier" and free and cold and 2 * cg_steps >= LEAST_TRIAL:
        raise Interruption(Cause.EXPENSIVE, float(round(2 * cg_steps)))
