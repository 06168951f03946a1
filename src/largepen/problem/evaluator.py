"""The one gate through which a solve calls the user's functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.linalg.space import Space
from largepen.problem import differences
from largepen.problem.conversion import as_vector, is_operator, real_array
from largepen.problem.problem import Problem


@dataclass
class Evaluations:
    """How often a solve called each function, finite differences included."""

    objective: int = 0
    gradient: int = 0
    constraints: int = 0
    jacobian: int = 0
    hessian: int = 0
    jacobian_products: int = 0
    hessian_products: int = 0


class Evaluator:
    """Counts calls, keeps the deadline, and lets models be stateful. Works in the user's units.

    A point is known by the identity of its array, which nobody may change. Before a derivative
    is evaluated or applied at a point, the objective and constraints were last called there.
    """

    def __init__(self, problem: Problem, space: Space) -> None:
        self.problem, self.space = problem, space
        self.counts = Evaluations()
        self._visited: Vector | None = None
        self._patterns: dict[str, SparseMatrix] = {}
        self._latest: dict[str, object] = {}  # which call of each name the user answered last

    @property
    def patterns(self) -> dict[str, SparseMatrix]:
        """The pattern in which the "jacobian" and the "hessian" were last stored."""
        return self._patterns

    def values(self, x: Vector) -> tuple[float, Vector]:
        """f(x) and c(x)."""
        f = self._objective(x)
        self.counts.constraints += self.problem.total_m > 0
        c = self.problem.constraints(x)
        self._visited = x
        return f, c

    def gradient(self, x: Vector) -> Vector:
        problem = self.problem
        if problem.differenced("gradient"):
            return differences.gradient(self._objective, x, *problem.for_differences("gradient"))
        self.visit(x)
        self.counts.gradient += 1
        return problem.gradient(x)

    def jacobian(self, x: Vector) -> Matrix:
        problem = self.problem
        if "constraints" not in problem.provided:
            if "jacobian" not in self._patterns:
                self._patterns["jacobian"] = SparseMatrix.zero(0, problem.n)
            return self._patterns["jacobian"]
        if problem.differenced("jacobian"):
            limits = problem.for_differences("jacobian")
            found = differences.jacobian(lambda at: self.values(at)[1], x, *limits)
            return self.stored("jacobian", found)
        return self._matrix("jacobian", x, lambda: problem.jacobian(x))

    def hessian(self, x: Vector, y: Vector) -> Matrix:
        return self._matrix("hessian", x, lambda: self.problem.hessian(x, y))

    def visit(self, x: Vector) -> None:
        """Bring a stateful model to x."""
        if self._visited is not x:
            self.values(x)

    def stored(self, name: str, matrix: Any) -> SparseMatrix:
        """Copy a sparse or dense matrix, sharing the last pattern of that name if it is equal."""
        known = self._patterns.get(name)
        if isinstance(matrix, np.ndarray):
            if known is None or len(known.indices) != matrix.size:
                known = SparseMatrix.from_scipy(scipy.sparse.csr_array(np.ones(matrix.shape)))
                self._patterns[name] = known
            return known.with_data(matrix.flatten())
        if known is not None and matrix.format == "csr" and _same_pattern(known, matrix):
            return known.with_data(np.array(matrix.data, dtype=float))
        new = SparseMatrix.from_scipy(matrix)
        if known is not None and _same_pattern(known, new):
            return known.with_data(new.data)
        self._patterns[name] = new.with_data(np.zeros(0))
        return new

    def _objective(self, x: Vector) -> float:
        self.space.poll()
        self._visited = None
        self.counts.objective += 1
        return self.problem.objective(x)

    def _matrix(self, name: str, x: Vector, call: Callable[[], Any]) -> Matrix:
        counts, ticket = vars(self.counts), object()

        def fetch() -> Any:
            self.visit(x)
            counts[name] += 1
            self._latest[name] = ticket
            return call()

        matrix = fetch()
        if not is_operator(matrix):
            return self.stored(name, matrix)
        rows, columns = matrix.shape

        def product(method: str, size: int, v: Vector) -> Vector:
            nonlocal matrix
            self.space.poll()
            self.visit(x)
            if self._latest[name] is not ticket:  # a later call may have reused its buffers
                matrix = fetch()
            if v.ndim == 2:
                counts[f"{name}_products"] += len(v)
                return real_array(getattr(matrix, method.replace("vec", "mat"))(v.T).T, name)
            counts[f"{name}_products"] += 1
            return as_vector(getattr(matrix, method)(v.copy()), f"a product with the {name}", size)

        transposed = "matvec" if name == "hessian" else "rmatvec"
        return Operator(
            lambda v: product("matvec", rows, v),
            lambda w: product(transposed, columns, w),
            (rows, columns),
            self.problem.batched,
        )


def _same_pattern(known: SparseMatrix, matrix: Any) -> bool:
    return all(
        a is b or (a.shape == b.shape and bool((a == b).all()))
        for a, b in ((known.indptr, matrix.indptr), (known.indices, matrix.indices))
    )
