"""The part of the test for success that no change of units can alter.

The first-order test measures every residual by one yardstick, and excuses a variable that is near a
bound. Here each variable gets a yardstick of its own: the size of the terms in its residual, and
how much that changes when the variables move by their own size, or by the way they have come.
"""

import math
from typing import cast

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.halt import Status
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.threads import kernel
from largepen.methods.incumbent import Iterate
from largepen.methods.run import Run
from largepen.problem.approximation import Slopes
from largepen.problem.box import inward, room_ahead
from largepen.problem.model import Point
from largepen.problem.optimality import kkt_errors
from largepen.problem.scaling import nearest_power_of_two

SUSPECT = 100.0  # times tol: a larger relative error is worth more steps
LARGE = 0.1  # a relative error that denies success
NEAR_BOUND = 1e-3  # of a variable's size
SPREAD = 1e-4  # the objective's scale is at least this share of the largest that any variable sets
FARTHEST = 1e6  # times its size: how far a variable with little curvature may still have to go
SECANT = 1e-4  # the relative step of a difference that stands for curvature
LONGEST_LEAP = 30.0  # in the logarithm of a gap
SINGULAR = 0.03  # that ratio is 0.1 for a logarithm, and 0.0005 for a smooth function
NOISE_MARGIN = 10.0
TRACE_STEPS = 12


@kernel
def _find_suspects(
    x: Vector, lower: Vector, upper: Vector, residual: Vector, negligible: Vector, gap: Vector,
    suspect: Mask,
) -> None:  # fmt: skip
    """Set the gap to the bound that each residual pushes towards, and whether both matter."""
    for j in range(len(x)):
        gap[j] = room_ahead(x[j], lower[j], upper[j], residual[j])
        suspect[j] = abs(residual[j]) > negligible[j] and gap[j] > 0


class AccuracyCheck:
    """Which variables of a first-order point may still be far from their solution.

    Attributes
    ----------
    point : Point
    interior : ndarray of bool
        Those away from their bounds, whose residual is small only in the present units.
    trace : ndarray of bool
        Those near a bound, whose residual would change greatly on the way there.
    serious : ndarray of bool
        Those of either kind whose relative error is large.
    """

    def __init__(self, run: Run, point: Point, y: Vector, first_f: float) -> None:
        """y is in the user's units, and so is f, at the `point` and where the solve began."""
        model, x, margin = point.model, point.x, SUSPECT * run.options.tol
        self._run, self.point, self._y, self._first_f = run, point, y, first_f
        self._residual = residual = point.lagrangian_gradient(y)
        terms, noise = Slopes(point.gradient, point.jacobian).terms(y), self._noise()
        self._negligible = margin * terms + noise
        self._gap = gap = np.empty(model.n)
        suspect = np.empty(model.n, bool)
        _find_suspects(x, model.lower, model.upper, residual, self._negligible, gap, suspect)
        self.interior = self.trace = self.serious = np.zeros(model.n, bool)
        # With no slope at all, any feasible point is a solution.
        if not (run.space.count(suspect) and run.space.max_norm(point.gradient)):
            return
        x0 = model.project(run.derivatives.from_user(run.problem.x0))
        self._length = np.maximum(np.abs(x), np.abs(x - x0))
        self._hessian, near = self._known_hessian(), gap <= NEAR_BOUND * self._length
        bending = self._bending(self._length * ~near)
        self._yardstick = terms + bending
        # One that began on its bound has no size but its gap, and may just be on its way back.
        near |= (
            (gap < NEAR_BOUND) & (gap <= self._length) & (abs(residual) >= (1 - LARGE) * bending)
        )
        size_of_f = min(1.0, max(abs(point.f), abs(first_f)))
        self._find_interior(suspect & ~near, np.abs(residual) - noise, bending, size_of_f)
        self._find_traces(suspect & near & (gap > LARGE * np.abs(x)))

    @property
    def any_interior(self) -> bool:
        return self._run.space.any(self.interior.any())

    @property
    def any_trace(self) -> bool:
        return self._run.space.any(self.trace.any())

    def _find_interior(
        self, candidates: Mask, size: Vector, bending: Vector, size_of_f: float
    ) -> None:
        """The residual must be large by the variable's own yardstick, and f must stand to gain."""
        length, gap, tol = self._length, self._gap, self._run.options.tol
        error = size / self._yardstick
        gain = tol * max(self._typical_change(error < LARGE), math.sqrt(SPREAD) * size_of_f)
        may_leap = (bending > 0) | (gap < np.inf)
        if self._run.space.any((unbalanced := candidates & (error > LARGE)).any()):
            # How far these would go is set by their own curvature, not by the others' sizes.
            bending = np.where(unbalanced, self._bending(length * unbalanced), bending)
        reach = length * np.clip(size / bending, 1.0, FARTHEST)
        reach = np.fmin(gap, np.where(may_leap, reach, length))
        self.interior = candidates & (error > SUSPECT * tol) & (size * reach > gain)
        self.serious = self.interior & (error > LARGE) & (size * reach > SUSPECT * gain)
        # A variable that is tiny only because it has yet to move must not get a tiny unit.
        self._length = np.where(self.interior, np.maximum(reach, length), length)

    def _find_traces(self, candidates: Mask) -> None:
        """Near a smooth function's bound the residual is linear in the gap, and nearly constant.

        Under a logarithm it changes as much on the way to the bound as over a far longer way back.
        """
        space, towards = (
            self._run.space,
            -np.sign(self._residual) * np.where(candidates, self._gap, 0.0),
        )
        if not space.any(candidates.any()):
            return
        if self._hessian is None:
            change = self._change_over(towards / 2)
        else:
            change = self._hessian.dot(towards + candidates * (self.point.x - self._hessians_x))
        candidates &= (np.abs(change) > self._negligible) & (change * self._residual < 0)
        if not space.any(candidates.any()):
            return
        if self._hessian is not None:
            change = self._change_over(candidates * towards / 2)
        away = self._change_over(candidates * towards / -NEAR_BOUND)
        if self._run.evaluator.differences is not None:  # whose steps are not small beside the gap
            self._negligible = np.maximum(self._negligible, np.abs(change) / 2)
            candidates &= np.abs(self._residual) > self._negligible
        self._change, self.trace = change, candidates & (np.abs(change) > SINGULAR * np.abs(away))
        self.serious = self.serious | (
            self.trace & (abs(self._residual) - self._negligible > np.abs(change) / 2)
        )

    def better_units(self) -> tuple[Vector, float]:
        """Factors on the units and on f, with which the first-order test sees the `interior`."""
        energies = (self._yardstick * self._length)[self.interior]
        least = self._run.space.min(energies.min(initial=np.inf))
        length = np.where(self._length > 0, self._length, 1.0)
        factors = np.fmin(length, least / self._yardstick)
        return nearest_power_of_two(np.log2(factors)), float(
            nearest_power_of_two(-np.log2(np.array(least)))
        )

    def correct_traces(self, run: Run, *_: object) -> Status:
        """Move the `trace` variables alone, for as long as the point stays a solution."""
        check, best, shares = self, run.best, np.ones(run.problem.n)
        assert best is not None
        for _step in range(min(TRACE_STEPS, run.options.max_iterations - run.iterations - 1)):
            if not check.any_trace:
                break
            trial = check.point.model.evaluate(check._corrected(shares))
            if not trial.smooth:
                break
            residual = trial.lagrangian_gradient(self._y)
            if kkt_errors(trial, self._y, residual).unscaled <= run.options.tol:
                check = AccuracyCheck(run, trial, self._y, self._first_f)
                run.record(trial, self._y, best.penalty, residual)
                run.incumbent.accept(cast(Iterate, run.latest))
            elif run.space.any((turned := check.trace & (residual * check._residual < 0)).any()):
                shares[turned] /= 2
            else:
                break
        return Status.SOLVED

    def _corrected(self, shares: Vector) -> Vector:
        """x after those shares of a secant step in the logarithm of each `trace` variable.

        That is exact for ``x log x``, the usual cause. The others hardly feel such a small move.
        The step stops short: to turn the residual would lose the excuse of the bound.
        """
        x, gap, side = self.point.x, self._gap, np.sign(self._residual)
        size = np.maximum(gap, np.abs(x))  # the distance to the singularity
        leap = (
            np.log1p(-gap / (2 * size))
            * (side * self._negligible / 2 - self._residual)
            / self._change
        )
        shrunk = size * np.exp(shares * np.clip(leap, -LONGEST_LEAP, 0.0))
        bound = np.where(side > 0, self.point.model.lower, self.point.model.upper)
        return np.where(self.trace, side * shrunk + np.where(size > gap, 0.0, bound), x)

    def _noise(self) -> Vector | float:
        derivatives, differences = self._run.derivatives, self._run.evaluator.differences
        if differences is None:
            return 0.0
        _, errors = differences.steps_and_errors(derivatives.to_user(self.point.x), self._y)
        return NOISE_MARGIN * (errors if derivatives.units is None else errors * derivatives.units)

    def _known_hessian(self) -> Matrix | None:
        """The problem's own; or its diagonal, which central differences have left behind."""
        derivatives, differences = self._run.derivatives, self._run.evaluator.differences
        self._hessians_x = self.point.x
        if derivatives.hessian_kind == "exact":
            if derivatives.latest_hessian is None:
                return self.point.model.hessian(self.point, self._y)
            self._hessians_x, hessian, scale = derivatives.latest_hessian  # of one step ago
            return hessian if scale == 1 else hessian.with_data(hessian.data / scale)
        if differences is None or differences.objective is None:
            return None
        diagonal = differences.objective.curvature(self.point.f)
        return SparseMatrix.diagonal(diagonal * derivatives.to_user(np.ones(len(diagonal))) ** 2)

    def _bending(self, moves: Vector) -> Vector:
        """About ``|H| moves``."""
        point, hessian = self.point, self._hessian
        if isinstance(hessian, SparseMatrix):
            return hessian.magnitudes().dot(moves)
        weights = self._run.space.random(len(moves), seed=0)
        if hessian is not None:
            return np.abs(hessian.dot(weights * moves))
        step = inward(
            point.x, point.model.lower, point.model.upper, SECANT * moves * np.abs(weights)
        )
        return np.abs(self._change_over(step)) / SECANT

    def _change_over(self, step: Vector) -> Vector:
        other = self.point.model.evaluate(self.point.x + step)
        if not other.smooth:
            return np.zeros(len(step))
        return other.lagrangian_gradient(self._y) - self._residual

    def _typical_change(self, settled: Mask) -> float:
        """The change of f that is typical of the variables that are known to be about right."""
        energies = self._yardstick * self._length
        space, known = self._run.space, (energies > 0) & (energies < np.inf)
        logs, largest = np.log(energies[known & settled]), energies[known].max(initial=0.0)
        total, count = space.sums(float(logs.sum()), len(logs))
        return max(math.exp(total / count) if count else 0.0, SPREAD * space.max(largest))
