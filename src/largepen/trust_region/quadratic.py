"""The piecewise quadratic model of an augmented Lagrangian, and searches on it within the box."""

import math
from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.matrices import Matrix
from largepen.linalg.threads import kernel, reducing_kernel
from largepen.problem.model import Point
from largepen.trust_region.penalty import Penalty

SUFFICIENT_DECREASE = 0.01
PROJECTED_TRIALS = 6
BACKTRACK = 0.4
LINE_TOLERANCE = 1e-6  # of the slope, relative to the first
MAX_NEWTON_STEPS = 60  # on the model, for a step length, a shift or a face; far fewer are usual


@reducing_kernel
def _terms(gradient: Vector, metric: Vector, d: Vector, hd: Vector) -> tuple[float, float]:
    """``g.d + d.H d / 2``, and the squared length of d."""
    value = square = 0.0
    for j in range(len(d)):
        value += d[j] * (gradient[j] + 0.5 * hd[j])
        square += metric[j] * d[j] * d[j]
    return value, square


@kernel
def _first_breakpoint(d: Vector, lower: Vector, upper: Vector, direction: Vector) -> float:
    """Zero the entries of `direction` that a bound blocks; return the step to the next bound."""
    first = math.inf
    for j in range(len(d)):
        if direction[j] != 0.0:
            room = (upper[j] if direction[j] > 0 else lower[j]) - d[j]
            if room * direction[j] <= 0.0:
                direction[j] = 0.0
            else:
                first = min(first, room / direction[j])
    return first


@kernel
def _project_path(
    d: Vector, lower: Vector, upper: Vector, direction: Vector, step: float, out: Vector
) -> None:
    """``out = P(d + step direction)``. An entry that reaches a bound lands exactly on it."""
    for j in range(len(d)):
        change = step * direction[j]
        beyond = d[j] + change * (1 + 1e-12)
        if beyond >= upper[j]:
            out[j] = upper[j]
        elif beyond <= lower[j]:
            out[j] = lower[j]
        else:
            out[j] = d[j] + change


class Move(NamedTuple):
    """A displacement d, with ``H d``, ``J d``, the model's value and the squared length."""

    d: Vector
    hd: Vector
    jd: Vector
    value: float
    square: float

    def shifted(self, shift: float) -> float:
        """The value when `shift` times the metric is added to H."""
        return self.value + 0.5 * shift * self.square


class QuadraticModel:
    """``q(d) = g.d + d.H d / 2 + penalty(J d)`` for ``lower <= d <= upper``.

    Only c is linearised, so the model knows where a row enters or leaves its range. Lengths are
    measured in `metric`, relative to ``max(1, |x|)``: entry by entry, or in the diagonal of the
    problem's own inner product.
    """

    def __init__(self, point: Point, hessian: Matrix, penalty: Penalty) -> None:
        self.point, self.hessian, self.penalty = point, hessian, penalty
        self.jacobian, self.space = point.jacobian, point.model.space
        self.lower, self.upper = point.model.lower - point.x, point.model.upper - point.x
        self.metric = 1 / np.maximum(1.0, point.x * point.x)
        if (given := point.model.derivatives.metric) is not None:
            weights, count = given.diagonal, self.space.size(point.x)
            sizes = self.space.sums(weights.sum(), weights @ point.x**2)
            self.metric = weights * count / max(sizes)
        nothing = np.zeros(len(point.x))
        self.origin = Move(nothing, nothing, np.zeros(len(point.c)), 0.0, 0.0)

    def move(self, d: Vector) -> Move:
        return self._valued(d, self.hessian.dot(d), self.jacobian.dot(d))

    def project(self, d: Vector, direction: Vector, step: float = 1.0) -> Vector:
        out = np.empty(len(d))
        _project_path(d, self.lower, self.upper, direction, step, out)
        return out

    def length(self, d: Vector) -> float:
        return math.sqrt(self.space.sum(_terms(d, self.metric, d, d)[1]))

    def destination(self, d: Vector) -> Vector:
        """``x + d``, exactly on each bound that d reaches."""
        model, x = self.point.model, self.point.x + d
        np.copyto(x, model.lower, where=d <= self.lower)
        np.copyto(x, model.upper, where=d >= self.upper)
        return x

    def gradient(self, move: Move, multipliers: Vector, shift: float) -> Vector:
        """The gradient at a move of the shifted model, if these are the multipliers there."""
        total = self.point.lagrangian_gradient(multipliers)
        total += move.hd
        if shift:
            total += shift * self.metric * move.d
        return total

    def blocked(self, d: Vector, gradient: Vector) -> Mask:
        """The variables that the gradient presses against a bound, and the fixed ones."""
        pressed = ((d <= self.lower) & (gradient > 0)) | ((d >= self.upper) & (gradient < 0))
        return pressed | self.point.model.fixed

    def search(
        self, start: Move, gradient: Vector, direction: Vector, shift: float
    ) -> tuple[Move, float]:
        """A projected search of up to one `direction`, whose blocked entries are set to zero.

        Returns the move and the step. The minimum along the straight line is found exactly. If
        that lies past a bound, the search backtracks along the projected path.
        """
        space = self.space
        first = space.min(_first_breakpoint(start.d, self.lower, self.upper, direction))
        slope = space.dot(gradient, direction)
        if not slope < 0:
            return start, 0.0
        line = self.move(direction)
        curvature = space.dot(direction, line.hd) + shift * line.square
        step = self._line_minimum(start, line.jd, slope, curvature)
        for _ in range(PROJECTED_TRIALS):
            if step <= first:
                break
            trial = self.move(self.project(start.d, direction, step))
            promised = min(space.dot(gradient, trial.d - start.d), 0.0)
            if trial.shifted(shift) - start.shifted(shift) < SUFFICIENT_DECREASE * promised:
                return trial, step
            step *= BACKTRACK
        step = min(step, first)
        d = self.project(start.d, direction, step)
        return self._valued(d, start.hd + step * line.hd, start.jd + step * line.jd), step

    def _line_minimum(self, start: Move, rate: Vector, slope: float, curvature: float) -> float:
        """Newton's method, within a bracket, on the piecewise linear slope over [0, 1]."""
        low, high, step = 0.0, 1.0, 1.0
        for _ in range(MAX_NEWTON_STEPS):
            rise, bend = self.space.sums(*self.penalty.slopes(start.jd, rate, step))
            now, bend = slope + step * curvature + rise, bend + curvature
            if abs(now) <= -LINE_TOLERANCE * slope or (now < 0 and step == 1.0):
                break
            low, high = (step, high) if now < 0 else (low, step)
            newton = step - now / bend if bend > 0 else low
            step = newton if low < newton < high else (low + high) / 2
        return step

    def _valued(self, d: Vector, hd: Vector, jd: Vector) -> Move:
        smooth, square = _terms(self.point.gradient, self.metric, d, hd)
        value, square = self.space.sums(smooth + self.penalty.change(jd), square)
        return Move(d, hd, jd, math.inf if math.isnan(value) else value, square)
