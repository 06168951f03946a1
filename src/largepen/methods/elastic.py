"""Subproblems under linearised constraints that may be broken at a price.

Each is an ordinary `Problem` in a step d and elastic variables e, which the barrier method solves::

    minimise  objective(d) + price(e)   subject to   lower <= R J d + B e <= upper,   d in a box

R copies rows. The elastic variables are in units of cost, so a high price harms no tolerance.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.methods.barrier import solve_barrier
from largepen.methods.nested import beside, block_diagonal, nested_run
from largepen.methods.run import Run
from largepen.problem.model import Point
from largepen.problem.problem import Problem

FULL_PRICE = 0.99  # multipliers this near the weight show that a constraint was left broken
FARTHEST = 1e18  # a `Problem` takes a bound much beyond this for none
MOST_STEPS = 150


class Objective(Protocol):
    """A smooth function of the step."""

    def value(self, d: Vector) -> float: ...

    def gradient(self, d: Vector) -> Vector: ...

    def hessian(self, d: Vector) -> Matrix: ...


class Step(NamedTuple):
    """A subproblem's solution and multipliers, and the excess of the linearised constraints."""

    d: Vector
    y: Vector
    excess: Vector


@dataclass
class Elastics:
    """R, B, the ranges of the rows and the first e. The price is ``sum(e)`` or ``|e|^2 / 2``."""

    copies: scipy.sparse.csr_array | None
    columns: scipy.sparse.csr_array
    lower: Vector
    upper: Vector
    start: Vector
    squared: bool = False


def summed(lower: Vector, upper: Vector, weight: float) -> Elastics:
    """``weight |excess|_1``: a variable for each side of each row."""
    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    rows = np.concatenate([above, below])
    entries = np.repeat([-1 / weight, 1 / weight], [len(above), len(below)])
    columns = _sparse(entries, rows, np.arange(len(rows)), (len(lower), len(rows)))
    start = weight * np.maximum(np.concatenate([-upper[above], lower[below]]), 0.0)
    return Elastics(None, columns, lower, upper, start)


def largest(lower: Vector, upper: Vector, weight: float) -> Elastics:
    """``weight |excess|_inf``: one variable, and a row for each side of each row."""
    sides = summed(lower, upper, weight)
    copies = scipy.sparse.csr_array(abs(sides.columns.T.sign()))
    entries = sides.columns.sum(axis=0)
    return Elastics(
        copies,
        scipy.sparse.csr_array(entries[:, None]),
        np.where(entries > 0, copies @ lower, -np.inf),
        np.where(entries < 0, copies @ upper, np.inf),
        np.array([sides.start.max(initial=0.0)]),
    )


def squared(lower: Vector, upper: Vector, weight: float) -> Elastics:
    """``weight |excess|^2 / 2``: a free variable for each row."""
    rows, root = np.arange(len(lower)), math.sqrt(weight)
    columns = _sparse(np.full(len(rows), 1 / root), rows, rows, (len(rows), len(rows)))
    return Elastics(None, columns, lower, upper, root * np.clip(0.0, lower, upper), squared=True)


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
        self, objective: Objective, price: Any, weight: float, y: Vector | None = None
    ) -> Step:
        """Minimise the objective plus a price: `summed`, `largest` or `squared`.

        The multipliers y, if given, start the solve. A solve that fails returns its last point.
        """
        model, x = self.point.model, self.point.x
        # In a small box all lengths are magnified, lest every point pass for a solution.
        unit = min(1.0, self.radius)
        ranges = (
            np.minimum((model.c_lower - self.c) / unit, FARTHEST),
            np.maximum((model.c_upper - self.c) / unit, -FARTHEST),
        )
        # And the objective is shrunk while the price of the violation dwarfs a barrier term.
        bill = weight * model.space.max_norm(self.excess(np.zeros(model.n))) / unit
        money = 1.0 if price is squared else max(1.0, bill)
        elastics = price(*ranges, (weight * unit if price is squared else weight) / money)
        lower = np.maximum(model.lower - x, -self.radius) / unit
        upper = np.minimum(model.upper - x, self.radius) / unit
        problem = _problem(objective, self.point.jacobian, elastics, lower, upper, unit, money)
        copies = elastics.copies
        solution, y = self._solve(
            problem, y / money if copies is None and y is not None else None, money
        )
        y = money * y
        d = unit * solution[: model.n]
        return Step(d, y if copies is None else copies.T @ y, self.excess(d))

    def _solve(self, problem: Problem, y: Vector | None, money: float) -> tuple[Vector, Vector]:
        inner = nested_run(self.run, self.point, problem, 1 / money, max_iterations=MOST_STEPS)
        try:
            status = solve_barrier(inner, inner.start_at(problem.x0), y)
        except Halt as halt:
            status = halt.status
            if status in (Status.TIME_LIMIT, Status.INTERRUPTED):
                raise
        found = inner.best if status is Status.SOLVED else inner.latest
        return (problem.x0, np.zeros(problem.m)) if found is None else (found.x, found.y)


def _problem(
    objective: Objective,
    jacobian: Matrix,
    elastics: Elastics,
    lower: Vector,
    upper: Vector,
    unit: float,
    money: float,
) -> Problem:
    """The subproblem in ``v = (d / unit, e)``, with the objective divided by `unit` too."""
    n, count = len(lower), len(elastics.start)
    rows, quadratic = beside(_copied(jacobian, elastics.copies), elastics.columns), elastics.squared
    ones = np.ones(count)

    def value(v: Vector) -> float:
        price = np.square(v[n:]).sum() / 2 if quadratic else v[n:].sum()
        return objective.value(unit * v[:n]) / (unit * money) + price

    def gradient(v: Vector) -> Vector:
        return np.concatenate(
            [objective.gradient(unit * v[:n]) / money, v[n:] if quadratic else ones]
        )

    return Problem(
        value,
        np.concatenate([np.zeros(n), elastics.start]),
        gradient=gradient,
        constraints=lambda v: rows @ v,
        jacobian=lambda v: rows,
        hessian=lambda v, y: block_diagonal(
            objective.hessian(unit * v[:n]), quadratic * ones, unit / money
        ),
        lower=np.concatenate([lower, np.full(count, -np.inf if quadratic else 0.0)]),
        upper=np.concatenate([upper, np.full(count, np.inf)]),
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


def _sparse(entries: Vector, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((entries, (rows, columns)), shape=shape)
