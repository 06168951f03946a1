"""The Jacobian and Hessian that a solve uses: the user's own, or an approximation."""

from collections.abc import Callable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.linalg.space import local_dot
from largepen.problem import differences
from largepen.problem.evaluator import Evaluator
from largepen.problem.quasi_newton import LimitedMemory

SMALL_SIZE = 100  # up to this many variables, an operator is turned into a matrix
SMALL_ENTRIES = 100_000  # unless that matrix would be larger than this
FEW_ROWS = 3  # so few rows of J cost less to read than two steps of CG spend on it
MEMORY = 8  # pairs kept by a quasi-Newton approximation
SMALL_MEMORY = 25  # and on a small problem


class Derivatives:
    """Matrices in the user's units, for one solve.

    Attributes
    ----------
    hessian_kind : str
        "exact", "differences", "sr1" or "bfgs".
    operators : set of str
        Which of "jacobian" and "hessian" the user has returned as operators.
    """

    def __init__(self, evaluator: Evaluator, hessian_kind: str, probes: bool = True) -> None:
        self.probes = probes
        self.evaluator, self.problem = evaluator, evaluator.problem
        problem, space = self.problem, evaluator.space
        self.small = (
            not space.distributed
            and problem.n <= SMALL_SIZE
            and problem.n * problem.m <= SMALL_ENTRIES
        )
        self.operators: set[str] = set()
        self.hessian_kind = self._default_kind() if hessian_kind == "auto" else hessian_kind
        self._partitioned: Callable[[Vector, Vector], object] | None = None
        if problem.partitioned and self.hessian_kind in ("sr1", "bfgs"):
            self._partitioned = problem.hessian_approximation(self.hessian_kind)
        self._memory = LimitedMemory(
            self.hessian_kind, SMALL_MEMORY if self.small else MEMORY, space
        )
        self.updated_hessian: Operator | None = None
        self._previous: tuple[Vector, Callable[[Vector], Vector]] | None = None

    def jacobian(self, x: Vector) -> Matrix:
        jacobian = self._given("jacobian", self.evaluator.jacobian(x))
        few = jacobian.shape[0] <= FEW_ROWS and self.probes and not self.evaluator.space.distributed
        return _by_rows(jacobian) if few and isinstance(jacobian, Operator) else jacobian

    def hessian(
        self, x: Vector, y: Vector, lagrangian_gradient: Callable[[Vector], Vector]
    ) -> Matrix:
        """The Hessian at (x, y). `lagrangian_gradient` maps any y to ``g + J^T y`` at x."""
        if self.hessian_kind == "exact":
            return self._given("hessian", self.evaluator.hessian(x, y))
        if self._partitioned is not None:
            self.evaluator.visit(x)
            return self.evaluator.stored("hessian", self._partitioned(x, y))
        if self.hessian_kind == "differences":
            product = self._differences(x, y)
        else:
            if self._previous is not None and self._previous[0] is not x:
                old_x, old_gradient = self._previous
                self._memory.update(x - old_x, lagrangian_gradient(y) - old_gradient(y))
            self._previous = x, lagrangian_gradient
            product = self._memory.dot
        return self._stored_if_small("hessian", Operator(product, product, (len(x), len(x))))

    def has_stored_hessian(self, x: Vector) -> bool:
        """Whether `hessian` returns entries. May evaluate it once to find out."""
        if (
            self.small and (self.probes or self.hessian_kind != "exact")
        ) or self._partitioned is not None:
            return True
        if self.hessian_kind != "exact":
            return False
        if "hessian" in self.evaluator.patterns and not self.evaluator.space.distributed:
            return True
        return isinstance(self.evaluator.hessian(x, np.zeros(self.problem.m)), SparseMatrix)

    def _default_kind(self) -> str:
        if "hessian" in self.problem.provided:
            return "exact"
        if self.problem.partitioned:
            return "sr1"
        # Differences of differences cost 2n values a product, so only tiny problems afford them.
        affordable = self.problem.has_first_derivatives or self.problem.n**2 <= SMALL_SIZE
        return "differences" if affordable else "bfgs"

    def _differences(self, x: Vector, y: Vector) -> Callable[[Vector], Vector]:
        evaluator, problem = self.evaluator, self.problem

        def lagrangian_gradient(at: Vector) -> Vector:
            return evaluator.gradient(at) + evaluator.jacobian(at).tdot(y)

        box, precision = problem.for_differences("hessian")
        return differences.directional(lagrangian_gradient, x, box, precision, evaluator.space)

    def _given(self, name: str, matrix: Matrix) -> Matrix:
        if isinstance(matrix, Operator):
            self.operators.add(name)
        return self._stored_if_small(name, matrix) if self.probes else matrix

    def _stored_if_small(self, name: str, matrix: Matrix) -> Matrix:
        if not (self.small and isinstance(matrix, Operator)):
            return matrix
        m, n = matrix.shape
        if 0 < m < n:
            dense = np.array([matrix.tdot(unit) for unit in np.eye(m)])
        else:
            dense = np.array([matrix.dot(unit) for unit in np.eye(n)]).T
        return self.evaluator.stored(name, (dense + dense.T) / 2 if name == "hessian" else dense)


def _by_rows(jacobian: Operator) -> Operator:
    """The same operator, whose products call the user's no more."""
    rows = np.array([jacobian.tdot(unit) for unit in np.eye(jacobian.shape[0])])
    return Operator(
        lambda v: np.array([local_dot(row, v) for row in rows]),
        lambda w: np.einsum("k,kj->j", w, rows),
        jacobian.shape,
    )
