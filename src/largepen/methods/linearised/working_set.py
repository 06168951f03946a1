"""The quadratic phase of SLQP, in which the constraints of a working set are equalities."""

import math
from contextlib import suppress

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import AugmentedSolver, NotConvex
from largepen.linalg.shifts import NoDirection, Shifts
from largepen.methods.linearised.elastic import ElasticStep
from largepen.methods.linearised.linear_program import WorkingSet
from largepen.methods.linearised.penalty_model import PenaltyModel
from largepen.methods.penalties import RUNAWAY, SHORTEST_STEP
from largepen.methods.run import ROUND_OFF
from largepen.problem.model import Point
from largepen.stalling import PROGRESS
from largepen.trust_region.radius import OVERSHOOT

SINGULARITY = 1e-10  # as D and E, it lets H be singular and the rows dependent
CG_ACCURACY = 1e-6  # the relative residual, and the least E at which CG reaches it
TRIES = 4  # of working sets for one step, and of shifts for one working set


def cauchy_step(model: PenaltyModel, vertex: ElasticStep) -> tuple[ElasticStep, float]:
    """The share of the linear program's step that keeps half its gain, in spite of curvature."""
    quadratic = model.quadratic
    curvature = float(vertex.d @ quadratic.matrix.dot(vertex.d))
    gain = model.mu * model.gain(vertex) - float(quadratic.g @ vertex.d)
    # The linear model is convex, so a share of the step gains at least that share.
    share = min(1.0, max(gain, 0.0) / curvature) if curvature > 0 else 1.0
    return _within_bounds(model, share * vertex.d, vertex.y), share


class QuadraticPhase:
    """Minimises the quadratic model on working sets, with the broken rows at their price."""

    def __init__(self, solver: AugmentedSolver) -> None:
        self._solver, self._shifts = solver, Shifts()
        self._slack = CG_ACCURACY if solver.abilities.condensed else SINGULARITY
        self._prepared: Mask | None = None  # the rows of the solver's system

    def improved(
        self, model: PenaltyModel, cauchy: ElasticStep, working: WorkingSet, y: Vector
    ) -> ElasticStep:
        """The best step found on the way from the Cauchy step to the minimiser on the working set.

        If that minimiser shows the set to be wrong, a revised one is tried too.
        """
        best, estimate = cauchy, np.where(working.broken, cauchy.y, y)
        for _ in range(TRIES):
            try:
                d, y = self._minimiser(model, working, estimate)
            except NoDirection:
                break
            revised = _revised(model, working, d, y)
            y = np.where((revised.rows == working.rows) | working.broken, y, 0.0)
            best = _backtracked(model, best, d, y.clip(-RUNAWAY * model.mu, RUNAWAY * model.mu))
            if all(map(np.array_equal, revised, working)):
                break
            working = revised
        return best

    def corrected(self, point: Point, step: ElasticStep, trial: Point) -> Point:
        """The second-order correction: cancel the curvature of the rows that were held."""
        if self._prepared is None:
            return trial
        error = (trial.c - point.c - point.jacobian.dot(step.d)) * self._prepared
        try:
            correction = self._solver.solve(np.zeros_like(step.d), -error, CG_ACCURACY)[0]
        except NotConvex:
            return trial
        return point.model.evaluate(trial.x + correction)

    def _minimiser(
        self, model: PenaltyModel, working: WorkingSet, y: Vector
    ) -> tuple[Vector, Vector]:
        """The step and its multipliers, with H shifted until it is convex and the step fits."""
        point, solver = model.rows.point, self._solver
        limits, jacobian, rows = point.model, point.jacobian, working.rows != 0
        held = (working.variables != 0) | limits.fixed
        bounds = np.where(working.variables > 0, limits.upper, limits.lower)
        start, y = np.where(held, bounds - point.x, 0.0), np.where(rows | working.broken, y, 0.0)
        target = np.where(working.rows > 0, limits.c_upper, limits.c_lower)
        rx = -model.quadratic.gradient(start) - jacobian.tdot(y)
        ry = np.where(rows, target - point.c - jacobian.dot(start), 0.0)

        least = SINGULARITY / max(1.0, model.rows.radius)

        def attempt(shift: float) -> tuple[Vector, Vector]:
            limits.space.poll()
            self._prepared, d = None, np.where(held, math.inf, shift + least)
            solver.prepare(
                model.quadratic.matrix, jacobian, d, np.where(rows, self._slack, math.inf)
            )
            self._prepared = rows
            return solver.solve(rx, ry, CG_ACCURACY)

        (p, dy), shift = self._shifts.climb(attempt)
        with suppress(NotConvex):
            before = math.inf
            for _ in range(TRIES):  # Hebden's rule, until what is left is needed to reach the rows
                radii = limits.space.max_norm(p) / model.rows.radius
                if not OVERSHOOT < radii < PROGRESS * before:
                    break
                compliance = p @ solver.solve(p, np.zeros_like(ry), CG_ACCURACY)[0]
                if not compliance > 0:
                    break
                shift, before = shift + float(p @ p / compliance) * (radii - 1), radii
                p, dy = attempt(shift)
        if not limits.space.all_finite(p, dy):
            raise NoDirection
        return start + p, y + dy


def _revised(model: PenaltyModel, working: WorkingSet, d: Vector, y: Vector) -> WorkingSet:
    """The set with the constraints that d breaks, and without those that pull the wrong way."""
    point, limits = model.rows.point, model.rows.point.model
    x, z = point.x + d, -model.quadratic.gradient(d) - point.jacobian.tdot(y)
    crossed = 1 * (x > limits.upper) - (x < limits.lower)
    variables, rows, broken = working
    variables = np.where(variables, variables * (z * variables >= 0), crossed)
    kept = (y * rows >= 0) | (limits.c_lower == limits.c_upper)
    crossed = np.sign(model.rows.excess(d)).astype(int) * ~broken
    return WorkingSet(variables, np.where(rows, rows * kept, crossed), broken)


def _backtracked(model: PenaltyModel, start: ElasticStep, d: Vector, y: Vector) -> ElasticStep:
    """The first step, from d back to `start`, at which the model is no higher than there."""
    point, way, reach = model.rows.point, d - start.d, 2 * model.rows.radius
    level = model.value(start) + model.noise
    first = share = reach / max(point.model.space.max_norm(way), reach)
    while share > SHORTEST_STEP * first:
        trial = _within_bounds(model, d if share == 1 else start.d + share * way, y)
        if model.value(trial) <= level:
            return trial
        share /= 2
    return start


def _within_bounds(model: PenaltyModel, d: Vector, y: Vector) -> ElasticStep:
    """d is cut back to just past the bounds, so that its projection lands exactly on them."""
    point = model.rows.point
    lower, upper, past = point.model.lower - point.x, point.model.upper - point.x, 1 + ROUND_OFF
    d = np.where(d <= lower, past * lower, np.where(d >= upper, past * upper, d))
    return ElasticStep(d, y, model.rows.excess(d))
