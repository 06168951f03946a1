"""The fast phase: predictor-corrector steps with u = y and a tiny sigma, under a filter.

These are Newton steps on the optimality conditions, which sigma only stabilises. The phase gives
up, rather than restore feasibility, when it stops making progress.
"""

import math
from functools import partial

from largepen.arrays import Vector
from largepen.methods.barrier.filter import Filter
from largepen.methods.barrier.interior import Direction, Interior
from largepen.methods.barrier.line_search import Search, backtrack
from largepen.methods.barrier.path import TINY_STEP, CentralPath

FIRST_SIGMA = 1e-8  # divided by m: longer chains of constraints have smaller singular values
SMALLEST_SIGMA = 1e-20
SHORTEST_STEP = 1e-6
LEAST_CHANGE_SHIFT = 1.0  # stands in for the Hessian when there is no objective
LARGEST_TAU, TAU_GROWTH = 1e3, 1e3
TAU_FLOOR = 1e-3  # of the residual: were tau to fall much sooner, the iterates would jam
# Relative errors of a step, which only multigrid heeds.
PREDICTOR_TOLERANCE, LOOSE_TOLERANCE, TOLERANCE = 1e-1, 1e-3, 1e-4
FORCING = 0.03  # the corrector's error, beside the share of the complementarity that it leaves

IDLE_STEPS, SHORT_STEPS, TINY_STEPS = 30, 15, 5  # that end the phase
SHORT_STEP = 1e-2
HUGE_MULTIPLIER = 1e12


def first_sigma(here: Interior) -> float:
    return FIRST_SIGMA / max(1, here.bounds.space.size(here.y))


def newton_phase(path: CentralPath) -> None:
    """Advance until progress stops."""
    acceptance, progress = Filter(path.here), _Progress()
    sigma = first_sigma(path.here)
    while not progress.stopped:
        here, newton = path.here, path.newton
        find = partial(_predict_and_correct, path, stuck=progress.tiny > 0)
        shift = LEAST_CHANGE_SHIFT if path.only_feasibility else 0.0
        step, target = newton.solve_convexified(here, path.newton_hessian(), sigma, find, shift)
        acceptance.aim(here, step, path.tau)
        correct = partial(newton.direction, target, tolerance=TOLERANCE)
        search = Search(step, lambda at: at.residual, correct, acceptance.accepts)
        found = backtrack(here, search, path.tau, SHORTEST_STEP)
        if found is None and acceptance.clear():
            progress.short += SHORT_STEPS // 5
            found = backtrack(here, search, path.tau, SHORTEST_STEP)
        if found is None:
            return
        acceptance.remember(*found)
        path.advance(found[0], sigma)
        progress.note(path, found[1])
        # A full step leaves the residual sigma dy. Once that is most of it, sigma is in the way.
        if sigma * path.space.max_norm(step.y) > max(0.1 * here.infeasibility, path.negligible):
            sigma = max(sigma / 10, SMALLEST_SIGMA)
        del step, target, correct, search  # so that the next solve has their memory


def _predict_and_correct(path: CentralPath, stuck: bool) -> tuple[Direction, Vector | float]:
    """Choose tau by how far an affine step gets (Mehrotra); return the step and its target."""
    here, newton, space = path.here, path.newton, path.space
    if not here.bounds.count:
        return newton.direction(0.0, here.residual, TOLERANCE), 0.0
    affine = newton.direction(0.0, here.residual, PREDICTOR_TOLERANCE)
    path.affine_length = space.norm(affine.x)
    primal, dual = here.longest_steps(affine, 1.0)
    reached = space.dot(here.gap + primal * affine.gap, here.z + dual * affine.z)
    mean = here.complementarity
    centring = min(max(reached / (mean * here.bounds.count), 0.0), 1.0) ** 2

    floor = TAU_FLOOR * min(mean, 1.0) ** 1.5
    if newton.solver.abilities.exact:  # else the residual is mostly the last solve's own error
        residual = max(here.infeasibility, here.dual_infeasibility)
        floor = max(floor, min(path.tau, TAU_FLOOR * residual))
    ceiling = 0.2 * path.tau if stuck else min(TAU_GROWTH * path.tau, LARGEST_TAU)
    path.tau = tau = max(min(max(centring * mean, floor), ceiling), path.least_tau())

    tolerance = min(max(FORCING * tau / mean, TOLERANCE), LOOSE_TOLERANCE)
    target = tau - math.sqrt(primal * dual) * affine.gap * affine.z
    step = newton.direction(target, here.residual, tolerance)
    turned_uphill = here.slope(step, tau) > 0 > here.slope(affine, tau)
    if min(here.longest_steps(step, 1.0)) >= min(primal, dual) and not turned_uphill:
        return step, target
    return newton.direction(tau, here.residual, tolerance), tau


class _Progress:
    """Counts the steps that gain nothing, that are cut short, and that are lost in round-off."""

    def __init__(self) -> None:
        self.idle = self.short = self.tiny = 0
        self.stopped = False
        self._error = self._infeasibility = self._f = math.inf

    def note(self, path: CentralPath, length: float) -> None:
        new, f = path.here, path.here.point.f
        self.idle += 1
        if new.error < 0.9 * self._error:
            self._error, self._f, self.idle = new.error, f, 0
        if path.run.options.tol < new.infeasibility < 0.7 * self._infeasibility:
            self._infeasibility, self.idle = new.infeasibility, 0
        if f < self._f - 1e-8 * abs(f) and (new.infeasibility <= 1e-2 or length > 0.2):
            self._f, self.idle = f, 0
        self.short = self.short + 1 if length < SHORT_STEP else max(0, self.short - 2)
        self.tiny = self.tiny + 1 if path.relative_step < TINY_STEP else 0
        self.stopped = (
            self.idle >= IDLE_STEPS
            or self.short >= SHORT_STEPS
            or self.tiny >= TINY_STEPS
            or path.space.max_norm(new.y) > HUGE_MULTIPLIER
        )
