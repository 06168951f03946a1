"""Quasi-Newton steps on the augmented Lagrangian, at one value and one ``J^T w`` each.

The memory outlives each change of the multipliers, which hardly alters the curvature. So the
subproblems need not be solved: the multipliers change after each round of a few steps. Short rounds
reach feasibility soon, but with too large a mu. Then mu falls back, and the rounds get longer.
"""

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.lagrangian.subproblems import CONTRACTION
from largepen.methods.lbfgs.memory import RECENT, Memory, typical_lengths
from largepen.methods.lbfgs.search import LineSearch
from largepen.methods.lbfgs.subproblem import Step, Subproblem
from largepen.methods.penalties import FIRST_PENALTY, FIRST_TOLERANCE, GROWTH, MAX_PENALTY
from largepen.methods.run import Run
from largepen.problem.model import Point


def solve_by_multipliers(run: Run, point: Point, y: Vector | None) -> Status:
    """Double mu after each round in which the infeasibility falls too little."""
    space, weights, tol = run.space, _row_weights(point), run.options.tol
    first = mu = _first_penalty(run, point, weights)
    y, steps, previous = np.zeros(len(weights)) if y is None else y, 2 * RECENT, np.inf
    if (saved := run.quasi_newton) is not None and saved["schedule"].size:
        growth, steps = saved["schedule"]
        first = mu = float(saved["penalty"]) * point.model.objective_scale
        first /= growth
    descent = _Descent(run, point, weights)
    while not descent.run_round(y, mu, int(steps), np.array([mu / first, steps])):
        assert run.latest is not None
        run.end_outer_iteration()
        errors = run.latest.errors
        infeasibility = space.max_norm((descent.multipliers - y) / np.sqrt(weights)) / mu
        if descent.is_stuck(feasible=errors.violation <= tol) or mu >= MAX_PENALTY * first:
            return Status.STALLED
        if errors.violation > tol and infeasibility > CONTRACTION * previous:
            mu *= 2
        elif errors.violation <= tol and not descent.converged and mu > GROWTH * first:
            mu, steps = np.sqrt(mu * first), 2 * steps
            descent.memory.forget()
        y, previous = descent.multipliers, infeasibility
    run.end_outer_iteration(solved=True)
    return Status.SOLVED


class _Descent:
    """Steps on ``f + sum((w^2 - y^2) / (2 mu weights))``, where w estimates the multipliers.

    Attributes
    ----------
    multipliers : ndarray
        w, at the latest point.
    converged : bool
        Whether the latest round ended as there was little more to gain.
    """

    def __init__(self, run: Run, point: Point, weights: Vector) -> None:
        self._run, self._space, self._point, self._weights = run, run.space, point, weights
        self.memory, self._search = Memory(run, point), LineSearch(run)
        none, model = np.zeros(0), point.model
        self._step = Step(none, none, point.x <= model.lower, point.x >= model.upper)
        self._is_new, self.converged, self._blocked = True, False, False

    def run_round(self, y: Vector, mu: float, steps: int, schedule: Vector) -> bool:
        """Take at most that many steps, and say whether they solved the problem."""
        self._y, self._penalties = y, mu * self._weights
        self.multipliers = self._estimate(self._point)
        self._pull = _pull(self._point, self.multipliers)
        self._search.forget()
        self.converged = self._blocked = False
        for taken in range(steps + 1):
            if self._is_new:
                point, self._is_new = self._point, False
                self.memory.publish(point, y, mu, schedule)
                if self._run.record(point, self.multipliers, mu, point.gradient + self._pull):
                    return True
            if taken == steps or not self._advance(may_rest=taken > 0):
                break
        return False

    def is_stuck(self, feasible: bool) -> bool:
        """Whether nothing is left to try. If no step was found, the memory is the first to go."""
        stuck = self._search.stalled or (self._blocked and feasible and not len(self.memory))
        if self._blocked:
            self.memory.forget()
        return stuck

    def _advance(self, may_rest: bool) -> bool:
        """Take a step, unless new multipliers would gain far more, or none can be found."""
        space, point, none = self._space, self._point, np.zeros(0)
        gradient, terms = point.gradient + self._pull, np.abs(point.gradient) + np.abs(self._pull)
        curvature = self.memory.curvature(point.x, gradient, terms)
        box, no_rows = self.memory.limits(point.x), np.zeros((0, len(gradient)))
        program = Subproblem(space, gradient, curvature, *box, no_rows, none, none, none, none)
        self._step = program.solve(self._step)
        d, change = self._step.d, self.multipliers - self._y
        slope, dual_gain = space.dots((gradient, d), (change, change / self._penalties))
        if may_rest and -slope < FIRST_TOLERANCE * dual_gain:
            self.converged = True
            return False
        for trial in self._search.trials(point, d, self._merit, slope):
            multipliers = self._estimate(trial)
            pull = _pull(trial, multipliers)
            if space.all_finite(trial.gradient, pull):
                self.memory.learn(trial.x - point.x, trial.gradient + pull - gradient, curvature)
                self._point, self._pull, self.multipliers = trial, pull, multipliers
                self._is_new = True
                return True
        self._blocked = True
        return False

    def _estimate(self, at: Point) -> Vector:
        above = self._y + self._penalties * (at.c - at.model.c_upper)
        below = self._y + self._penalties * (at.c - at.model.c_lower)
        return np.maximum(above, 0.0) + np.minimum(below, 0.0)

    def _merit(self, at: Point) -> float:
        w, y = self._estimate(at), self._y
        return at.f + self._space.dot(w - y, (w + y) / self._penalties) / 2


def _pull(point: Point, multipliers: Vector) -> Vector:
    """``J^T w``, without a product while no row pulls."""
    if point.model.space.max_norm(multipliers):
        return point.jacobian.tdot(multipliers)
    return np.zeros(len(point.x))


def _row_weights(point: Point) -> Vector:
    """Each row counts relative to its bound, and those bounded by zero relative to their spread.

    Scaling by gradients would not do: of many rows of one kind, it exaggerates the slack ones.
    """
    model, space = point.model, point.model.space
    bounds = np.array([model.c_lower, model.c_upper])
    sizes = np.where(np.isfinite(bounds), np.abs(bounds), 0.0).max(axis=0)
    values = (point.c / model.row_scale)[sizes == 0]
    squares, count, logs = space.sums(values @ values, len(values), np.log(model.row_scale).sum())
    usual = np.exp(-logs / space.size(sizes))  # the size that the gradients suggest
    spread = max(np.sqrt(squares / max(count, 1)), usual)
    return np.where(sizes > 0, sizes, spread * model.row_scale) ** -2.0


def _first_penalty(run: Run, point: Point, weights: Vector) -> float:
    """One for which f and the rows weigh alike."""
    model, space = point.model, run.space
    fall = space.dot(np.abs(point.gradient), typical_lengths(point)) or 1.0
    rise = space.sum(np.maximum(weights * point.excess**2, 1.0).sum())
    return run.first_penalty(model, FIRST_PENALTY * fall / rise)
