"""The status that a solve reports, and the point that goes with it."""

from contextlib import nullcontext
from typing import NamedTuple

from largepen.driver.attempt import Ending, History
from largepen.driver.conflict import described, find_conflict
from largepen.driver.rescaling import Origin
from largepen.driver.review import Review, review_solution
from largepen.driver.roughness import Roughness
from largepen.halt import Halt, Status
from largepen.methods.incumbent import Iterate
from largepen.methods.run import LastSubproblem, Run
from largepen.output.records import Conflict
from largepen.problem.model import Model
from largepen.problem.names import variables_listed
from largepen.problem.optimality import kkt_errors
from largepen.problem.undefined import stall_at, undefined_beside


class Verdict(NamedTuple):
    """`iterate` is None if no point could be recorded. A `solved` is still to be `verified`."""

    status: Status
    iterate: Iterate | None
    detail: str = ""
    remedy: str = ""
    conflict: Conflict | None = None


def final_verdict(ending: Ending, history: History, origin: Origin) -> Verdict:
    """For the ending to which no rule applies."""
    run, review, incumbent = ending.run, ending.review, ending.run.incumbent
    if ending.failed and history.solved and not incumbent.left_behind():
        # No method can do better, so round-off is the limit and the earlier solution stands.
        review = review_solution(run, Model(run.derivatives, *ending.factors), origin)
    if review is not None:
        return _verdict_on_solution(ending, review)
    if not ending.failed or incumbent.best is None:
        return verdict_on(run, ending.halt)
    if incumbent.least_violated is not None:
        return _infeasible(run, incumbent.least_violated)
    for iterate in (run.latest, incumbent.unfinished):
        x = iterate and run.derivatives.from_user(iterate.user_x)
        if x is not None and (edge := undefined_beside(run.unscaled, x)) is not None:
            return verdict_on(run, stall_at(edge))
    if (rough := ending.roughness) is not None:
        lowest = incumbent.lowest or incumbent.best
        return Verdict(Status.STALLED, lowest, rough.detail, rough.remedy)
    errors = incumbent.best.errors
    if incumbent.best.units is None or max(errors.scaled, errors.violation) > run.options.tol:
        return verdict_on(run, ending.halt)
    return Verdict(
        Status.STALLED,
        incumbent.best,
        "the first-order conditions hold for the scaled variables, but in your units "
        f"optimality stays at {errors.optimality:.0e}, probably from rounding",
        "Give the smallest variables larger values by a change of units, or raise tol.",
    )


def verdict_on(run: Run, halt: Halt) -> Verdict:
    """For an ending that needs no closer look, such as a limit."""
    status, iterate = halt.status, run.incumbent.unfinished
    if status is Status.INFEASIBLE and run.has_been_feasible():
        status = Status.STALLED
    if status is Status.SOLVED or (status is Status.STALLED and run.at_round_off()):
        status, iterate = Status.SOLVED, run.best
    elif status in (Status.UNBOUNDED, Status.INFEASIBLE) or isinstance(halt, LastSubproblem):
        iterate = run.latest
    return Verdict(status, iterate, halt.detail, halt.remedy)


def verified(run: Run, verdict: Verdict) -> Verdict:
    """Judge a solution afresh in the user's units. This leaves a stateful model there."""
    iterate = verdict.iterate
    if verdict.status is not Status.SOLVED or iterate is None:
        return verdict
    iterate = _recomputed(run, iterate.in_units(run.derivatives.units))
    status = Status.SOLVED if iterate.errors.unscaled <= run.options.tol else Status.STALLED
    return verdict._replace(status=status, iterate=iterate)


def _infeasible(run: Run, iterate: Iterate) -> Verdict:
    try:
        conflict = find_conflict(run, iterate)
    except Halt:  # a limit leaves the verdict standing
        return Verdict(Status.INFEASIBLE, iterate)
    return Verdict(Status.INFEASIBLE, iterate, described(run, conflict), conflict=conflict)


def _verdict_on_solution(ending: Ending, review: Review) -> Verdict:
    run, check = ending.run, review.check
    if not review.confirmed:
        rough = ending.roughness or Roughness("a function that is differenced", noisy=True)
        detail = f"differences with two steps disagree: {rough.detail}"
        return Verdict(Status.STALLED, run.best, detail, rough.remedy)
    if check is None or not run.space.count(check.serious):
        return Verdict(Status.SOLVED, run.best)
    names = variables_listed(run.problem, run.space, check.serious)
    detail = f"the first-order conditions hold, but {names} may be far off"
    remedy = "Check that the objective has a minimum there, or give x_scale."
    return Verdict(Status.STALLED, run.best, detail, remedy)


def _recomputed(run: Run, iterate: Iterate) -> Iterate:
    point, differences = run.unscaled.evaluate(iterate.x), run.evaluator.differences
    if differences is not None and iterate.matrices is None:  # its review has confirmed them
        return iterate._replace(fun=point.f)
    with nullcontext() if differences is None else differences.second_opinion():
        point.jacobian = run.derivatives.jacobian(point.x, for_one_product=True)
        residual = point.lagrangian_gradient(iterate.y)
        if iterate.matrices is None:
            errors = run.errors_at(point, iterate.y, residual)
        else:
            residual, matrices = iterate.matrices.afresh(point, iterate.y, residual)
            errors = matrices.joined(kkt_errors(point, iterate.y, residual))
    errors = errors._replace(scaled=iterate.errors.scaled)
    return iterate._replace(fun=point.f, residual=residual, errors=errors)
