"""Settle whether the constraints can hold, by one solve of the l1 elastic problem::

minimise sum(e)   subject to   c_lower <= c(x) + B e <= c_upper,   e >= 0

with x within its bounds. B has a column for each side of each row.
"""

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.matrices import SparseMatrix
from largepen.methods.certificate import certificate_at
from largepen.methods.infeasibility import NEGLIGIBLE_OBJECTIVE
from largepen.methods.linearised.elastic import SOLVERS, summed
from largepen.methods.nested import beside, block_diagonal, needed_accuracy, nested_run
from largepen.methods.penalties import FINAL_TOLERANCE
from largepen.methods.run import Run
from largepen.problem.model import Model, Point
from largepen.problem.problem import Problem


class _Feasible(BaseException):
    """Ends the inner solve."""


def solve_elastic(run: Run, start: Point, y: Vector | None) -> Status:
    """Stop at the first feasible point, as `stalled` unless it is a solution.

    The ending `infeasible` leaves as the latest iterate a minimiser, with its certificate for y.
    """
    model, tol, no_y = start.model, run.options.tol, np.zeros(len(start.c))
    elastic = _ElasticProblem(start)
    factorises = elastic.is_stored and run.options.linear_solver != "cg"
    method, solver = ("barrier", "auto") if factorises else ("bcl", "cg")
    accuracy = max(needed_accuracy(run, start)[0], FINAL_TOLERANCE)
    inner = nested_run(run, elastic.problem, method=method, linear_solver=solver, tol=accuracy)
    solved = False

    def record(inner: Run) -> None:
        nonlocal solved
        assert inner.latest is not None
        point = model.adopt(elastic.at(inner.latest.x))
        solved = run.record(point, no_y, inner.latest.penalty)
        if run.has_been_feasible():
            raise _Feasible

    inner.observers.append(record)
    try:
        with run.searching():
            SOLVERS[method](inner, inner.start_at(elastic.problem.x0), None)
    except _Feasible:
        return Status.SOLVED if solved else Status.STALLED
    except Halt as halt:
        if halt.status not in (Status.STALLED, Status.EVALUATION_ERROR, Status.UNBOUNDED):
            raise
    if (best := inner.best) is None or best.errors.worst**2 > accuracy:
        return Status.STALLED
    point = model.evaluate(best.x[: model.n])
    if (certificate := certificate_at(point, best.y, tol)) is None:
        return Status.STALLED
    with run.searching():
        run.record(point, certificate, best.penalty)
    return Status.INFEASIBLE


class _ElasticProblem:
    """The `problem` in v = (x, e), on the rows as the start's model scales them."""

    def __init__(self, start: Point) -> None:
        model, derivatives = start.model, start.model.derivatives
        if derivatives.hessian_kind != "exact":  # updates have learnt the curvature of f
            derivatives = derivatives.in_units(derivatives.units, "differences")
        self._model = Model(
            derivatives, NEGLIGIBLE_OBJECTIVE * model.objective_scale, model.row_scale
        )
        self._point, n = self._model.adopt(start), model.n
        self.is_stored = isinstance(start.jacobian, SparseMatrix)
        self.is_stored = self.is_stored and derivatives.has_stored_hessian(start.x)
        elastics = summed(model.c_lower - start.c, model.c_upper - start.c)
        columns, zero = elastics.columns, np.zeros(len(elastics.start))
        gradient = np.concatenate([np.zeros(n), zero + 1])
        self.problem = Problem(
            lambda v: v[n:].sum() if self.at(v).finite else np.nan,
            np.concatenate([start.x, elastics.start]),
            gradient=lambda v: gradient if self.at(v).smooth else np.nan * gradient,
            constraints=lambda v: self.at(v).c + columns @ v[n:],
            jacobian=lambda v: beside(self.at(v).jacobian, columns),
            hessian=lambda v, y: block_diagonal(self._model.hessian(self.at(v), y), zero),
            lower=np.concatenate([model.lower, zero]),
            upper=np.concatenate([model.upper, zero + np.inf]),
            c_lower=model.c_lower,
            c_upper=model.c_upper,
        )

    def at(self, v: Vector) -> Point:
        x = v[: self._model.n]
        if not np.array_equal(x, self._point.x):
            self._point = self._model.evaluate(x)
        return self._point
