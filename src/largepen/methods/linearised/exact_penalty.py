"""The exact penalty ``f + mu |violation|``, by trust-region steps on its elastic quadratic model.

For the l1 norm this is Fletcher's Sl1QP. See Nocedal and Wright, Numerical Optimization, sections
17.2 and 18.5.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.linear_solvers import direct_solver
from largepen.methods.linearised.elastic import FULL_PRICE, ElasticStep, Linearisation
from largepen.methods.linearised.penalty_model import (
    STEERING_SHARE,
    Convexifier,
    PenaltyModel,
    Quadratic,
    attainable_gain,
    is_irreducible,
    norm,
)
from largepen.methods.linearised.setbacks import Setback, Setbacks
from largepen.methods.penalties import FIRST_PENALTY, GROWTH, PRICE_LIMITS, RUNAWAY
from largepen.methods.run import ROUND_OFF, Run
from largepen.problem.model import Point
from largepen.trust_region.radius import ACCEPTABLE_RATIO, GOOD_RATIO, POOR_RATIO, next_radius

MOST_RESTART_PENALTY = 1e4  # a restart raises mu, but forgets one that has blown up
MARGIN = 1.5  # of mu over the dual norm of the multipliers
MOST_CUTS = 20  # of mu, which must settle for the method to converge
MEMORY = 4  # a step must improve on the worst of this many points
NEGLIGIBLE = 1e-3  # of tol: an error that the solution of a subproblem may have


def solve_exact_penalty(run: Run, point: Point, y: Vector | None) -> Status:
    """Take trust-region steps, and steer mu to just above the dual norm of the multipliers."""
    y = np.zeros(point.model.m) if y is None else y
    solver = direct_solver(run, point, point.model.hessian(point, y))
    convexifier, setbacks = Convexifier(solver), Setbacks(run, point, solver)
    mu = run.first_penalty(point.model, max(FIRST_PENALTY, MARGIN * run.space.max_norm(y)))
    steering, region = _Steering(run, mu), _TrustRegion(run, point)
    if run.record(point, y, mu):
        return Status.SOLVED
    hessian = convexifier.hessian(point, y)
    while True:
        quadratic = Quadratic(run.space, point.gradient, hessian)
        rows = Linearisation(run, point, point.c, region.radius)
        model = PenaltyModel(quadratic, rows, run.options.norm, steering.mu)
        step, irreducible = steering.step(model, y if region.settled else None)
        trial = None if irreducible else region.advance(model, step)
        if trial is not None:
            point, y = trial, step.y
            steering.follow_multipliers(model, step)
            if run.record(point, y, steering.mu):
                run.end_outer_iteration(solved=True)
                return Status.SOLVED
            hessian = convexifier.hessian(point, y)
        if steering.held and (region.is_flat or region.ran_away):
            if not region.ran_away:
                run.end_outer_iteration()
            steering.held = False
        if irreducible or region.has_collapsed or setbacks.is_stuck(not region.is_flat):
            point = setbacks.restart(Setback(point, step.y, steering.mu, irreducible))
            y, region = np.zeros_like(y), _TrustRegion(run, point)
            hessian = convexifier.hessian(point, y)
            steering.mu = float(np.clip(GROWTH * steering.mu, FIRST_PENALTY, MOST_RESTART_PENALTY))


class _Steering:
    """Chooses mu. One that the user chose is `held` until its penalty function is minimised."""

    def __init__(self, run: Run, mu: float) -> None:
        self._run, self.mu, self._cuts = run, mu, 0
        self.held = run.options.penalty is not None

    def step(self, model: PenaltyModel, y: Vector | None) -> tuple[ElasticStep, bool]:
        """The model's minimiser, and whether no step at all can reduce the violation.

        mu is raised if the step gains little of the feasibility that the region allows.
        """
        step = model.minimiser(y)
        violation = model.norm(model.rows.point.excess)
        gain = violation - model.norm(step.excess)
        if self.held or gain >= STEERING_SHARE * violation or not _pays(model, step):
            return step, False
        attainable = attainable_gain(model.rows, model.order)
        if is_irreducible(model.rows, attainable):
            return step, True
        if gain < STEERING_SHARE * attainable and self.mu < PRICE_LIMITS[1]:
            self._run.end_outer_iteration()
            model.mu = self.mu = GROWTH * self.mu
            step = model.minimiser()
        return step, False

    def follow_multipliers(self, model: PenaltyModel, step: ElasticStep) -> None:
        """After a step that met its linearised constraints, whose y therefore mean something."""
        if self.held or _pays(model, step):
            return
        wanted = float(np.clip(MARGIN * model.dual_norm(step.y), *PRICE_LIMITS))
        if wanted > self.mu:
            self.mu = wanted
        elif MARGIN * wanted < self.mu and self._cuts < MOST_CUTS:
            self.mu, self._cuts = max(wanted, self.mu / GROWTH**2), self._cuts + 1


def _pays(model: PenaltyModel, step: ElasticStep) -> bool:
    """Whether the step leaves a linearised constraint broken, at the full price of mu."""
    return model.dual_norm(step.y) > FULL_PRICE * model.mu


class _TrustRegion:
    """Judges steps by the penalty function, and sets the radius.

    Attributes
    ----------
    settled : bool
        The latest step was taken and lay inside the region, so its y is a good start.
    is_flat, ran_away : bool
        It promised no more than rounding errors, or it led far from feasibility.
    has_collapsed : bool
        The radius is lost in the rounding of x.
    """

    def __init__(self, run: Run, start: Point) -> None:
        self._space, self._tol = run.space, run.options.tol
        self.radius = max(1.0, run.space.max_norm(start.x))
        self._ceiling = RUNAWAY * max(1.0, norm(run.space, start.excess, run.options.norm))
        self._recent: deque[tuple[float, float]] = deque(maxlen=MEMORY)  # f and the violation
        self.settled = self.is_flat = self.ran_away = self.has_collapsed = False

    def advance(self, model: PenaltyModel, step: ElasticStep) -> Point | None:
        """The point that the step, or its second-order correction, leads to, if it is better."""
        point, mu, length = model.rows.point, model.mu, self._space.max_norm(step.d)
        violation = model.norm(point.excess)
        predicted = mu * violation - model.value(step)
        noise = ROUND_OFF * (abs(point.f) + mu * (1 + model.norm(point.c)))
        noise += NEGLIGIBLE * self._tol * min(1.0, self.radius)

        def ratio(trial: Point, allowance: float = 0.0) -> float:
            if not (trial.finite and model.norm(trial.excess) <= self._ceiling):
                return -math.inf
            actual = point.f - trial.f + mu * (violation - model.norm(trial.excess))
            return (actual + allowance + noise) / (predicted + allowance + noise)

        trial = point.model.evaluate(point.x + step.d)
        self.is_flat = predicted <= noise
        self.ran_away = trial.finite and model.norm(trial.excess) > self._ceiling
        if predicted <= -noise:  # the subproblem was not solved
            self._reject(point, self.radius)
            return None
        if -math.inf < ratio(trial) < GOOD_RATIO and _is_bent(model, step, trial, predicted):
            trial = max(trial, _corrected(model, step, trial), key=ratio)
        rises = (f - point.f + mu * (old - violation) for f, old in self._recent)
        if not (ratio(trial, max([0.0, *rises])) >= ACCEPTABLE_RATIO and trial.smooth):
            self._reject(point, self.radius if self.is_flat else length)
            return None
        self._recent.append((point.f, violation))
        # A step that only the memory let through is no reason to shrink as after a rejection.
        gain = max(ratio(trial), 2 * ACCEPTABLE_RATIO)
        self.radius = next_radius(self.radius, gain, length) or self.radius
        self.settled = length < 0.9 * self.radius
        return trial

    def _reject(self, point: Point, length: float) -> None:
        self.radius, self.settled = next_radius(self.radius, -math.inf, length), False
        self.has_collapsed = self.radius < ROUND_OFF * max(1.0, self._space.max_norm(point.x))


def _is_bent(model: PenaltyModel, step: ElasticStep, trial: Point, predicted: float) -> bool:
    """Whether the curvature of the constraints took a fair part of the predicted decrease."""
    return model.mu * (model.norm(trial.excess) - model.norm(step.excess)) > POOR_RATIO * predicted


def _corrected(model: PenaltyModel, step: ElasticStep, trial: Point) -> Point:
    """Solve again, with c shifted by the error that the linearisation made at the trial point."""
    point = model.rows.point
    rows = replace(model.rows, c=trial.c - point.jacobian.dot(step.d))
    return point.model.evaluate(point.x + replace(model, rows=rows).minimiser(step.y).d)
