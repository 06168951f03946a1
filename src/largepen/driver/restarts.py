"""Run a method, and again while a closer look rejects its answer or explains its failure."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.driver.doubts import Doubts, is_confirmed
from largepen.driver.registry import run_method
from largepen.driver.rescaling import rejected_solution
from largepen.driver.roughness import Roughness, roughness_between
from largepen.driver.units import (
    DISAGREEMENT,
    can_rescale,
    has_outgrown_its_units,
    in_better_units,
    with_units_times,
)
from largepen.halt import Halt, Status
from largepen.methods.run import Iterate, Method, Run
from largepen.problem.model import Model, Point
from largepen.problem.optimality import kkt_errors
from largepen.problem.scaling import gradient_size
from largepen.stalling import Stall

MOST_RESTARTS = 6
TRACE_STEPS = 12
LEAST_STEPS = 50  # from a solution in doubt; or as many as the solve has taken so far
PATIENCE, EXACT_PATIENCE = 15, 200  # steps without progress before a closer look, by the Hessian
REAL_GAIN = 1e-5  # of f, relative to all that it has fallen
NEARLY_FEASIBLE = 100.0  # times tol
FINER = 1e-4  # times tol
FEW_STEPS = 3  # a solve that stalls within these has not failed for want of a better Hessian
NAMED = 3
FAILURES = (Status.STALLED, Status.INFEASIBLE)


class Doubtful(Halt):
    """The solve ends at its latest point, which is no success whatever its errors."""

    def __init__(self, detail: str, remedy: str) -> None:
        super().__init__(Status.STALLED, detail, remedy)


class _Start(NamedTuple):
    point: Point
    y: Vector | None = None
    in_doubt: bool = False  # then it may be in vain, and gets only so many steps


class _Interruption(BaseException):
    """Ends a method from within. It is no Halt, which `auto` would answer with another method."""


class _Outgrown(BaseException):
    """The iterates have left the region in which the variables' units were chosen."""


def solve_with_restarts(method: Method, run: Run, point: Point, y: Vector | None) -> Halt:
    """How the solve ends, unless a limit raises that."""
    review = _Review(run, method, point, y)
    sequel: _Start | Halt = _Start(point, y)
    while not isinstance(sequel, Halt):
        if run.history and run.iterations >= run.options.max_iterations:
            return Halt(Status.ITERATION_LIMIT)
        try:
            sequel = review.after(review.attempt(sequel))
        except _Outgrown:
            sequel = review.in_new_units()
    return sequel


def _finely(method: Method, run: Run, point: Point, y: Vector | None) -> Status:
    options, run.options = run.options, replace(run.options, tol=FINER * run.options.tol)
    try:
        return method(run, point, y)
    finally:
        run.options = options


class _Review:
    """Runs the method, and decides what follows: an ending, or a new start."""

    def __init__(self, run: Run, method: Method, point: Point, y: Vector | None) -> None:
        self._run, self._method, self._restarts = run, method, -1
        scale = point.model.objective_scale
        # A start that comes with multipliers is meant to be nearly stationary.
        self._first_gradient = gradient_size(point) / scale if y is None else 0.0
        self._first_f, self._previous = point.f / scale, point.x
        self._patience = EXACT_PATIENCE if run.derivatives.hessian_kind == "exact" else PATIENCE
        self._can_rescale = self._may_retry = can_rescale(run.problem, run.options)
        self._has_solution = self._measured = self._tolerant = False
        self._units_stall = Stall(PATIENCE, factor=0.5)
        self._rough: Roughness | None = None
        self._lowest: Iterate | None = None  # of those that are nearly feasible

    def attempt(self, start: _Start) -> Halt:
        run = self._run
        self._model, self._restarts = start.point.model, self._restarts + 1
        self._stall, self._previous = Stall(self._patience, factor=0.5), start.point.x
        self._last_step = (
            run.iterations + max(run.iterations, LEAST_STEPS) if start.in_doubt else np.inf
        )
        run.observers.append(self._watch)
        try:
            return Halt(self._method(run, start.point, start.y))
        except _Interruption:
            return Halt(Status.STALLED)
        except Halt as halt:
            if halt.status is not Status.SOLVED and halt.status not in FAILURES:
                raise
            return halt
        finally:
            run.observers.remove(self._watch)

    def after(self, ending: Halt) -> _Start | Halt:
        if self._has_solution and ending.status in FAILURES and not self._run.left_behind():
            # Where no method can do better, round-off is the limit and the solution stands.
            self._restarts = MOST_RESTARTS
        elif ending.status is not Status.SOLVED and not self._run.at_round_off():
            return self._after_stall(ending) if ending.status is Status.STALLED else ending
        return self._after_solution()

    def in_new_units(self) -> _Start:
        run, self._lowest = self._run, None
        assert run.latest is not None
        point = run.start_at(run.latest.x)
        return _Start(in_better_units(run, point, DISAGREEMENT / 2) or point)

    def _watch(self, run: Run) -> None:
        """Interrupt a run that polishes in vain, or that crawls for a reason which can be named."""
        latest, lowest, tol = run.latest, self._lowest, run.options.tol
        assert latest is not None
        previous, self._previous, descended = self._previous, latest.x, False
        if latest.errors.violation <= NEARLY_FEASIBLE * tol:
            gain = np.inf if lowest is None else lowest.fun - latest.fun
            self._lowest = latest if gain > 0 else lowest
            descended = gain > REAL_GAIN * abs(self._first_f - latest.fun)
        if latest.errors.worst <= tol:
            return
        if run.iterations > self._last_step:
            raise _Interruption
        self._judge_units(latest)
        approximation = run.derivatives.approximation
        too_slow = approximation is not None and approximation.are_updates_slow(latest.errors.worst)
        if self._has_solution or not (
            self._stall.observe(latest.errors.worst, descended) or too_slow
        ):
            return
        self._rough = self._rough or roughness_between(run, previous, latest.x)
        if self._rough is not None or too_slow:  # the method was chosen for another kind of Hessian
            raise _Interruption
        self._patience *= 2
        self._stall = Stall(self._patience, factor=0.5, least=self._stall.least)

    def _judge_units(self, latest: Iterate) -> None:
        """Look at the units again, ever more rarely, while the error stands still."""
        run, stall = self._run, self._units_stall
        if not self._can_rescale or self._has_solution or not stall.observe(latest.errors.worst):
            return
        self._units_stall = Stall(2 * stall.idle, factor=0.5, least=stall.least)
        if self._restarts < MOST_RESTARTS and has_outgrown_its_units(
            run, latest.x, DISAGREEMENT / 2
        ):
            raise _Outgrown

    def _after_stall(self, ending: Halt) -> _Start | Halt:
        run, best = self._run, self._run.best
        if best is None:
            return ending
        self._rough = self._rough or roughness_between(run, best.x, best.x)
        if self._rough is not None:
            return self._despite(self._rough)
        if (run.iterations > FEW_STEPS and self._gave_up_updates()) or self._sharpened():
            return _Start(run.start_at(best.x))
        if self._may_retry:
            self._may_retry, self._lowest = False, None
            if (point := in_better_units(run, run.start_at(best.x), DISAGREEMENT / 2)) is not None:
                return _Start(point)
        errors = best.errors
        if (
            run.derivatives.units is None
            or max(errors.scaled, errors.violation) > run.options.tol
            or run.at_round_off()
        ):
            return ending
        return Halt(
            Status.STALLED,
            "the first-order conditions hold for the scaled variables, but in your units "
            f"optimality stays at {errors.optimality:.0e}, probably from rounding",
            "Give the smallest variables larger values by a change of units, or raise tol.",
        )

    def _despite(self, rough: Roughness) -> _Start | Halt:
        """One try with what suits such functions; then the lowest point, and the cause."""
        run, lowest = self._run, self._lowest or self._run.best
        assert lowest is not None
        if self._tolerant:
            run.return_to(lowest)
            return Doubtful(rough.detail, rough.remedy)
        self._tolerant, self._patience = True, 2 * PATIENCE
        if (differences := run.evaluator.differences) is not None and rough.noisy:
            differences.sharpen(measure=True)
        if run.options.hessian_approximation == "auto" and run.options.method == "auto":
            # BFGS needs no second differences, and copes with kinks (Lewis and Overton).
            name = "slqp" if run.derivatives.small else "bcl"
            run.note(f"{rough.detail}, so {name} goes on with BFGS updates")
            run.change_units(run.derivatives.units, hessian_kind="bfgs")
            self._method = partial(run_method, name)
        return _Start(run.start_at(lowest.x))

    def _sharpened(self) -> bool:
        """Turn to the best differences there are, and say whether that is a change."""
        differences = self._run.evaluator.differences
        if differences is None or self._measured:
            return False
        self._gave_up_updates()
        differences.sharpen(measure=True, extrapolate=True)
        self._measured = True
        return True

    def _gave_up_updates(self) -> bool:
        run, approximation = self._run, self._run.derivatives.approximation
        if approximation is None or not approximation.give_up_updates():
            return False
        run.note("the Hessian comes from differences, as quasi-Newton updates fell short")
        run.learner.forget()
        return True

    def _after_solution(self) -> _Start | Halt:
        run, best = self._run, self._run.best
        assert best is not None
        point, may_restart = run.best_point(), self._restarts < MOST_RESTARTS
        forward = run.evaluator.differences is not None and not run.evaluator.differences.central
        self._has_solution = is_confirmed(run, point, best, self._model)
        if not self._has_solution:
            if may_restart and (forward or self._sharpened()):
                return self._from(best.x, best.y)
            rough = roughness_between(run, best.x, best.x)
            rough = rough or Roughness("a function that is differenced", noisy=True)
            run.return_to(best)
            return Doubtful(f"differences with two steps disagree: {rough.detail}", rough.remedy)
        if not run.options.scaling:
            return Halt(Status.SOLVED)
        doubts = Doubts(run, point, best.y, self._first_f)  # before the differences move on
        if may_restart and (
            start := rejected_solution(run, point, self._model, self._first_gradient)
        ):
            run.note("the problem was scaled again, being flatter at the solution than at x0")
            return _Start(*start)
        return self._beyond(doubts, best, may_restart)

    def _beyond(self, doubts: Doubts, best: Iterate, may_restart: bool) -> _Start | Halt:
        run, space = self._run, self._run.space
        shares, tol = np.ones(run.problem.n), run.options.tol
        for _ in range(min(TRACE_STEPS, run.options.max_iterations - run.iterations - 1)):
            if not space.count(doubts.trace):
                break
            trial = doubts.point.model.evaluate(doubts.corrected(shares))
            if not trial.smooth:
                break
            residual = trial.lagrangian_gradient(best.y)
            errors, overshot = kkt_errors(trial, best.y, residual), doubts.overshot(residual)
            if errors.unscaled <= tol:
                doubts = Doubts(run, trial, best.y, self._first_f)
                run.replace_best(trial, best.y, best.penalty)
            elif space.any(overshot.any()):
                shares[overshot] /= 2
            elif may_restart:
                # The others must move too. A barrier brings tiny variables down without a jump.
                run.note(
                    "barrier goes on to a finer tolerance, as some tiny variables are in doubt"
                )
                self._gave_up_updates()
                self._method = partial(_finely, partial(run_method, "barrier"))
                return self._from(best.x, best.y)._replace(in_doubt=True)
            else:
                break
        if may_restart and self._can_rescale and space.count(doubts.interior):
            run.note("the variables were scaled, as some were still in doubt at the solution")
            return self._in_stricter_units(doubts, best.y)
        if not space.count(doubts.serious):
            return Halt(Status.SOLVED)
        assert run.best is not None
        run.return_to(run.best)
        detail = (
            f"the first-order conditions hold, but {self._names(doubts.serious)} may be far off"
        )
        return Doubtful(detail, "Check that the objective has a minimum there, or give x_scale.")

    def _in_stricter_units(self, doubts: Doubts, y: Vector) -> _Start:
        run, self._first_gradient, self._lowest = self._run, 0.0, None
        self._gave_up_updates()
        factors, objective_scale = doubts.better_units()
        point = with_units_times(run, doubts.point, factors)
        point = Model(run.derivatives, objective_scale, point.model.row_scale).adopt(point)
        y = point.model.scaled_multipliers(y)
        run.rejudge_best(scaled=kkt_errors(point, y, point.lagrangian_gradient(y)).scaled)
        return _Start(point, y, in_doubt=True)

    def _from(self, x: Vector, y: Vector) -> _Start:
        model = self._model
        point = Model(self._run.derivatives, model.objective_scale, model.row_scale).evaluate(x)
        return _Start(point, model.scaled_multipliers(y))

    def _names(self, chosen: Mask) -> str:
        space, names = self._run.space, self._run.problem.variable_names
        place = f" of rank {space.rank}" * space.distributed
        own = [
            f"x[{j}]{place}" if names is None else names[j] for j in np.flatnonzero(chosen)[:NAMED]
        ]
        more = space.count(chosen) - NAMED
        listed = ", ".join([*chain(*space.gather(own))][:NAMED])
        return listed + f" and {more:,} more" * (more > 0)
