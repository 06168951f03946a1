"""Newton steps on the optimality conditions, with u = y and a tiny sigma, under a filter."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from largepen.linalg.shifts import SHIFT_DECAY
from largepen.methods.barrier.correctors import predict_and_correct
from largepen.methods.barrier.filter import Acceptance
from largepen.methods.barrier.interior import Interior
from largepen.methods.barrier.line_search import Search, backtrack
from largepen.methods.barrier.newton import TOLERANCE
from largepen.methods.barrier.path import CentralPath
from largepen.methods.barrier.repeats import repeated
from largepen.methods.barrier.start import (
    FIRST_SIGMA,
    TRUSTED_MULTIPLIER,
    least_squares_multipliers,
)
from largepen.methods.penalties import (
    GROWTH,
    MAX_PENALTY,
    PRICE_LIMITS,
    REAL_DECREASE,
    RUNAWAY,
)
from largepen.methods.run import ROUND_OFF
from largepen.stalling import PROGRESS, Stall

IDLE_STEPS, SHORT_STEPS, BLOCKED_STEPS = 30, 15, 5  # in a row, that end the phase
SHORT_STEP = 0.01
NEARLY_FEASIBLE = 1e-2


def first_sigma(here: Interior) -> float:
    return FIRST_SIGMA / max(1, here.bounds.space.size(here.y))


def newton_steps(path: CentralPath) -> Generator[Interior, None, bool]:
    """Predictor-corrector steps, until they stall. Returns whether the bounds blocked them."""
    acceptance, progress, pace = Acceptance(path.here), _Progress(), _Pace()
    path.sigma = first_sigma(path.here)
    wait = shifted = 1  # each look at y costs a factorisation, so they grow rarer
    while (taken := _step(path, acceptance, pace)) is not None:
        new, pace = taken
        yield new
        if progress.has_stalled(path, pace):
            return pace.blocked
        if pace.held_by_sigma:
            path.sigma = max(path.sigma / GROWTH, 1 / MAX_PENALTY)
        if _suspects_multipliers(path) and (shifted := shifted + 1) > wait:
            shifted, wait = 0, 2 * wait
            _shrink_multipliers(path)
    return False


def _suspects_multipliers(path: CentralPath) -> bool:
    """Whether a large y may have made the Hessian indefinite, or magnifies the errors of J."""
    newton = path.newton
    harmful = newton.delta or path.run.problem.differenced("jacobian")
    if not (harmful and newton.solver.abilities.knows_inertia) or path.only_feasibility:
        return False
    return path.space.max_norm(path.here.y) > TRUSTED_MULTIPLIER and not path.solved


def _shrink_multipliers(path: CentralPath) -> None:
    """Take the least-squares y if it is far smaller.

    Where rows are dependent, y drifts along the null space of J^T. That leaves the gradient of the
    Lagrangian alone, but gives it a curvature that only a crippling shift can overcome.
    """
    here, limit = path.here, path.space.max_norm(path.here.y) / RUNAWAY
    y = least_squares_multipliers(here, path.newton.solver, path.hessian(), limit)
    if y is not None:
        path.jump(replace(here, y=y))
        path.sigma = first_sigma(path.here)
        path.newton.forget_shifts()


class _Pace(NamedTuple):
    """How a step went."""

    length: float = 1.0
    full: bool = False  # nothing cut it, and it needed no shift
    crawling: bool = False  # the filter cut it hard
    blocked: bool = False  # the bounds did, far from feasibility
    held_by_sigma: bool = False  # the residual sigma dy, which a full step leaves, matters
    least_shift: float = 0.0  # for the next step


def _step(path: CentralPath, acceptance: Acceptance, last: _Pace) -> tuple[Interior, _Pace] | None:
    here, newton, find = path.here, path.newton, partial(predict_and_correct, path, last.full)
    shift = max(last.least_shift, float(path.only_feasibility))  # with no f, seek the least change
    aim = newton.solve_convexified(here, path.newton_hessian(), path.sigma, find, shift)
    if aim is None:
        return None
    step, target = aim
    acceptance.aim(here, step, path.tau)
    correct = partial(newton.direction, target, tolerance=TOLERANCE)

    def accepts(trial: Interior, length: float) -> bool:
        """A convex quadratic program needs no filter, since its model is exact."""
        convex = path.stays_quadratic(trial.point) and not newton.delta
        return convex or acceptance.accepts(trial, length)

    quadratic = path.constant_hessian is not None and not newton.delta
    search = Search(step, lambda at: at.residual, correct, accepts, y_follows_z=quadratic)
    found = (last.crawling and _leap(path, search)) or backtrack(here, search, path.tau)
    if not found and acceptance.clear():
        found = backtrack(here, search, path.tau)
    if not found:
        return None
    (new, length), (longest, dual_length) = found, step.longest()
    if length == 1 and not path.only_feasibility:
        new = repeated(path, new, acceptance)
    acceptance.remember(new, length)
    left = path.sigma * path.space.max_norm(step.y)
    return new, _Pace(
        length,
        full=min(length, dual_length) >= PROGRESS and not newton.delta,
        crawling=length < SHORT_STEP * longest,
        blocked=longest < SHORT_STEP and new.infeasibility > NEARLY_FEASIBLE,
        held_by_sigma=left > max(here.infeasibility / GROWTH, path.negligible),
        least_shift=SHIFT_DECAY * newton.delta if newton.delta and _overshot(here, new) else 0.0,
    )


def _leap(path: CentralPath, search: Search) -> tuple[Interior, float] | None:
    """The longest step that stays in a funnel of violations, which narrows with each use.

    Where the way to feasibility is long and curved, any useful step raises both the violation and
    the objective, and the filter lets through only a crawl.
    """
    widest = path.funnel / 2
    if not (path.here.infeasibility > NEARLY_FEASIBLE and path.here.theta < widest):
        return None
    path.funnel, limit = widest, min(widest, GROWTH * RUNAWAY * path.here.theta)
    lenient = replace(search, accepts=lambda trial, _: trial.theta <= limit)
    return backtrack(path.here, lenient, path.tau)


def _overshot(old: Interior, new: Interior) -> bool:
    """Whether a step doubled both errors, so that the next one's shift must not be smaller."""
    primal = new.infeasibility > max(2 * old.infeasibility, NEARLY_FEASIBLE**2)
    return primal and new.dual.infeasibility > 2 * old.dual.infeasibility


class _Progress:
    """Watches for steps that gain nothing, that are cut short, and that the bounds block."""

    def __init__(self) -> None:
        self._error, self._violation = Stall(IDLE_STEPS), Stall(IDLE_STEPS, PROGRESS**3)
        self._short, self._blocked, self._f = Stall(SHORT_STEPS), Stall(BLOCKED_STEPS), math.inf

    def has_stalled(self, path: CentralPath, pace: _Pace) -> bool:
        length, blocked = pace.length, pace.blocked
        new, f, least = path.here, path.here.point.f, self._error.least
        self._violation.observe(max(new.infeasibility, path.run.options.tol))
        lower = f < self._f - REAL_DECREASE * abs(f)
        idle = self._error.observe(new.error, lower or not self._violation.idle)
        if lower or self._error.least < least:
            self._f = f
        moved = length >= SHORT_STEP and path.relative_step >= ROUND_OFF
        short, jammed = (
            self._short.observe(new.error, moved),
            self._blocked.observe(new.theta, not blocked),
        )
        return idle or short or jammed or path.space.max_norm(new.y) > PRICE_LIMITS[1]
