"""The user's functions in a solve's own units of the variables, with H given or approximated."""

import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.linalg.probing.dense import entries_of
from largepen.linalg.space import local_dot
from largepen.problem.approximation import SMALL_SIZE, HessianApproximation, Slopes
from largepen.problem.evaluator import Evaluator
from largepen.problem.metric import Metric

SMALL_ENTRIES = 100_000  # the most in the Jacobian of a problem that counts as small
FEW_ROWS = 3  # so few rows of J cost less to read than two steps of CG spend on it


class Derivatives:
    """Values and matrices as functions of x, where the user's variables are ``units * x``.

    The objective and the rows are still in the user's units.

    Parameters
    ----------
    hessian_kind : str
        The option `hessian_approximation`.
    probes : bool
        Whether the entries of an operator may be read from its products.
    units : ndarray, optional
        Powers of two, which round nothing.

    Attributes
    ----------
    approximation : HessianApproximation or None
        None if the Hessian is the problem's own.
    operators : set of str
        Which of "jacobian" and "hessian" the user has returned as operators.
    latest_hessian : tuple or None
        The last one that a model stored: its x, the matrix, and the factor that it has on f.
    small : bool
        Whether dense matrices are cheap.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        hessian_kind: str,
        probes: bool = True,
        units: Vector | None = None,
    ) -> None:
        self.evaluator, self.problem, self.space = evaluator, evaluator.problem, evaluator.space
        self.probes, self.units, problem = probes, units, self.problem
        self.lower, self.upper = self.from_user(problem.lower), self.from_user(problem.upper)
        self.small = (
            not self.space.distributed
            and problem.n <= SMALL_SIZE
            and problem.n * problem.m <= SMALL_ENTRIES
        )
        self.operators: set[str] = set()
        self._hessian_is_stored: bool | None = None
        self.latest_hessian: tuple[Vector, SparseMatrix, float] | None = None
        self._users_points: dict[int, Vector] = {}
        self._partitioned: Callable[[Vector, Vector], object] | None = None
        self.approximation: HessianApproximation | None = None
        if hessian_kind == "auto" and "hessian" in problem.provided:
            hessian_kind = "exact"
        if problem.partitioned and hessian_kind in ("auto", "sr1", "bfgs"):
            hessian_kind = hessian_kind.replace("auto", "sr1")
            self._partitioned = problem.hessian_approximation(hessian_kind)
        elif hessian_kind != "exact":
            self.approximation = HessianApproximation(self, hessian_kind)
        self.hessian_kind = hessian_kind

    @cached_property
    def metric(self) -> Metric | None:
        """The problem's inner product on x, in these units."""
        given = self.problem.metric
        return None if given is None else Metric(given, self.units, self.problem.n, self.space)

    def by_products(self) -> "Derivatives":
        """The same functions with true curvature, whose Hessian costs nothing until applied."""
        kind = "exact" if self.hessian_kind == "exact" else "differences"
        twin = Derivatives(self.evaluator, kind, probes=False, units=self.units)
        twin.small = False
        return twin

    def in_units(self, units: Vector | None, hessian_kind: str | None) -> "Derivatives":
        """The same functions in other units, with the Hessian as it is now unless one is named."""
        approximation, kind = self.approximation, self.hessian_kind
        if approximation is not None and approximation.kind == "differences":
            kind = "differences"
        return Derivatives(self.evaluator, hessian_kind or kind, self.probes, units)

    def from_user(self, x: Vector) -> Vector:
        return x if self.units is None else x / self.units

    def to_user(self, x: Vector) -> Vector:
        """The same array for as long as x lives, since the evaluator knows a point by that."""
        if self.units is None:
            return x
        if id(x) not in self._users_points:
            self._users_points[id(x)] = x * self.units
            weakref.finalize(x, self._users_points.pop, id(x))
        return self._users_points[id(x)]

    def values(self, x: Vector) -> tuple[float, Vector]:
        return self.evaluator.values(self.to_user(x))

    def gradient(self, x: Vector) -> Vector:
        gradient = self.evaluator.gradient(self.to_user(x))
        return gradient if self.units is None else gradient * self.units

    def jacobian(self, x: Vector, for_one_product: bool = False) -> Matrix:
        jacobian = self.evaluator.jacobian(self.to_user(x))
        if not for_one_product:
            jacobian = self._given("jacobian", jacobian)
        return jacobian if self.units is None else jacobian.scaled(columns=self.units)

    def hessian(self, x: Vector, y: Vector, slopes: Slopes | None = None) -> Matrix:
        """The Hessian at (x, y). Only an approximation needs the `slopes` there."""
        if self.approximation is not None:
            slopes = slopes or Slopes(self.gradient(x), self.jacobian(x, for_one_product=True))
            return self.approximation.at(x, y, slopes)
        hessian: Matrix
        if self._partitioned is None:
            hessian = self._given("hessian", self.evaluator.hessian(self.to_user(x), y))
        else:
            self.evaluator.visit(self.to_user(x))
            hessian = self.evaluator.stored("hessian", self._partitioned(self.to_user(x), y))
        return hessian if self.units is None else hessian.scaled(self.units, self.units)

    def has_stored_hessian(self, x: Vector) -> bool:
        """Whether `hessian` returns entries. May evaluate it once to find out."""
        if self.approximation is not None:
            return self.approximation.is_stored(x)
        if (self.small and self.probes) or self._partitioned is not None:
            return True
        if "hessian" in self.evaluator.patterns and not self.space.distributed:
            return True
        if self._hessian_is_stored is None:
            hessian = self.evaluator.hessian(self.to_user(x), np.zeros(self.problem.m))
            if isinstance(hessian, Operator):
                self.operators.add("hessian")
            self._hessian_is_stored = isinstance(hessian, SparseMatrix)
        return self._hessian_is_stored

    def _given(self, name: str, matrix: Matrix) -> Matrix:
        """An operator is read outright if that takes few products."""
        if isinstance(matrix, SparseMatrix):
            return matrix
        self.operators.add(name)
        m = matrix.shape[0]
        if not self.probes or self.space.distributed or not (self.small or m <= FEW_ROWS):
            return matrix
        dense = entries_of(matrix)
        if self.small:
            return self.evaluator.stored(
                name, (dense + dense.T) / 2 if name == "hessian" else dense
            )
        return Operator(
            lambda v: np.array([local_dot(row, v) for row in dense]),
            lambda w: np.einsum("k,kj->j", w, dense),
            matrix.shape,
        )
