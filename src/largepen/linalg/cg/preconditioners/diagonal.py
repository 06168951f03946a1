"""Diagonal preconditioners. The diagonal of an operator is estimated from a few products."""

import math
from collections.abc import Callable

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.cg.preconditioners.base import Preconditioner
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.space import Space, local_dot
from largepen.linalg.threads import reducing_kernel, split_range

PROBES = 6
STEPS_PER_PROBING = 50  # CG steps after which an estimate is worth renewing
NOISE_FACTOR = 2.5  # an estimate this near the typical size is taken to equal it
FLOOR = 1e-10  # of an entry, relative to the mean


@reducing_kernel
def _reduce_and_scale(
    start: int, stop: int, inverse: Vector, r: Vector, alpha: float, q: Vector
) -> tuple[float, float]:
    """``r -= alpha q`` where `inverse` is not zero, then ``q = inverse r``. Return r.q and r.r."""
    rz = rr = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        scale, moved = inverse[j], r[j] - alpha * q[j]
        moved = moved if scale > 0 else 0.0
        r[j], q[j] = moved, scale * moved
        rz += scale * moved * moved
        rr += moved * moved
    return rz, rr


def stored_diagonal(matrix: SparseMatrix) -> Vector:
    on_diagonal = matrix.rows == matrix.indices
    diagonal = np.zeros(matrix.shape[0])
    diagonal[matrix.indices[on_diagonal]] = matrix.data[on_diagonal]
    return diagonal


def gram_diagonal(jacobian: SparseMatrix, weights: Vector) -> Vector:
    """The diagonal of ``J^T W J``."""
    return jacobian.with_data(jacobian.data**2).tdot(weights)


def positive(diagonal: Vector, space: Space) -> Vector:
    """Magnitudes, kept away from zero. An entry that says nothing becomes the typical one."""
    size = np.abs(diagonal)
    typical = geometric_mean(size, space)
    return np.where(size > 0, np.maximum(size, FLOOR * typical), typical)


class OperatorDiagonal:
    """A positive stand-in for the diagonal of whichever of H and ``J^T W J`` are operators.

    For random signs s, the mean of ``(H s)^2`` holds the squared row norms of H, and that of
    ``(J^T sqrt(W) s)^2`` is the diagonal of ``J^T W J``.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._estimate: Vector | None = None
        self._weight = 0.0  # the largest of W, when the estimate was made
        self._steps = 0  # of CG since then

    def of(self, matrix: CondensedMatrix, steps: int) -> Vector:
        """The estimate, renewed if CG has taken enough `steps` to pay for that, or W has moved."""
        space, hessian, jacobian = self._space, matrix.hessian, matrix.jacobian
        probe_rows = not isinstance(jacobian, SparseMatrix)
        weight = space.max_norm(matrix.weights) if probe_rows else 0.0
        self._steps += steps
        fresh = self._steps < STEPS_PER_PROBING and self._weight / 2 <= weight <= 2 * self._weight
        if self._estimate is not None and fresh:
            return self._estimate
        m, n = jacobian.shape
        total = np.zeros(n)
        if not isinstance(hessian, SparseMatrix):
            total += np.sqrt(self._mean_square(hessian.dot, n, 1.0))
        if weight > 0:
            total += self._mean_square(jacobian.tdot, m, np.sqrt(matrix.weights))
        self._estimate, self._weight, self._steps = self._denoised(total), weight, 0
        return self._estimate

    def _mean_square(
        self, product: Callable[[Vector], Vector], size: int, scale: Vector | float
    ) -> Vector:
        probes = (scale * np.sign(self._space.random(size, seed)) for seed in range(PROBES))
        return sum((product(probe) ** 2 for probe in probes), np.zeros(1)) / PROBES

    def _denoised(self, estimate: Vector) -> Vector:
        """Sampling noise would spoil a matrix that is evenly scaled already."""
        typical = geometric_mean(estimate, self._space)
        return np.minimum(np.maximum(estimate / NOISE_FACTOR, typical), estimate * NOISE_FACTOR)


class Identity(Preconditioner):
    """No preconditioning."""

    def update(self, matrix: CondensedMatrix) -> None:
        """There is nothing to build."""

    def apply(self, residual: Vector, spare: Vector) -> tuple[Vector, float, float]:
        spare[:] = residual
        rr = self.space.sum(local_dot(residual, residual))
        return spare, rr, rr


class Diagonal(Preconditioner):
    """Jacobi's preconditioner."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._operators = OperatorDiagonal(space)
        self._inverse: Vector

    def update(self, matrix: CondensedMatrix) -> None:
        hessian = matrix.hessian
        total = matrix.diagonal.copy()
        if isinstance(hessian, SparseMatrix):
            total += np.abs(stored_diagonal(hessian))
        if isinstance(matrix.jacobian, SparseMatrix):
            total += gram_diagonal(matrix.jacobian, matrix.weights)
        total += self._operators.of(matrix, self.steps)
        self._inverse = matrix.free / positive(total, self.space)

    def apply(self, residual: Vector, spare: Vector) -> tuple[Vector, float, float]:
        spare[:] = 0.0
        return self.reduce_and_apply(residual, 0.0, spare, self._inverse > 0)

    def reduce_and_apply(
        self, residual: Vector, alpha: float, q: Vector, free: Mask
    ) -> tuple[Vector, float, float]:
        shares = split_range(_reduce_and_scale, len(q), len(q), self._inverse, residual, alpha, q)
        return self._finish(residual, q, [sum(share) for share in zip(*shares, strict=True)])

    def _finish(
        self, residual: Vector, z: Vector, shares: list[float]
    ) -> tuple[Vector, float, float]:
        """Given ``z = D^-1 r``, and this rank's shares of ``r.z`` and ``r.r``."""
        rz, rr = self.space.sums(*shares)
        return z, rz, rr


def geometric_mean(sizes: Vector, space: Space) -> float:
    """Of the entries that are positive and finite; 1 if there are none."""
    known = sizes[(sizes > 0) & (sizes < math.inf)]
    total, count = space.sums(float(np.log(known).sum()), float(len(known)))
    return math.exp(total / count) if count else 1.0
