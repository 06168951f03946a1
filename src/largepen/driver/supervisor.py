"""The one loop that runs methods: an attempt, its ending, and the attempt that the rules give."""

from dataclasses import replace

from largepen.arrays import Vector
from largepen.driver.attempt import FIRST_PATIENCE, Attempt, Cause, Ending, History
from largepen.driver.choice import choose_method
from largepen.driver.monitor import Interruption, Monitor
from largepen.driver.registry import run_method
from largepen.driver.rescaling import Origin
from largepen.driver.review import review_solution
from largepen.driver.rules import next_attempt, open_rules
from largepen.driver.verdict import Verdict, final_verdict
from largepen.halt import Halt, Status
from largepen.methods.run import Run
from largepen.problem.first_differences import Accuracy
from largepen.problem.model import Model, Point
from largepen.problem.optimality import kkt_errors


def supervise(run: Run, start: Point, y: Vector | None) -> Verdict:
    """Solve from a start, with y in the user's units. A limit may raise `Halt` instead."""
    attempt: Attempt | None = _first_attempt(run, start, y)
    assert attempt is not None
    history, monitor, origin = History(replace(attempt, point=None)), Monitor(), Origin.at(start, y)
    while attempt is not None:
        ending = _carry_out(run, attempt, history, monitor, origin)
        history.add(ending)
        attempt = next_attempt(ending, history)
        if attempt is not None and run.iterations >= run.options.max_iterations:
            raise Halt(Status.ITERATION_LIMIT)
    return final_verdict(ending, history, origin)


def _first_attempt(run: Run, start: Point, y: Vector | None) -> Attempt:
    derivatives = start.model.derivatives
    return Attempt(
        "lbfgs" if run.account.newton_price else run.options.method,
        derivatives.to_user(start.x),
        y,
        derivatives.units,
        derivatives.hessian_kind,
        Accuracy.FORWARD,
        FIRST_PATIENCE,
        point=start,
    )


def _carry_out(
    run: Run, attempt: Attempt, history: History, monitor: Monitor, origin: Origin
) -> Ending:
    """Run an attempt, offer its end to the incumbent, and review it if it is a solution."""
    run.begin_attempt(attempt.reason)
    incumbent, (start, y) = run.incumbent, _start_of(run, attempt)
    standing, cause, evidence, review = incumbent.standing, None, None, None
    rules = open_rules(run, [*history.reasons, attempt.reason])
    monitor.begin(run, attempt, start, {rule.answers for rule in rules}, history.solved)
    try:
        with run.watched_by(monitor, attempt.options, attempt.cg_steps):
            halt = Halt(_run_steps(run, attempt, start, y))
    except Interruption as stop:
        halt, cause, evidence = Halt(Status.STALLED), stop.cause, stop.evidence
    except Halt as raised:
        if raised.status not in (Status.SOLVED, Status.STALLED, Status.INFEASIBLE):
            raise
        halt = raised.with_traceback(None)  # whose frames hold the method's matrices

    if halt.status is Status.STALLED and cause in (None, Cause.SLOW) and not history.solved:
        incumbent.pass_by()
    if halt.status is Status.SOLVED and incumbent.is_rounded:  # and far lower than this solution
        halt = Halt(Status.STALLED)
    if halt.status is Status.SOLVED or _ends_at_round_off(run, cause, history):
        review = review_solution(run, start.model, origin)
    elif run.latest is not None and cause in (None, Cause.SLOW):
        incumbent.offer_failure(run.latest, infeasible=halt.status is Status.INFEASIBLE)
    gained, factors = incumbent.has_gained_on(standing), start.model.factors
    ending = Ending(run, attempt, run.method, halt, cause, gained, factors, review, evidence)
    run.end_attempt(ending.summary)
    return ending


def _start_of(run: Run, attempt: Attempt) -> tuple[Point, Vector | None]:
    """Set the run up as the attempt says. Returns the first point and its scaled multipliers."""
    run.adopt(attempt.units, attempt.hessian, attempt.differences)
    if attempt.note:
        run.note(attempt.note)
    if attempt.point is not None:
        point = attempt.point
    elif attempt.factors is None:
        point = run.start_at(run.derivatives.from_user(attempt.x))
    else:
        model = Model(run.derivatives, *attempt.factors)
        point = model.evaluate(run.derivatives.from_user(attempt.x))
    y = None if attempt.y is None else point.model.scaled_multipliers(attempt.y)
    if attempt.factors is not None and y is not None:
        run.incumbent.rejudge(scaled=kkt_errors(point, y, point.lagrangian_gradient(y)).scaled)
    return point, y


def _run_steps(run: Run, attempt: Attempt, start: Point, y: Vector | None) -> Status:
    if attempt.steps is not None:
        return attempt.steps(run, start, y)
    method = attempt.method
    if method == "auto":
        method, reason = choose_method(run, start)
        run.note(f"method: {method} ({reason})")
    return run_method(method, run, start, y)


def _ends_at_round_off(run: Run, cause: Cause | None, history: History) -> bool:
    """Whether a stall is as good as a solution, and the first one."""
    return cause in (None, Cause.SLOW, Cause.ROUGH) and run.at_round_off() and not history.solved
