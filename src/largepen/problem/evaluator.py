"""The one gate through which a solve calls the user's functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.linalg.space import Space
from largepen.problem.box import inward
from largepen.problem.conversion import as_vector, is_operator, real_array
from largepen.problem.differences import typical_sizes
from largepen.problem.first_differences import FirstDifferences
from largepen.problem.problem import Problem

STATE_TEST = 1e-3  # the relative distance of the point at which a model is tested for a state


class OutOfCalls(Halt):
    """The objective has been called as often as the user allows."""

    def __init__(self) -> None:
        remedy = "Raise max_evaluations, or continue with warm_start=result."
        super().__init__(Status.ITERATION_LIMIT, "max_evaluations calls of the objective", remedy)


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
    After them comes the gradient, then the Jacobian, and then the Hessian, none left out.

    Attributes
    ----------
    differences : FirstDifferences or None
        Set if the gradient or some of the Jacobian is missing.
    unchecked_start : ndarray or None
        The solve's starting point, until its first Hessian has been examined.
    """

    def __init__(self, problem: Problem, space: Space, most_calls: float | None = None) -> None:
        self.problem, self.space = problem, space
        self.counts = Evaluations()
        # One call of the objective is kept back, for the check of the answer.
        self._most_calls = math.inf if most_calls is None else max(most_calls - 1, 1)
        self.unchecked_start: Vector | None = None
        self.differences: FirstDifferences | None = None
        if not problem.has_first_derivatives:
            self.differences = FirstDifferences(problem, self._objective, self._differenced_rows)
        self._stateful = problem.stateful if "objective" in problem.provided else False
        self._visited: Vector | None = None
        self._derived: set[str] = set()  # the derivatives called since the latest values
        self._early_gradient: Vector | None = None  # called for the order's sake, and not yet used
        self._values: tuple[Vector, float, Vector] | None = None  # the latest x, f and c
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
        self._visited, self._derived, self._early_gradient = x, set(), None
        if self.differences is not None:
            self._values = x, f, c.copy()
        return f, c

    def gradient(self, x: Vector) -> Vector:
        if self.differences is not None and self.differences.objective is not None:
            return self.differences.gradient(x, self._values_at(x)[0])
        self.visit(x)
        if (early := self._early_gradient) is not None:
            self._early_gradient = None
            return early
        self.counts.gradient += 1
        self._derived.add("gradient")
        return self.problem.gradient(x)

    def jacobian(self, x: Vector) -> Matrix:
        problem = self.problem
        if "constraints" not in problem.provided:
            if "jacobian" not in self._patterns:
                self._patterns["jacobian"] = SparseMatrix.zero(0, problem.n)
            return self._patterns["jacobian"]
        if self.differences is None or self.differences.constraints is None:
            return self._matrix("jacobian", x, lambda: problem.jacobian(x))
        c = self._values_at(x)[1]
        if problem.rows_with_jacobian is None:
            return self.differences.jacobian(x, c)
        given = self._matrix("jacobian", x, lambda: problem.given_jacobian(x))
        found = self.differences.jacobian(x, np.where(problem.rows_with_jacobian, 0.0, c))
        if isinstance(given, Operator):
            return Operator(
                lambda v: given.dot(v) + found.dot(v),
                lambda w: given.tdot(w) + found.tdot(w),
                given.shape,
            )
        return self.stored("sum", given.to_scipy() + found.to_scipy())

    def lift_limit(self) -> None:
        """Let the check of the answer make the calls that it needs."""
        self._most_calls = math.inf

    def doubt_independence(self) -> None:
        """Test once more, at the next difference, whether the constraints need the objective."""
        if self._stateful is False and "objective" in self.problem.provided:
            self._stateful = self.problem.stateful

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
        if known is not None and matrix.format == "csr" and known.has_pattern(matrix):
            return known.with_data(np.array(matrix.data, dtype=float))
        new = SparseMatrix.from_scipy(matrix)
        if known is not None and known.has_pattern(new):
            return known.with_data(new.data)
        self._patterns[name] = new.with_data(np.zeros(0))
        return new

    def _values_at(self, x: Vector) -> tuple[float, Vector]:
        if self._values is None or self._values[0] is not x:
            return self.values(x)
        return self._values[1:]

    def _differenced_rows(self, x: Vector) -> Vector:
        """The constraints that have no Jacobian, after the objective only if they need it."""
        if self._stateful is None:
            self._stateful = self._needs_objective(x)
        if self._stateful:
            self._objective(x)
        return self._rows_alone(x)

    def _rows_alone(self, x: Vector) -> Vector:
        self.space.poll()
        self._visited = None
        self.counts.constraints += 1
        return self.problem.differenced_constraints(x)

    def _needs_objective(self, x: Vector) -> bool:
        """Whether the constraints at a point near x differ if the objective is not called first."""
        problem = self.problem
        sizes = STATE_TEST * np.maximum(np.abs(x), typical_sizes(x, problem.lower, problem.upper))
        moved = (
            x + inward(x, problem.lower, problem.upper, sizes) * self.space.random(len(x), 0) ** 2
        )
        try:
            alone = self._rows_alone(moved)
        except Exception:  # a fault of any other kind recurs below
            alone = None
        self._objective(moved)
        return alone is None or not np.array_equal(alone, self._rows_alone(moved))

    def _objective(self, x: Vector) -> float:
        self.space.poll()
        if self.counts.objective >= self._most_calls:
            raise OutOfCalls
        self._visited = None
        self.counts.objective += 1
        return self.problem.objective(x)

    def _prepare(self, name: str, x: Vector) -> None:
        """Make the calls that come before that matrix's, since it may use what they computed."""
        self.visit(x)
        problem = self.problem
        missing = set() if problem.stateful is False else problem.provided - self._derived
        if "gradient" in missing:
            self._early_gradient = self.gradient(x)
        if "jacobian" in missing and name == "hessian":
            self._matrix("jacobian", x, lambda: problem.given_jacobian(x))

    def _matrix(self, name: str, x: Vector, call: Callable[[], Any]) -> Matrix:
        counts, ticket = vars(self.counts), object()

        def fetch() -> Any:
            self._prepare(name, x)
            counts[name] += 1
            self._derived.add(name)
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
