"""The inner product on x, ``u.M v``, as the user gives it."""

from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.probing.sketch import FIRST_SIZE, random_signs
from largepen.linalg.space import Space
from largepen.problem.conversion import as_matrix, as_vector, is_operator, is_petsc, real_array

SINGLE_PRECISION = float(np.finfo(np.float32).eps)


def as_metric(value: Any, n: int, ranks: int) -> Any:
    """Positive weights, a CSR array that is not diagonal, or an operator."""
    if not (is_operator(value) or is_petsc(value) or scipy.sparse.issparse(value)):
        if callable(value):
            raise TypeError("metric must be weights, a matrix or a LinearOperator, not a function")
        value = real_array(value, "metric")
    if not is_petsc(value) and len(value.shape) < 2:
        weights = as_vector(value, "metric", n if value.shape else None)
        return _positive(np.broadcast_to(weights, n).copy(), "metric[{0}]")
    value = as_matrix(value, "metric", (n, n), ranks)
    if is_operator(value):
        return value
    matrix = scipy.sparse.csr_array(value, dtype=float, copy=True)
    _positive(matrix.diagonal(), "metric[{0}, {0}]")
    if not np.isfinite(matrix.data).all():
        raise ValueError("metric has an entry that is not finite")
    return matrix.diagonal() if ranks == 1 and matrix.count_nonzero() == n else matrix


def check_inner_product(metric: Any, n: int, space: Space) -> None:
    """Refuse a matrix or operator that two random vectors show to be no inner product."""
    u, v = space.random(n, 0), space.random(n, 1)
    mu, mv = _product(metric, u, space), _product(metric, v, space)
    umu, vmv, umv, vmu = space.dots((u, mu), (v, mv), (u, mv), (v, mu))
    if not (0 < umu < np.inf and 0 < vmv < np.inf):
        raise ValueError("metric must be positive definite, but v.M v is not positive for some v")
    if abs(umv - vmu) > SINGLE_PRECISION * (umu + vmv):
        raise ValueError("metric must be symmetric: give the whole matrix, not one triangle")


def _positive(entries: np.ndarray, name: str) -> np.ndarray:
    wrong = ~((entries > 0) & (entries < np.inf))
    if wrong.any():
        i = wrong.argmax()
        raise ValueError(f"{name.format(i)} is {entries[i]:g}, but must be positive and finite")
    return entries


class Metric:
    """M for the variables of a solve, where the user's are ``units * x``.

    Attributes
    ----------
    diagonal : ndarray
        Of an operator, an estimate of its rows' norms instead.
    """

    def __init__(self, given: Any, units: Vector | None, n: int, space: Space) -> None:
        self._given, self._space = given, space
        self._units = 1.0 if units is None else units
        self.is_diagonal = not space.any(not isinstance(given, np.ndarray))
        self._is_operator = space.any(is_operator(given))
        self._factors: DirectSolver | None = None
        if self._is_operator:
            products = (
                _product(given, random_signs(space, 1, n, k)[0], space) for k in range(FIRST_SIZE)
            )
            diagonal = np.sqrt(sum(map(np.square, products)) / FIRST_SIZE)
        else:
            diagonal = given if isinstance(given, np.ndarray) else given.diagonal()
        self.diagonal = diagonal * self._units**2

    def dot(self, v: Vector) -> Vector:
        if self.is_diagonal:
            return self.diagonal * v
        return self._units * _product(self._given, self._units * v, self._space)

    def precondition(self, r: Vector) -> Vector:
        """``M^-1 r`` where that can be had, and otherwise r over the diagonal."""
        given, space = self._given, self._space
        if hasattr(given, "solve") and self._is_operator:
            solved = space.together(given.solve, r / self._units)
            return as_vector(solved, "metric.solve(b)", len(r)) / self._units
        if self.is_diagonal or self._is_operator or space.distributed:
            return r / self.diagonal
        if self._factors is None:
            self._factors, n = DirectSolver(Work()), len(r)
            system = SparseMatrix.from_scipy(given), SparseMatrix.zero(0, n)
            try:
                self._factors.prepare(*system, np.zeros(n), np.zeros(0))
            except NotConvex:
                raise ValueError("metric must be positive definite, but is not") from None
        return self._factors.solve(r / self._units, np.zeros(0), 0.0)[0] / self._units


def _product(metric: Any, v: Vector, space: Space) -> Vector:
    def apply() -> Vector:
        if isinstance(metric, np.ndarray):
            return metric * v
        image = metric.matvec(v.copy()) if is_operator(metric) else metric @ v
        return as_vector(image, "a product with the metric", len(v))

    return space.together(apply)
