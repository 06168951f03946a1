"""Subproblems under linearised constraints that may be broken at a price.

Each is an ordinary `Problem` in a step d and elastic variables e::

    minimise  objective(d) + weight price(e)   subject to   lower <= R J d + B e <= upper

with d in a box. R copies rows. The barrier method solves it if the systems are factorised. With CG,
which a barrier's ill-conditioning would slow, bcl does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.methods.barrier import solve_barrier
from largepen.methods.lagrangian.bcl import solve_bcl
from largepen.methods.nested import beside, block_diagonal, needed_accuracy, nested_run
from largepen.methods.penalties import FINAL_TOLERANCE
from largepen.methods.run import Run
from largepen.problem.conversion import INFINITE_BOUND
from largepen.problem.model import Point
from largepen.problem.problem import Problem

FULL_PRICE = 0.99  # multipliers this near the weight show that a constraint was left broken
FARTHEST = INFINITE_BOUND / 2  # of a bound that a `Problem` still takes for one
SOLVERS = {"barrier": solve_barrier, "bcl": solve_bcl}
MOST_STEPS = {"barrier": 150, "bcl": 300}
FORCING = 1e-3  # times the squared error of the iterate: the tolerance of a subproblem under CG


class Objective(Protocol):
    """A smooth function of the step."""

    def value(self, d: Vector) -> float: ...

    def gradient(self, d: Vector) -> Vector: ...

    def hessian(self, d: Vector) -> Matrix: ...


class ElasticStep(NamedTuple):
    """A subproblem's solution and multipliers, and the excess of the linearised constraints."""

    d: Vector
    y: Vector
    excess: Vector


@dataclass
class Elastics:
    """R, B, the ranges of the rows, and the e that suits d = 0.

    The price is ``sum(e)`` with e >= 0 for the `power` 1, and ``|e|^2 / 2`` for the power 2.
    """

    copies: scipy.sparse.csr_array | None
    columns: scipy.sparse.csr_array
    lower: Vector
    upper: Vector
    start: Vector
    power: int = 1


def summed(lower: Vector, upper: Vector) -> Elastics:
    """``|excess|_1``: a variable for each side of each row."""
    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    rows = np.concatenate([above, below])
    signs = np.repeat([-1.0, 1.0], [len(above), len(below)])
    columns = scipy.sparse.csr_array((signs, (rows, np.arange(len(rows)))), (len(lower), len(rows)))
    start = np.maximum(np.concatenate([-upper[above], lower[below]]), 0.0)
    return Elastics(None, columns, lower, upper, start)


def largest(lower: Vector, upper: Vector) -> Elastics:
    """``|excess|_inf``: one variable, and a row for each side of each row."""
    sides = summed(lower, upper)
    copies, signs = scipy.sparse.csr_array(abs(sides.columns.T)), sides.columns.sum(axis=0)
    return Elastics(
        copies,
        scipy.sparse.csr_array(signs[:, None]),
        np.where(signs > 0, copies @ lower, -np.inf),
        np.where(signs < 0, copies @ upper, np.inf),
        np.array([sides.start.max(initial=0.0)]),
    )


def squared(lower: Vector, upper: Vector) -> Elastics:
    """``|excess|^2 / 2``: a free variable for each row."""
    columns = scipy.sparse.eye_array(len(lower), format="csr")
    return Elastics(None, columns, lower, upper, np.clip(0.0, lower, upper), power=2)


Price = Callable[[Vector, Vector], Elastics]


@dataclass
class Linearisation:
    """The constraints ``c + J d`` about a point, for steps with ``|d|_inf <= radius``."""

    run: Run
    point: Point
    c: Vector
    radius: float

    def excess(self, d: Vector) -> Vector:
        """How far each linearised constraint lies outside its range."""
        model, c = self.point.model, self.c + self.point.jacobian.dot(d)
        return c - np.clip(c, model.c_lower, model.c_upper)

    def minimise(
        self, objective: Objective, price: Price, weight: float, y: Vector | None = None
    ) -> ElasticStep:
        """Minimise the objective plus the weighted price. A failed solve gives its last point.

        The multipliers y, if given, start the solve.
        """
        subproblem = _Subproblem(self, objective, price, weight)
        copies = subproblem.elastics.copies
        d, y = subproblem.solve(y if copies is None else None)
        return ElasticStep(d, y if copies is None else y @ copies, self.excess(d))


class _Subproblem:
    """The subproblem in units that suit its solver.

    Lengths are divided by `length`, lest every point of a small box pass for a solution, and the
    objective by ``length * slope_unit``. The price of e in these units is `cost`.
    """

    def __init__(
        self, rows: Linearisation, objective: Objective, price: Price, weight: float
    ) -> None:
        model, self.rows, self.objective = rows.point.model, rows, objective
        self.method = "barrier" if rows.run.linear_solver == "ldl" else "bcl"
        self.length = min(1.0, rows.radius)
        elastics = price(
            np.minimum((model.c_lower - rows.c) / self.length, FARTHEST),
            np.maximum((model.c_upper - rows.c) / self.length, -FARTHEST),
        )
        self.slope_unit, self.cost = 1.0, weight * self.length ** (elastics.power - 1)
        if self.method == "bcl":  # e stays on its bound unless it is needed
            self.elastics = replace(elastics, start=np.zeros_like(elastics.start))
            return
        # A barrier needs a price that does not dwarf its own term, and multipliers of e near 1.
        if elastics.power == 1:
            self.slope_unit = max(1.0, weight * model.space.max_norm(elastics.start))
        stretch, self.cost = (self.cost / self.slope_unit) ** (1 / elastics.power), 1.0
        self.elastics = replace(
            elastics, columns=elastics.columns / stretch, start=elastics.start * stretch
        )

    def solve(self, y: Vector | None) -> tuple[Vector, Vector]:
        """The step and the multipliers of the rows, in the model's units."""
        run, point, problem = self.rows.run, self.rows.point, self._problem()
        inner = nested_run(run, problem, method=self.method, **self._limits())
        try:
            start = inner.start_at(problem.x0)
            status = SOLVERS[self.method](inner, start, None if y is None else y / self.slope_unit)
        except Halt as halt:
            status = halt.status
            if status in (Status.TIME_LIMIT, Status.INTERRUPTED):
                raise
        found = inner.best if status is Status.SOLVED else inner.latest
        if found is None:
            return np.zeros_like(point.x), np.zeros(problem.m)
        return self.length * found.x[: len(point.x)], self.slope_unit * found.y

    def _limits(self) -> dict[str, float]:
        """With CG accuracy is expensive, so less is asked far from the solution."""
        run, enough = self.rows.run, 0.0
        if self.method == "bcl" and run.latest is not None and run.options.penalty is None:
            enough = FORCING * min(1.0, run.latest.errors.scaled) ** 2
        primal, dual = needed_accuracy(run, self.rows.point)
        # The subproblem's optimality is relative to its gradient, which includes the cost of e.
        gradient_size = self.slope_unit * max(1.0, self.cost) ** (2 - self.elastics.power)
        tol = min(max(primal, enough), max(dual, enough) / gradient_size)
        return {"tol": max(tol, FINAL_TOLERANCE), "max_iterations": MOST_STEPS[self.method]}

    def _problem(self) -> Problem:
        point, radius, objective = self.rows.point, self.rows.radius, self.objective
        elastics, length, slope_unit, cost = self.elastics, self.length, self.slope_unit, self.cost
        n, count, power = len(point.x), len(elastics.start), elastics.power
        matrix = beside(_copied(point.jacobian, elastics.copies), elastics.columns)
        curvature = np.full(count, cost * (power - 1))

        def value(v: Vector) -> float:
            price = cost * np.sum(v[n:] ** power) / power
            return objective.value(length * v[:n]) / (length * slope_unit) + price

        def gradient(v: Vector) -> Vector:
            slopes = objective.gradient(length * v[:n]) / slope_unit, cost * v[n:] ** (power - 1)
            return np.concatenate(slopes)

        def hessian(v: Vector, y: Vector) -> object:
            return block_diagonal(objective.hessian(length * v[:n]), curvature, length / slope_unit)

        lower = np.maximum(point.model.lower - point.x, -radius) / length
        upper = np.minimum(point.model.upper - point.x, radius) / length
        return Problem(
            value,
            np.concatenate([np.zeros(n), elastics.start]),
            gradient=gradient,
            constraints=lambda v: matrix @ v,
            jacobian=lambda v: matrix,
            hessian=hessian,
            lower=np.concatenate([lower, np.full(count, 0.0 if power == 1 else -math.inf)]),
            upper=np.concatenate([upper, np.full(count, math.inf)]),
            c_lower=elastics.lower,
            c_upper=elastics.upper,
        )


def _copied(jacobian: Matrix, copies: scipy.sparse.csr_array | None) -> Matrix:
    """``R J``."""
    if copies is None:
        return jacobian
    if isinstance(jacobian, SparseMatrix):
        return SparseMatrix.from_scipy(copies @ jacobian.to_scipy())
    shape = copies.shape[0], jacobian.shape[1]
    return Operator(lambda v: copies @ jacobian.dot(v), lambda w: jacobian.tdot(w @ copies), shape)
