"""The inner product on x, ``u.M v``, as the user gives it."""

from typing import Any

import numpy as np
import scipy.sparse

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
    if space.any(isinstance(metric, np.ndarray)):
        return
    product = metric.matvec if is_operator(metric) else metric.dot
    u, v = space.random(n, 0), space.random(n, 1)
    mu, mv = (
        space.together(lambda w: as_vector(product(w), "a product with the metric", n), w.copy())
        for w in (u, v)
    )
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
