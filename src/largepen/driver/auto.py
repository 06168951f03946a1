"""Pick a method, and hand over to another when it stalls."""

import itertools
import math

from largepen.arrays import Vector
from largepen.driver.choice import first_method
from largepen.driver.registry import run_method
from largepen.halt import Halt, Status
from largepen.methods.infeasibility import has_objective
from largepen.methods.run import Iterate, Run, first_x
from largepen.problem.model import Point
from largepen.stalling import Stall

FIRST_PATIENCE = 300  # steps to halve the error or the violation in; doubled at each handover
TRUSTED_ERROR = 1e-2  # of a point whose multipliers are worth handing over
FRUITLESS_ATTEMPTS = 3  # in a row, after which the solve has stalled
OTHER = {"barrier": "bcl", "bcl": "barrier"}
RESCUERS = ("exact-penalty", "fletcher")
LARGEST_RESCUE = 5000  # n + m: their steps are dear
FAILURES = (Status.STALLED, Status.INFEASIBLE)


def solve_auto(run: Run, point: Point, y: Vector | None) -> Status:
    """Alternate between barrier and bcl, rescaling each time, while either makes progress.

    If the first handover fails too, other methods start again from x0, since the first path may
    have led into a dead end.
    """
    if run.problem.has_complementarity:
        method = "exact-penalty"
        run.note("exact-penalty: complementarity conditions leave no interior to move in")
    else:
        method = first_method(run, point)
    patience = FIRST_PATIENCE
    first_error = math.inf if run.best is None else run.best.errors.worst
    fruitless = Stall(FRUITLESS_ATTEMPTS, factor=0.5, least=first_error)
    fresh_starts: list[str] = []
    infeasible: list[Iterate] = []
    rounded: Iterate | None = None  # a minimiser that only rounding keeps from the user's test
    handed_over = False
    for attempt in itertools.count():
        status, cut_short = _attempt(run, method, point, y, patience)
        if rounded is not None and run.prefers(rounded):
            return Status.STALLED
        if status not in FAILURES or run.at_round_off():
            return status
        assert run.best is not None and run.latest is not None
        if status is Status.INFEASIBLE and not run.has_been_feasible():
            infeasible.append(run.latest)
        if attempt == 0:
            fresh_starts = [OTHER.get(method, "barrier"), *_rescuers(run, point)]
        if max(run.best.errors.scaled, run.best.errors.violation) <= run.options.tol:
            rounded = run.best
        fruitless.observe(run.best.errors.worst, descended=cut_short)
        if not fresh_starts and (infeasible or fruitless.stalled):
            break

        ending = "was too slow" if cut_short else f"ended {status}"
        told = f"{method} {ending} at step {run.iterations}"
        if fresh_starts and attempt > 0:
            method, handed_over = fresh_starts.pop(0), False
            run.note(f"{told}: {method} starts again from x0")
            x0 = run.derivatives.from_user(first_x(run.problem, run.options))
            point, y = run.start_at(x0), None
        else:
            onward = cut_short and (handed_over or attempt == 0)
            onward |= run.best.errors.violation > max(
                2 * run.latest.errors.violation, run.options.tol
            )
            method, handed_over = OTHER.get(method, "barrier"), True
            run.note(f"{told}: {method} takes over")
            point, y = _handed_over(run, run.latest if onward else run.best)
            patience *= 2
    if not infeasible:
        return Status.STALLED
    run.return_to(min(infeasible, key=lambda iterate: iterate.errors.violation))
    return Status.INFEASIBLE


def _rescuers(run: Run, point: Point) -> tuple[str, ...]:
    """The methods that weigh f against c differently enough to be worth a last try."""
    n, m = run.problem.n, run.problem.m
    affordable = not run.space.distributed and 0 < m <= LARGEST_RESCUE - n
    return RESCUERS if affordable and has_objective(point) else ()


def _attempt(
    run: Run, method: str, point: Point, y: Vector | None, patience: int
) -> tuple[Status, bool]:
    """Run a method; also say whether it was cut short for want of progress."""
    error, violation = Stall(patience, factor=0.5), Stall(patience, factor=0.5)
    too_slow = Halt(Status.STALLED)

    def watch(run: Run) -> None:
        assert run.latest is not None
        errors = run.latest.errors
        if error.observe(errors.worst) & violation.observe(max(errors.violation, run.options.tol)):
            raise too_slow

    run.observers.append(watch)
    try:
        return run_method(method, run, point, y), False
    except Halt as halt:
        if halt.status not in FAILURES:
            raise
        return halt.status, halt is too_slow
    finally:
        run.observers.remove(watch)


def _handed_over(run: Run, iterate: Iterate) -> tuple[Point, Vector | None]:
    point = run.start_at(iterate.x)
    trusted = iterate.errors.scaled <= TRUSTED_ERROR
    return point, point.model.scaled_multipliers(iterate.y) if trusted else None
