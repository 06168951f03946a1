"""Solve a derived problem, with more variables than the user's, inside a run."""

from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.methods.run import Run
from largepen.options import Options
from largepen.problem.model import Point
from largepen.problem.problem import Problem

TOLERANCE_MARGIN = 0.1  # a derived problem is solved this much more accurately than the user's


def needed_accuracy(run: Run, point: Point) -> tuple[float, float]:
    """The scaled violation and optimality error at which the user's own test is sure to pass."""
    model, tol = point.model, TOLERANCE_MARGIN * run.options.tol
    objective_unit = max(model.objective_scale, run.space.max_norm(point.gradient))
    return tol * model.row_scale.min(initial=1.0), tol * min(objective_unit, 1.0)


def inner_preconditioner(run: Run) -> str:
    """The user's choice of preconditioner, if it suits systems of another size."""
    name = run.options.preconditioner_name
    if name is None or name == "multigrid":
        run.note(f"{run.method} adds variables, so it chooses its own preconditioner")
        return "auto"
    return name


def nested_run(run: Run, problem: Problem, **options: Any) -> Run:
    """A run on a problem that is already scaled, sharing the deadline and the counts of work."""
    problem.in_single_precision = run.problem.in_single_precision
    options.setdefault("linear_solver", run.linear_solver)
    settings = Options(
        preconditioner=inner_preconditioner(run),
        ldl_backend=run.options.ldl_backend,
        scaling=False,
        **options,
    )
    return Run(problem, settings, run.space, run.work)


def beside(jacobian: Matrix, columns: scipy.sparse.csr_array) -> Any:
    """``[J, columns]``, as a `Problem` returns it."""
    m, n = jacobian.shape
    if isinstance(jacobian, SparseMatrix):
        return scipy.sparse.hstack([jacobian.to_scipy(), columns], format="csr")
    transposed = columns.T
    operator = Operator(
        lambda v: jacobian.dot(v[:n]) + columns @ v[n:],
        lambda w: np.concatenate([jacobian.tdot(w), transposed @ w]),
        (m, n + columns.shape[1]),
    )
    return _for_scipy(operator)


def block_diagonal(hessian: Matrix, diagonal: Vector, scale: float = 1.0) -> Any:
    """The blocks ``scale H`` and ``diag(diagonal)``, as a `Problem` returns them."""
    n = hessian.shape[0]
    shape = (n + len(diagonal),) * 2
    if isinstance(hessian, SparseMatrix):
        added = np.arange(len(diagonal), dtype=np.int32)
        data = np.concatenate([scale * hessian.data, diagonal])
        indices = np.concatenate([hessian.indices, n + added])
        indptr = np.concatenate([hessian.indptr, hessian.indptr[-1] + 1 + added])
        return scipy.sparse.csr_array((data, indices, indptr), shape=shape)

    def product(v: Vector) -> Vector:
        return np.concatenate([scale * hessian.dot(v[:n]), diagonal * v[n:]])

    return _for_scipy(Operator(product, product, shape))


def _for_scipy(operator: Operator) -> Any:
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(operator.shape, operator.dot, operator.tdot, dtype=float)
