"""The one table that says which attempt follows which ending. The first row that applies fires."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from largepen.driver import matrix_free
from largepen.driver.accuracy import AccuracyCheck
from largepen.driver.attempt import Attempt, Cause, Ending, History
from largepen.driver.units import Units, better_units_at, can_rescale, with_units_times
from largepen.halt import Status
from largepen.methods.incumbent import Iterate
from largepen.methods.infeasibility import has_objective
from largepen.methods.run import Run
from largepen.problem.first_differences import Accuracy
from largepen.problem.undefined import away_from_edge

TRUSTED_ERROR = 1e-2  # of a point whose multipliers are worth handing over
RESCUERS = ("exact-penalty", "fletcher")  # they weigh f against c in other ways
LARGEST_RESCUE = 5000  # n + m: their steps are expensive
FEW_STEPS = 3  # a solve that stalls within these has not failed for want of a better Hessian
LEAST_STEPS = 50  # of an attempt that may well be in vain; or as many as all before it
FINER = 1e-4  # times tol


class Rule(NamedTuple):
    """A row of the table.

    Attributes
    ----------
    applies, attempt : callable
        The condition, and what follows if it holds. Neither changes the run. `attempt` returns
        None if it finds nothing to change.
    most : int
        How often it may fire in a solve.
    answers : Cause or None
        For which the monitor may stop an attempt, while the row can still fire.
    only_auto : bool
        Whether it changes the method, which `method="auto"` alone allows.
    """

    name: str
    applies: Callable[[Ending, History], bool]
    attempt: Callable[[Ending, History], Attempt | None]
    most: int
    answers: Cause | None = None
    only_auto: bool = False


def next_attempt(ending: Ending, history: History) -> Attempt | None:
    """The attempt of the first row that applies."""
    for rule in open_rules(ending.run, history.reasons):
        if rule.applies(ending, history) and (attempt := rule.attempt(ending, history)):
            return replace(attempt, reason=rule.name)
    return None


def open_rules(run: Run, reasons: list[str]) -> Iterator[Rule]:
    """The rows that may still fire, after attempts for those reasons."""
    options = run.options
    if options.max_attempts is None or len(reasons) < options.max_attempts:
        for rule in RULES:
            if reasons.count(rule.name) < rule.most and (
                options.method == "auto" or not rule.only_auto
            ):
                yield rule


# A start at the edge of a domain


def _first_attempt_failed(ending: Ending, history: History) -> bool:
    return ending.failed and ending.cause is None and len(history.reasons) == 1


def _start_inside_the_domain(ending: Ending, history: History) -> Attempt | None:
    """From the edge, as of x^1.5 at zero, every step may lead out of the domain."""
    run, note = (
        ending.run,
        f"{_how_it_ended(ending)}, from the edge of a domain: it starts again inside",
    )
    if (point := away_from_edge(run.unscaled, run.derivatives.from_user(history.first.x))) is None:
        return None
    return ending.attempt.sequel(run.options.method, run.derivatives.to_user(point.x), note=note)


# Whether there is a feasible point


def _may_be_infeasible(ending: Ending, history: History) -> bool:
    run = ending.run
    suspect = ending.cause is Cause.DIVERGING or ending.halt.status is Status.INFEASIBLE
    in_question = suspect and not (run.has_been_feasible() or run.space.distributed)
    return in_question and not ending.proves_infeasible


def _minimise_the_violation(ending: Ending, history: History) -> Attempt:
    run = ending.run
    assert run.latest is not None
    note = f"{_how_it_ended(ending)}: the violation alone is minimised"
    return ending.attempt.sequel("elastic", run.incumbent.to_resume(run.latest).user_x, note=note)


def _is_infeasible_locally(ending: Ending, history: History) -> bool:
    return history.locally_infeasible and not ending.proves_infeasible


def _start_a_second_time(ending: Ending, history: History) -> Attempt:
    attempt = _from_x0(ending, history, _other(history.chosen))
    return replace(attempt, last_step=_twice_the_steps(ending.run))


def _twice_the_steps(run: Run) -> int:
    return run.iterations + max(run.iterations, LEAST_STEPS)


# Another method


def _factors_are_expensive(ending: Ending, history: History) -> bool:
    return ending.cause is Cause.EXPENSIVE


def _try_products_first(ending: Ending, history: History) -> Attempt:
    cg_steps = ending.evidence
    assert isinstance(cg_steps, float)
    note = f"bcl with cg gets {cg_steps:,.0f} CG steps first, the work of two factorisations"
    changes: dict[str, Any] = {
        "options": matrix_free.OPTIONS,
        "steps": matrix_free.try_without_factors,
    }
    return replace(ending.attempt, method="bcl", cg_steps=cg_steps, note=note, **changes)


def _products_fell_short(ending: Ending, history: History) -> bool:
    failed = ending.halt.status in (Status.STALLED, Status.INFEASIBLE)
    return failed and ending.attempt.steps is matrix_free.try_without_factors


def _factorise_after_all(ending: Ending, history: History) -> Attempt:
    return history.first


def _is_modelled(ending: Ending, history: History) -> bool:
    return ending.cause is Cause.MODELLED


def _barrier_from_the_same_start(ending: Ending, history: History) -> Attempt:
    """Little is lost, as CG has had few steps; and a barrier does badly from on the bounds."""
    return ending.attempt


def _newton_steps_may_pay(ending: Ending, history: History) -> bool:
    """A stall is no reason to difference a Hessian: noise or a wrong gradient is likelier."""
    run = ending.run
    if ending.method != "lbfgs" or not ending.failed or history.solved or run.at_round_off():
        return False
    if ending.proves_infeasible:
        return False
    if ending.cause is None and _differences_fell_short(ending, history):  # cheaper to mend
        return False
    known_to_pay = ending.attempt.hessian == "exact" or not run.has_been_feasible()
    return known_to_pay or run.account.affords(run.account.newton_price)


def _turn_to_newton_steps(ending: Ending, history: History) -> Attempt:
    latest, note = ending.run.latest, f"{_how_it_ended(ending)}: Newton steps take over"
    assert latest is not None
    hessian = "exact" if ending.attempt.hessian == "exact" else "differences"
    return ending.attempt.sequel("auto", latest.user_x, latest.y, hessian=hessian, note=note)


def _method_failed(ending: Ending, history: History) -> bool:
    plain = ending.failed and ending.cause in (None, Cause.SLOW) and not ending.attempt.roughness
    plain = plain and ending.method != "lbfgs"
    settled = history.locally_infeasible and not ending.run.has_been_feasible()
    return plain and not (settled or ending.run.at_round_off() or ending.proves_infeasible)


def _was_worth_it(ending: Ending, history: History) -> bool:
    first_choice = ending.attempt.method in ("auto", "elastic")
    return _method_failed(ending, history) and (first_choice or ending.gained)


def _was_slow(ending: Ending, history: History) -> bool:
    return _method_failed(ending, history) and ending.cause is Cause.SLOW


def _hand_over(ending: Ending, history: History) -> Attempt:
    run, old, elastic = ending.run, ending.attempt, ending.method == "elastic"
    method = history.chosen if elastic else _other(ending.method)
    assert run.latest is not None
    onward = elastic or (ending.cause is Cause.SLOW and _was_worth_it(ending, history))
    start = run.latest if onward else run.incumbent.to_resume(run.latest)
    return old.sequel(
        method,
        start.user_x,
        start.y if start.errors.scaled <= TRUSTED_ERROR and not elastic else None,
        patience=2 * old.patience,
        last_step=old.last_step,
        note=f"{_how_it_ended(ending)}: {method} takes over",
    )


def _reached_a_dead_end(ending: Ending, history: History) -> bool:
    return _method_failed(ending, history) and not history.solved


def _start_afresh(ending: Ending, history: History) -> Attempt | None:
    run, problem = ending.run, ending.run.problem
    methods = [_other(history.chosen)]
    affordable = not run.space.distributed and 0 < problem.m <= LARGEST_RESCUE - problem.n
    if affordable and has_objective(run.best_point()):
        methods += RESCUERS
    left = methods[history.reasons.count("fresh start") :]
    return _from_x0(ending, history, left[0]) if left else None


def _from_x0(ending: Ending, history: History, method: str) -> Attempt:
    """In the first units too, since later ones were chosen for the path that failed."""
    first, note = history.first, f"{_how_it_ended(ending)}: {method} starts again from x0"
    return ending.attempt.sequel(method, first.x, units=first.units, note=note)


def _other(method: str) -> str:
    return "bcl" if method == "barrier" else "barrier"


def _how_it_ended(ending: Ending) -> str:
    causes = {Cause.SLOW: "was too slow", Cause.DIVERGING: "had diverging multipliers"}
    how = f"ended {ending.halt.status}" if ending.cause is None else causes[ending.cause]
    return f"{ending.method} {how} at step {ending.run.iterations}"


# Other derivatives or another scaling, after a stall


def _is_stuck(ending: Ending, history: History) -> bool:
    """Whether it stalled, and no earlier solution or verdict stands."""
    incumbent = ending.run.incumbent
    if not ending.failed or incumbent.best is None or incumbent.least_violated is not None:
        return False
    return not history.solved or incumbent.left_behind()


def _is_stuck_but_smooth(ending: Ending, history: History) -> bool:
    return _is_stuck(ending, history) and ending.roughness is None


def _is_rough(ending: Ending, history: History) -> bool:
    return (ending.cause is Cause.ROUGH or _is_stuck(ending, history)) and bool(ending.roughness)


def _tolerate_roughness(ending: Ending, history: History) -> Attempt:
    """BFGS needs no second differences, and copes with kinks (Lewis and Overton)."""
    run, rough = ending.run, ending.roughness
    assert rough is not None
    attempt = _restart(ending, run.incumbent.lowest or _best(run), roughness=rough)
    if rough.noisy:
        attempt = replace(attempt, differences=max(attempt.differences, Accuracy.FOR_NOISE))
    if run.options.hessian_approximation != "auto" or attempt.method != "auto":
        return attempt
    method = "slqp" if run.derivatives.small else "bcl"
    note = f"{rough.detail}, so {method} goes on with BFGS updates"
    return replace(attempt, method=method, hessian="bfgs", note=note)


def _updates_fell_short(ending: Ending, history: History) -> bool:
    if ending.cause is Cause.POOR_UPDATES:
        return True
    may_help = _updates_by_choice(ending.run) and ending.run.iterations > FEW_STEPS
    return may_help and _is_stuck_but_smooth(ending, history)


def _difference_the_hessian(ending: Ending, history: History) -> Attempt:
    note = "the Hessian comes from differences, as quasi-Newton updates fell short"
    return _restart(ending, _best(ending.run), hessian="differences", note=note)


def _differences_fell_short(ending: Ending, history: History) -> bool:
    coarse = _is_differenced(ending) and ending.attempt.differences < Accuracy.FOURTH_ORDER
    return coarse and _is_stuck_but_smooth(ending, history)


def _refine_the_differences(ending: Ending, history: History) -> Attempt:
    changes = {"differences": Accuracy.FOURTH_ORDER, "hessian": _true_curvature(ending)}
    return _restart(ending, _best(ending.run), **changes)


def _scaling_is_poor(ending: Ending, history: History) -> bool:
    return ending.cause is Cause.POOR_SCALING


def _rescale_at_the_latest(ending: Ending, history: History) -> Attempt:
    latest, better = ending.run.latest, ending.evidence
    assert latest is not None and isinstance(better, Units)
    return _restart(ending, latest, units=better.units, note=better.note)


def _rescale_at_the_best(ending: Ending, history: History) -> Attempt | None:
    best = _best(ending.run)
    better = better_units_at(ending.run, best.x)
    return better and _restart(ending, best, units=better.units, note=better.note)


def _restart(ending: Ending, start: Iterate, **changes: Any) -> Attempt:
    return ending.attempt.sequel(_own_method(ending), start.user_x, **changes)


def _own_method(ending: Ending) -> str:
    """The one that the options name, unless one was chosen for cost, a kink or noise."""
    attempt = ending.attempt
    chosen = attempt.roughness or attempt.method == "lbfgs"
    return attempt.method if chosen else ending.run.options.method


def _updates_by_choice(run: Run) -> bool:
    approximation = run.derivatives.approximation
    return approximation is not None and approximation.provisional


def _true_curvature(ending: Ending) -> str:
    return "differences" if _updates_by_choice(ending.run) else ending.attempt.hessian


def _best(run: Run) -> Iterate:
    assert run.best is not None
    return run.best


# A solution that does not survive its review


def _is_unconfirmed(ending: Ending, history: History) -> bool:
    review = ending.review
    return review is not None and not review.confirmed and review.accuracy < Accuracy.FOURTH_ORDER


def _resume_with_finer_differences(ending: Ending, history: History) -> Attempt:
    if ending.review is not None and ending.review.accuracy is Accuracy.FORWARD:
        return _resume(ending)
    return _resume(ending, differences=Accuracy.FOURTH_ORDER, hessian=_true_curvature(ending))


def _is_flatter(ending: Ending, history: History) -> bool:
    return ending.review is not None and ending.review.flatter is not None


def _resume_in_a_stricter_scale(ending: Ending, history: History) -> Attempt:
    point = ending.review and ending.review.flatter
    assert point is not None
    note = "the problem was scaled again, being flatter at the solution than at x0"
    return _resume(ending, point=point, factors=point.model.factors, note=note)


def _has_new_traces(ending: Ending, history: History) -> bool:
    return _has_traces(ending) and ending.attempt.steps is None


def _has_stubborn_traces(ending: Ending, history: History) -> bool:
    """Differences cannot reach a finer tolerance."""
    return _has_traces(ending) and not _is_differenced(ending)


def _is_differenced(ending: Ending) -> bool:
    return ending.run.evaluator.differences is not None


def _correct_the_traces(ending: Ending, history: History) -> Attempt:
    return _resume(ending, steps=_check_of(ending).correct_traces)


def _has_traces(ending: Ending) -> bool:
    check = ending.review and ending.review.check
    return check is not None and check.any_trace


def _resume_to_a_finer_tolerance(ending: Ending, history: History) -> Attempt:
    """The other variables must move too. A barrier brings tiny ones down without a jump."""
    note = "barrier goes on to a finer tolerance, as some tiny variables are inaccurate"
    finer = {"tol": FINER * ending.run.options.tol}
    return replace(_resume_for_accuracy(ending), method="barrier", options=finer, note=note)


def _is_inaccurate(ending: Ending, history: History) -> bool:
    run, check = ending.run, ending.review and ending.review.check
    return check is not None and check.any_interior and can_rescale(run.problem, run.options)


def _resume_in_stricter_units(ending: Ending, history: History) -> Attempt:
    check = _check_of(ending)
    factors, objective_scale = check.better_units()
    model = with_units_times(ending.run, check.point, factors).model
    note = "the variables were scaled, as some were still inaccurate at the solution"
    attempt, scale = _resume_for_accuracy(ending), (objective_scale, model.row_scale)
    return replace(attempt, units=model.derivatives.units, factors=scale, note=note)


def _resume_for_accuracy(ending: Ending) -> Attempt:
    last_step = _twice_the_steps(ending.run)
    return _resume(ending, hessian=_true_curvature(ending), last_step=last_step)


def _resume(ending: Ending, **changes: Any) -> Attempt:
    best, scaled = _best(ending.run), {"factors": ending.factors} | changes
    return ending.attempt.sequel(_own_method(ending), best.user_x, best.y, **scaled)


def _check_of(ending: Ending) -> AccuracyCheck:
    assert ending.review is not None and ending.review.check is not None
    return ending.review.check


RULES = (
    Rule(
        "expensive factors", _factors_are_expensive, _try_products_first, 1, Cause.EXPENSIVE, True
    ),
    Rule("factors after all", _products_fell_short, _factorise_after_all, 1, None, True),
    Rule("operators modelled", _is_modelled, _barrier_from_the_same_start, 2, Cause.MODELLED, True),
    Rule("poor scaling", _scaling_is_poor, _rescale_at_the_latest, 5, Cause.POOR_SCALING),
    Rule("start at an edge", _first_attempt_failed, _start_inside_the_domain, 1),
    Rule("Newton steps", _newton_steps_may_pay, _turn_to_newton_steps, 1, Cause.SLOW, True),
    Rule("least violation", _may_be_infeasible, _minimise_the_violation, 1, Cause.DIVERGING, True),
    Rule("second start", _is_infeasible_locally, _start_a_second_time, 1, None, True),
    Rule("handover", _was_worth_it, _hand_over, 8, Cause.SLOW, True),
    Rule("fresh start", _reached_a_dead_end, _start_afresh, 3, None, True),
    Rule("more patience", _was_slow, _hand_over, 8, None, True),
    Rule("kink or noise", _is_rough, _tolerate_roughness, 1),
    Rule("slow updates", _updates_fell_short, _difference_the_hessian, 1, Cause.POOR_UPDATES),
    Rule("finer differences", _differences_fell_short, _refine_the_differences, 1),
    Rule("scaling after a stall", _is_stuck_but_smooth, _rescale_at_the_best, 1),
    Rule("not confirmed", _is_unconfirmed, _resume_with_finer_differences, 2),
    Rule("flatter at the solution", _is_flatter, _resume_in_a_stricter_scale, 4),
    Rule("tiny variables", _has_new_traces, _correct_the_traces, 3),
    Rule("finer tolerance", _has_stubborn_traces, _resume_to_a_finer_tolerance, 2),
    Rule("inaccurate variables", _is_inaccurate, _resume_in_stricter_units, 4),
)
