"""The linearly constrained Lagrangian method of MINOS.

See Nocedal and Wright, Numerical Optimization, section 17.4.
"""

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.linalg.gram import GramSum
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.methods.filter import Entry, Filter
from largepen.methods.linear_solvers import direct_solver
from largepen.methods.linearised.elastic import FULL_PRICE, ElasticStep, Linearisation, summed
from largepen.methods.linearised.penalty_model import (
    STEERING_SHARE,
    attainable_gain,
    is_irreducible,
    norm,
)
from largepen.methods.linearised.setbacks import Setback, Setbacks
from largepen.methods.penalties import FIRST_PENALTY, GROWTH, PRICE_LIMITS
from largepen.methods.run import CANCELLATION, Run
from largepen.problem.model import Point
from largepen.stalling import PROGRESS
from largepen.trust_region.radius import EXPAND, SHRINK

FIRST_WEIGHT = 100.0  # the price of breaking a linearised constraint
DECAY = 3.0  # of mu, after a good step
LARGEST_REACH = 10.0  # times max(1, |x|): a box of this size keeps each subproblem bounded
NOISE = 10.0  # times tol, relative to f


class Lagrangian:
    """``f + y.r + mu/2 |r|^2`` of a step d, where ``r = c(x + d) - c(x) - J(x) d``."""

    def __init__(self, base: Point, y: Vector, mu: float, gram: GramSum) -> None:
        self._gram = gram
        self.base, self.y, self.mu, self.space = base, y, mu, base.model.space
        self._d, self._point, self._departure = np.zeros_like(base.x), base, np.zeros_like(y)

    def at(self, d: Vector) -> tuple[Point, Vector]:
        """The point after the step, and r there."""
        if self.space.any((d != self._d).any()):
            base = self.base
            self._d, self._point = d, base.model.evaluate(base.x + d)
            self._departure = self._point.c - base.c - base.jacobian.dot(d)
        return self._point, self._departure

    def value(self, d: Vector) -> float:
        point, r = self.at(d)
        return point.f + self.space.dot(self.y + 0.5 * self.mu * r, r)

    def gradient(self, d: Vector) -> Vector:
        point, r = self.at(d)
        y = self.y + self.mu * r
        return point.lagrangian_gradient(y) - self.base.jacobian.tdot(y)

    def hessian(self, d: Vector) -> Matrix:
        """``H + mu D^T D``, where D is the change in the Jacobian."""
        point, r = self.at(d)
        hessian = point.model.hessian(point, self.y + self.mu * r)
        new, old = point.jacobian, self.base.jacobian
        if (
            isinstance(hessian, SparseMatrix)
            and isinstance(new, SparseMatrix)
            and isinstance(old, SparseMatrix)
        ):
            # D vanishes with d, so Newton's method can spare the long rows that are left out.
            if new.indices is old.indices:
                return self._gram(hessian, self.mu, new.with_data(new.data - old.data))
            change = SparseMatrix.from_scipy(new.to_scipy() - old.to_scipy())
            return self._gram(hessian, self.mu, change)

        def product(v: Vector) -> Vector:
            w = self.mu * (new.dot(v) - old.dot(v))
            return hessian.dot(v) + new.tdot(w) - old.tdot(w)

        return Operator(product, product, hessian.shape)


def _admits(acceptance: Filter, trial: Point, point: Point, tol: float) -> bool:
    """Whether to move from `point` to `trial`. A move that raises f bars a return."""
    if not trial.finite:
        return False
    new, old = Entry(_violation(trial), trial.f), Entry(_violation(point), point.f)
    if max(new.violation, old.violation) <= tol:  # a subproblem's errors may hide a decrease
        better = new.f <= old.f + NOISE * tol * max(1.0, abs(old.f))
    else:
        better = new.beats(old)
    if not (better and acceptance.admits(new)):
        return False
    if new.f >= old.f and old.violation > tol:
        acceptance.entries.append(old)
    return trial.smooth


def _violation(point: Point) -> float:
    return norm(point.model.space, point.excess, 1)


def solve_lcl(run: Run, point: Point, y: Vector | None) -> Status:
    """Take each subproblem's solution and multipliers, or raise mu and solve it again."""
    y = np.zeros(point.model.m) if y is None else y
    # A large violation foretells a large r, whose square would swamp f.
    default = FIRST_PENALTY / max(1.0, run.space.max_norm(point.excess))
    mu = run.first_penalty(point.model, default)
    setbacks = Setbacks(run, point, direct_solver(run, point, point.model.hessian(point, y)))
    if run.record(point, y, mu):
        return Status.SOLVED
    while (setback := _iterate(run, point, y, mu, setbacks)) is not None:
        point = setbacks.restart(setback)
        y, mu = np.zeros_like(y), GROWTH * max(mu, FIRST_PENALTY)
    run.end_outer_iteration(solved=True)
    return Status.SOLVED


def _iterate(run: Run, point: Point, y: Vector, mu: float, setbacks: Setbacks) -> Setback | None:
    """Solve subproblems until the problem is solved, or there is a setback."""
    space, tol, acceptance = (
        run.space,
        run.options.tol,
        Filter(GROWTH * max(1.0, _violation(point))),
    )
    weight, gram = max(FIRST_WEIGHT, GROWTH * space.max_norm(y)), GramSum()
    reach, descended = LARGEST_REACH, False
    warm = run.linear_solver == "cg"  # a barrier does better from the interior
    while not setbacks.is_stuck(descended):
        lagrangian, size = Lagrangian(point, y, mu, gram), max(1.0, space.max_norm(point.x))
        rows = Linearisation(run, point, point.c, reach * size)
        step = rows.minimise(lagrangian, summed, weight, y if warm else None)
        trial, error = lagrangian.at(step.d)[0], setbacks.error
        elastic = space.max_norm(step.y) > FULL_PRICE * weight
        descended = cheap = False
        if elastic:
            attainable = attainable_gain(rows, 1)
            if is_irreducible(rows, attainable):
                return Setback(point, step.y, mu, irreducible=True)
            if cheap := _was_too_cheap(rows, step, attainable):
                weight = min(GROWTH * weight, PRICE_LIMITS[1])
        if not _admits(acceptance, trial, point, tol):
            as_predicted = PROGRESS * _violation(trial) <= norm(space, step.excess, 1)
            if not (cheap and as_predicted):
                mu, reach = GROWTH * mu, SHRINK * space.max_norm(step.d) / size or reach
            continue
        closer = _violation(trial) < PROGRESS * _violation(point)
        lower = trial.f < point.f - max(tol, CANCELLATION) * abs(point.f)
        descended = closer or lower
        point, reach = trial, min(EXPAND * reach, LARGEST_REACH)
        if run.record(point, step.y, mu):
            return None
        run.end_outer_iteration()
        if not elastic:
            y = step.y
        if setbacks.error < (error if lower else error / 2) or _violation(point) <= tol:
            mu = max(mu / DECAY, PRICE_LIMITS[0])
    return Setback(point, y, mu, irreducible=False)


def _was_too_cheap(rows: Linearisation, step: ElasticStep, attainable: float) -> bool:
    """Whether a step broke constraints that it could have kept, or gained too little on them."""
    space, violation = rows.run.space, _violation(rows.point)
    consistent = violation - attainable <= rows.run.options.tol
    confined = space.max_norm(step.d) >= FULL_PRICE * rows.radius
    gain = violation - norm(space, step.excess, 1)
    return (consistent and not confined) or gain < STEERING_SHARE * attainable
