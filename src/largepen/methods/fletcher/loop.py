"""Fletcher's smooth exact penalty ``f + y(x).c + mu/2 |c|^2``, with least-squares y(x).

It is the quadratic penalty function of ``F = f + y(x).c``, whose own multipliers u vanish at a
solution but for what the regularisation takes from y(x). So the method of multipliers is applied to
F: its first subproblem is Fletcher's function, and later ones raise mu or make up that remainder.
The gradient of F is exact. Its Hessian is modelled by the Lagrangian's, with no third derivatives.

See Nocedal and Wright, Numerical Optimization, section 17.5.
"""

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.methods.fletcher.least_squares import LeastSquares
from largepen.methods.lagrangian.multipliers import solve_multipliers
from largepen.methods.linear_solvers import direct_solver
from largepen.methods.nested import beside, block_diagonal, needed_accuracy, nested_run
from largepen.methods.run import Run
from largepen.problem.model import Point
from largepen.problem.problem import Problem

# The function is convex near a solution only for a large mu, but a large mu slows CG.
FIRST_PENALTY = {"ldl": 1e4, "cg": 1e2}


def solve_fletcher(run: Run, point: Point, y: Vector | None) -> Status:
    """Minimise Fletcher's function over the bounds, with a slack for each inequality."""
    model = point.model
    direct_solver(run, point, model.hessian(point, np.zeros(model.m) if y is None else y))
    mu = run.first_penalty(model, FIRST_PENALTY[run.linear_solver])
    if y is not None and run.record(point, y, mu):
        return Status.SOLVED
    multipliers = LeastSquares(run, model)
    problem = _penalised_problem(multipliers, point)
    inner = nested_run(
        run,
        problem,
        penalty=mu,
        tol=min(needed_accuracy(run, point)),
        max_iterations=run.options.max_iterations,
        max_outer_iterations=run.options.max_outer_iterations,
    )

    def record(inner: Run) -> None:
        assert inner.latest is not None
        estimate = multipliers.at(inner.latest.x)
        if run.record(estimate.point, estimate.y + inner.latest.y, inner.latest.penalty):
            raise Halt(Status.SOLVED)

    inner.count_outer_iterations_in(run)
    inner.observers.append(record)
    try:
        status = _minimise(run, inner, multipliers)
    except Halt as halt:
        if halt.status is not Status.SOLVED:
            raise
        run.end_outer_iteration(solved=True)
        return Status.SOLVED
    return Status.STALLED if status is Status.SOLVED else status


def _minimise(run: Run, inner: Run, multipliers: LeastSquares) -> Status:
    """Solve the inner run, and again if the user's test asks for more there than it did at x0."""
    v, u = inner.problem.x0, None
    while (status := solve_multipliers(inner, inner.start_at(v), u)) is Status.SOLVED:
        assert inner.latest is not None
        v, u = inner.latest.x, inner.latest.y
        tol = min(needed_accuracy(run, multipliers.at(v).point))
        if tol > inner.options.tol / 2:
            break
        inner.tighten(tol)
    return status


def _penalised_problem(multipliers: LeastSquares, start: Point) -> Problem:
    """Minimise ``f + y(v).r(v)`` subject to ``r(v) = c(x) - s = 0``, in v = (x, s)."""
    model, slacks, at = start.model, multipliers.slacks, multipliers.at
    columns = -scipy.sparse.eye_array(model.m, format="csr")[:, slacks]
    flat = np.zeros(len(slacks))

    def objective(v: Vector) -> float:
        estimate = at(v)
        return estimate.point.f + model.space.dot(estimate.y, estimate.residual)

    return Problem(
        objective,
        np.concatenate([start.x, (start.c - start.excess)[slacks]]),
        gradient=lambda v: at(v).gradient,
        constraints=lambda v: at(v).residual,
        jacobian=lambda v: beside(at(v).point.jacobian, columns),
        hessian=lambda v, u: block_diagonal(model.hessian(at(v).point, at(v).y + u), flat),
        lower=multipliers.lower,
        upper=multipliers.upper,
        c_lower=np.zeros(model.m),
        c_upper=np.zeros(model.m),
    )
