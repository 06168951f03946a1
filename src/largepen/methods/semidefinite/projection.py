"""The penalty of the distance to the cone, by trust-region Newton-CG steps.

A subproblem adds ``mu/2 |min(A(x) - U/mu, 0)|^2`` to the augmented Lagrangian of the rows, where
min acts on the eigenvalues. Its curvature is at most mu, which suits CG. See Zhao, Sun and Toh, A
Newton-CG augmented Lagrangian method for semidefinite programming (2010).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.blocks.cone import NegativePart
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.linalg.matrices import Matrix, Operator
from largepen.methods.lagrangian.subproblems import CONTRACTION
from largepen.methods.penalties import MAX_PENALTY, RUNAWAY
from largepen.methods.run import Run
from largepen.methods.semidefinite.state import State
from largepen.problem.model import Model, Point
from largepen.problem.semidefinite.matrices import Values
from largepen.stalling import PROGRESS
from largepen.trust_region.loop import FORCING_LIMITS, TrustRegion

INEXACTNESS = 0.1  # a subproblem's error, relative to the coming change of the multipliers
GROWTH = 4.0  # of mu: gentle, as CG slows with it
STIFFNESS = 30.0  # of the first penalty, relative to the curvature of f
MAX_STEPS = 30  # of a subproblem


class _Subproblem(Model):
    """The scaled problem, with the matrix penalty of (U, mu) added to its objective."""

    def __init__(self, state: State, weights: Vector) -> None:
        self.base, self.matrices = state.point.model, state.values.matrices
        super().__init__(self.base.derivatives, self.base.objective_scale, self.base.row_scale)
        self.weights, self.mu, self.u = weights, state.mu, state.multipliers / weights

    def evaluate(self, x: Vector) -> Point:
        point = self.base.evaluate(x)
        if point.finite and (values := self.matrices.at(point.x)).finite:
            return _PenalisedPoint(self, point, values)
        return Point(self, point.x, math.nan, point.c)

    def hessian(self, point: Point, y: Vector) -> Matrix:
        assert isinstance(point, _PenalisedPoint)
        values, stiffness = point.values, self.mu * self.weights
        terms = [self.base.hessian(point.base, y), *values.hessians(-point.multipliers)]

        def product(v: Vector) -> Vector:
            change = point.breach.derivative(self.weights * values.product(v))
            return sum((term.dot(v) for term in terms), values.adjoint(stiffness * change))

        return Operator(product, product, (self.n, self.n))


class _PenalisedPoint(Point):
    def __init__(self, model: _Subproblem, base: Point, values: Values) -> None:
        self.base, self.values, self._stiffness = base, values, model.mu * model.weights
        shifted = model.weights * values.a - model.u / model.mu
        self.breach = NegativePart(model.matrices.stacks, shifted)
        super().__init__(model, base.x, base.f + model.mu / 2 * self.breach.square, base.c)

    @cached_property
    def multipliers(self) -> Vector:
        return -self._stiffness * self.breach.value

    @cached_property
    def gradient(self) -> Vector:
        return self.base.gradient - self.values.adjoint(self.multipliers)

    @cached_property
    def jacobian(self) -> Matrix:
        return self.base.jacobian


def _balanced_penalty(run: Run, state: State, weights: Vector) -> float:
    """A guess at the size of Y over that of A, or more if f is curved enough to outweigh that."""
    point, space = state.point, run.space
    v = space.random(len(point.x), seed=0)
    stretch = space.norm(weights * state.values.product(v)) / space.norm(v) or 1.0
    curvature = space.norm(point.model.hessian(point, state.y).dot(v)) / space.norm(v)
    ratio = space.norm(point.gradient) / stretch / max(1.0, space.norm(weights * state.values.a))
    return max(ratio, STIFFNESS * curvature / stretch**2) or state.mu


def _preconditioner(run: Run, state: State, weights: Vector) -> Any:
    """The user's choice, but none in place of "auto" where the variables are all alike.

    A diagonal that is estimated from products would then add only its noise.
    """
    point, values = state.point, state.values
    if run.options.preconditioner_name != "auto" or len(point.c):
        return run.options.preconditioner
    v = run.space.random(len(point.x), seed=0)
    image = state.mu * values.adjoint(weights**2 * values.product(v))
    stretch = (image + point.model.hessian(point, state.y).dot(v)) / v
    low, high = np.quantile(stretch, [0.01, 0.99])
    return "none" if high < 2 * low else "auto"


def _violation(state: State, weights: Vector) -> float:
    rows = state.point.model.space.max_norm(state.point.excess)
    return max(state.values.scaled_violation(weights), rows)


def projection_steps(run: Run, state: State, weights: Vector) -> Iterator[State]:
    """Yield the state after each step, and after each subproblem in which none was found."""
    solver = CondensedSolver(run.space, run.work, _preconditioner(run, state, weights))
    region = TrustRegion(solver, len(state.point.x), least_forcing=FORCING_LIMITS[1])
    if run.options.penalty is None:
        state = replace(state, mu=_balanced_penalty(run, state, weights))
    inexactness, infeasibility = INEXACTNESS, math.inf
    while True:
        model, y, mu = _Subproblem(state, weights), state.y, state.mu
        region.start(_PenalisedPoint(model, state.point, state.values), y, y, mu)
        origin, ceiling = state, RUNAWAY * max(1.0, _violation(state, weights))
        for steps in range(1, MAX_STEPS + 1):
            if not (advanced := region.advance()):
                region.reset()
            now = region.estimate
            assert isinstance(now.point, _PenalisedPoint)
            multipliers = now.point.multipliers
            change = run.space.max_norm(multipliers / weights - model.u, now.multipliers - y)
            accurate = now.stationarity <= inexactness * change and now.mismatch <= change / mu
            ended = accurate or not advanced or steps == MAX_STEPS
            state = State(now.point.base, now.point.values, now.multipliers, multipliers, mu, ended)
            if _violation(state, weights) > ceiling and mu < MAX_PENALTY:
                state, change = origin, math.inf
                region.reset()
                break
            yield state
            if ended:
                break
        if change == math.inf or change / mu > max(CONTRACTION * infeasibility, now.stationarity):
            state = replace(state, mu=min(GROWTH * mu, MAX_PENALTY))
        # If no feasible point exists, only accurate minimisers can prove it.
        stuck = math.inf > change / mu > PROGRESS * infeasibility
        inexactness = INEXACTNESS * (inexactness if stuck else 1.0)
        infeasibility = change / mu
