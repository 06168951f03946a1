"""What the steps have shown of the curvature: pairs of step and change, and a first matrix.

Without a metric the first matrix is a diagonal, fitted to the pairs. It is a product of powers of
three things that tend to go with a variable's curvature: the size of its slopes (on a mesh, that of
its cell), how often it has turned back (as in Svanberg's method of moving asymptotes), and how
near it is to zero (as for a thickness or an intensity).
"""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.probing.budget import most_vectors
from largepen.methods.lbfgs.curvature import Curvature
from largepen.methods.run import Run
from largepen.problem.box import NEARBY
from largepen.problem.model import Point
from largepen.problem.quasi_newton import damped

MOST_PAIRS = 100  # data may inform that many directions, and simulations cost more than storage
RECENT = 5  # steps that the diagonal is fitted to, and that the line search looks back on
LONGEST_MOVE = 0.2  # of a variable's box, in one step
SHRINK, GROW = 0.7, 1.2  # Svanberg's factors on the reach of a variable that turns, or goes on
REACH_LIMITS = (0.01, 10.0)  # of the box
FAINT = 1e-3  # of the mean slope: a smaller one says nothing of the curvature
RIDGE = 0.05  # draws the powers towards 1/2
BOLDNESS = 0.7  # on the first matrix: too long a step costs a value, too short a one a gradient too


def typical_lengths(point: Point) -> Vector:
    """The size of x, and at least 1; or the width of a narrower box."""
    model = point.model
    typical = max(1.0, model.space.max_norm(point.x))
    return np.where(model.fixed, typical, np.minimum(model.upper - model.lower, typical))


class Memory:
    """The state of the updates, for one model. It goes on from `run.quasi_newton`, if set."""

    def __init__(self, run: Run, point: Point) -> None:
        model, n = point.model, len(point.x)
        self._run, self._model, self._space = run, model, run.space
        # Each pair takes four vectors, with its part of the matrix.
        size = min(MOST_PAIRS, max(RECENT, most_vectors(run.space.size(point.x)) // 4))
        self._steps, self._changes = np.empty((2, size, n))
        self._count = 0
        self._width = model.upper - model.lower
        self._lengths = typical_lengths(point)
        self._slopes: Vector | None = None
        self._reach, self._powers = np.full(n, 2 * LONGEST_MOVE), np.ones(3) / 2
        if run.quasi_newton is not None:
            self._restore(run.quasi_newton)

    def __len__(self) -> int:
        return min(self._count, len(self._steps))

    def forget(self) -> None:
        self._count = 0

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        """The least and the greatest step of each variable."""
        most = np.minimum(self._reach, LONGEST_MOVE) * self._width
        return np.maximum(self._model.lower - x, -most), np.minimum(self._model.upper - x, most)

    def curvature(self, x: Vector, gradient: Vector, terms: Vector) -> Curvature:
        """B at x. `terms` is the size of what is added up in each entry of the `gradient`."""
        space, work, metric = self._space, self._run.work, self._model.derivatives.metric
        shape = self._fitted_shape(x, terms) if metric is None else metric.diagonal
        first = Curvature(space, work, shape, metric)
        if not len(self):
            steepest = space.max_norm(first.solve(gradient, self._model.fixed) / self._lengths)
            return Curvature(space, work, (steepest or 1.0) / LONGEST_MOVE * shape, metric)
        # The geometric mean of the two usual sizes, over the variables that moved.
        step, change = self._steps[self._latest(1)[0]], self._changes[self._latest(1)[0]]
        above, below = space.dots((change, first.solve(change, step == 0)), (step, first.dot(step)))
        matrix = Curvature(space, work, BOLDNESS * np.sqrt(above / below) * shape, metric)
        ages = (self._count - 1 - np.arange(len(self))) % len(self._steps)
        matrix.update(self._steps[: len(self)], self._changes[: len(self)], ages)
        return matrix

    def learn(self, step: Vector, change: Vector, curvature: Curvature) -> None:
        """Take in a step that was made with that B, and the change of the gradient over it."""
        change, sy, _ = damped(self._space, step, change, curvature.dot(step))
        if not 0 < sy < np.inf:
            return
        if len(self):
            turns = np.sign(step) * np.sign(self._steps[self._latest(1)[0]])
            self._reach *= np.where(turns < 0, SHRINK, np.where(turns > 0, GROW, 1.0))
            np.clip(self._reach, *REACH_LIMITS, out=self._reach)
        place = self._count % len(self._steps)
        self._steps[place], self._changes[place] = step, change
        self._count += 1

    def publish(self, point: Point, y: Vector, penalty: float, schedule: Vector) -> None:
        """Leave with the run what a later attempt or solve needs, to go on from this iterate."""
        model = self._model
        units = model.derivatives.units
        self._run.quasi_newton = {
            "x": model.derivatives.to_user(point.x),
            "y": model.user_multipliers(y),
            "penalty": np.array(penalty / model.objective_scale),
            "schedule": schedule,
            "steps": self._steps[: len(self)],
            "changes": self._changes[: len(self)],
            "order": self._latest(len(self))[::-1].astype(float),
            "units": np.ones(1) if units is None else units,
            "scale": np.array(model.objective_scale),
            "slopes": np.ones(model.n) if self._slopes is None else self._slopes,
            "reach": self._reach,
            "powers": self._powers,
        }

    def _restore(self, saved: dict[str, np.ndarray]) -> None:
        model = self._model
        ratio = model.derivatives.from_user(saved["units"])
        for old in saved["order"][-len(self._steps) :].astype(int):
            self._steps[self._count] = saved["steps"][old] * ratio
            self._changes[self._count] = saved["changes"][old] / ratio
            self._changes[self._count] *= model.objective_scale / saved["scale"]
            self._count += 1
        self._slopes, self._reach = saved["slopes"], saved["reach"].copy()
        self._powers = saved["powers"]

    def _latest(self, count: int) -> np.ndarray:
        """Where that many pairs are kept, the newest first."""
        return (self._count - 1 - np.arange(min(count, len(self)))) % len(self._steps)

    def _fitted_shape(self, x: Vector, terms: Vector) -> Vector:
        space, size = self._space, self._space.size(x)
        terms = terms * self._lengths
        terms *= size / (space.sum(terms.sum()) or 1.0)
        old = terms if self._slopes is None else self._slopes
        self._slopes = old + (terms - old) / RECENT
        if not len(self):
            return self._lengths**-2
        logs = np.log(
            [self._slopes + FAINT, 1 / self._reach, 1 / (abs(x) / self._lengths + NEARBY)]
        )
        logs -= space.total(logs.sum(axis=1))[:, None] / size
        self._powers = self._better_powers(logs)
        return np.exp(self._powers @ logs) / self._lengths**2

    def _better_powers(self, logs: np.ndarray) -> Vector:
        """A Newton step, within [0, 1], on the mean of ``log(s.D s) + log(y.D^-1 y)``.

        For one pair that is least if D s is parallel to y, and it is convex in the powers.
        """
        powers, recent = self._powers.copy(), self._latest(RECENT)
        diagonal = np.exp(powers @ logs) / self._lengths**2
        slope, hessian = 2 * RIDGE * (powers - 1 / 2), 2 * RIDGE * np.eye(len(powers))
        pooled = np.zeros(len(diagonal))
        for step, change in ((self._steps[k], self._changes[k]) for k in recent):
            for sign, shares in ((1, step**2 * diagonal), (-1, change**2 * (step != 0) / diagonal)):
                total, *sums = self._space.total(np.append(shares.sum(), logs @ shares))
                means = np.array(sums) / total
                pooled += shares / (total * len(recent))
                slope += sign * means / len(recent)
                hessian -= np.outer(means, means) / len(recent)
        hessian += self._space.total((logs * pooled) @ logs.T)
        for k in np.tile(np.arange(len(powers)), RECENT):  # projected Gauss-Seidel
            pull = slope[k] + hessian[k] @ (powers - self._powers)
            powers[k] = min(max(powers[k] - pull / hessian[k, k], 0.0), 1.0)
        return powers if np.isfinite(powers).all() else self._powers
