"""Look for a feasible point, before a problem is called infeasible."""

from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.linalg.augmented import AugmentedSolver
from largepen.methods.certificate import certificate_at
from largepen.methods.run import Run
from largepen.problem.model import Model, Point
from largepen.stalling import Stall
from largepen.trust_region.loop import Estimate, TrustRegion

NEGLIGIBLE_OBJECTIVE = 2.0**-100  # the weight of f, which takes it out of the Hessian too
WINDOW, WINDOW_GAIN = 50, 1e-3  # a descent ends if this many steps gain under this share
NUDGE = 1e-2  # relative to max(1, |x|); enough to leave a saddle
LEAPS = (0.3, 1.0, 1.0)  # from the start, in search of another basin
MAX_LEAPING_SIZE = 2000
MAX_RESTORATIONS = 3  # that one method may ask for


class Restoration(NamedTuple):
    """`status` is None if `point` is feasible, and otherwise how the solve should end."""

    point: Point
    status: Status | None


def has_objective(point: Point) -> bool:
    """Whether f varies, at the point or near it."""
    if point.model.space.max_norm(point.gradient) > 0:
        return True
    return point.model.near(point.x, NUDGE, seed=0).f != point.f


def restore_feasibility(
    run: Run, solver: AugmentedSolver, point: Point, start: Vector, penalty: float
) -> Restoration:
    """Minimise the squared violation from `point` and, if that fails, from other places.

    A stationary point of the violation may be an artefact of the row scaling, a saddle, or a
    local minimum that the path from `start` ran into. Every iterate is recorded, with `penalty`.
    """
    model, unscaled = point.model, np.ones(len(point.c))
    search = _Search(run, solver, point, penalty)
    search.descend(point, model.row_scale)
    if not search.feasible and run.space.any((model.row_scale != 1).any()):
        search.descend(search.best, unscaled)
    places = [(search.best.x, NUDGE)]
    if run.space.size(start) <= MAX_LEAPING_SIZE:
        places += [(start, leap) for leap in LEAPS]
    with run.searching():
        for seed, (x, distance) in enumerate(places):
            if not search.feasible and (elsewhere := model.near(x, distance, seed)).smooth:
                search.descend(elsewhere, model.row_scale if seed % 2 else unscaled)
    return Restoration(search.best, search.conclude())


class _Search:
    """Descents of the violation, and the point where it was least in the user's units."""

    def __init__(self, run: Run, solver: AugmentedSolver, point: Point, penalty: float) -> None:
        self._run, self._solver, self._model, self._penalty = run, solver, point.model, penalty
        self._weight = self._model.objective_scale
        if has_objective(point):
            self._weight *= NEGLIGIBLE_OBJECTIVE
        self._zero = np.zeros(len(point.c))
        self._least, self._solved, self._stationary = np.inf, False, False
        self.best, self.feasible = point, False

    def descend(self, point: Point, rows: Vector) -> None:
        """Minimise the squared violation, weighted by `rows`, until that is of no more use."""
        space = self._run.space
        region = TrustRegion(self._solver, space.size(point.x))
        weighted = Model(self._run.derivatives, self._weight, rows).adopt(point)
        region.start(weighted, self._zero, self._zero, 1.0)
        stall = Stall(WINDOW, 1 - WINDOW_GAIN, space.dot(weighted.excess, weighted.excess))
        while not (self._is_feasible(point) or stall.stalled) and region.advance():
            weighted = region.estimate.point
            stall.observe(space.dot(weighted.excess, weighted.excess))
            point = self._model.adopt(weighted)
            self._solved = self._run.record(point, self._zero, self._penalty)
            if stall.idle > 1 and _is_stationary(weighted, self._run.options.tol):
                break
        self.feasible = self._is_feasible(point)
        violation = space.norm(point.excess / self._model.row_scale)
        if self.feasible or violation < self._least:
            same_basin = violation > (1 - WINDOW_GAIN) * self._least
            certified = certificate_at(weighted, self._zero, self._run.options.tol) is not None
            self._stationary = certified or (same_basin and self._stationary)
            self.best, self._least = point, violation

    def conclude(self) -> Status | None:
        """Leave the best point as the latest on record, and judge it."""
        run = self._run
        if run.latest is None or run.space.any((run.latest.x != self.best.x).any()):
            self._solved = run.record(self.best, self._zero, self._penalty)
        if self.feasible:
            return Status.SOLVED if self._solved else None
        return Status.INFEASIBLE if self._stationary else Status.STALLED

    def _is_feasible(self, point: Point) -> bool:
        violation = self._run.space.max_norm(point.excess, point.excess / self._model.row_scale)
        return violation <= self._run.options.tol


def _is_stationary(point: Point, tolerance: float) -> bool:
    model, space = point.model, point.model.space
    slope = Estimate.at(point, point.excess, np.zeros(model.m), 1.0).stationarity
    stretch = space.max_norm(point.jacobian.dot(space.random(model.n, seed=0)))
    return slope <= tolerance * max(1.0, stretch) * space.max_norm(point.excess)
