"""What CG asks of a preconditioner."""

from abc import ABC, abstractmethod

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.matrices import Matrix
from largepen.linalg.space import Space
from largepen.linalg.threads import reducing_kernel, split_range


@reducing_kernel
def _subtract(start: int, stop: int, alpha: float, q: Vector, free: Mask, residual: Vector) -> None:
    for j in range(np.uint64(start), np.uint64(stop)):
        moved = residual[j] - alpha * q[j]
        residual[j] = moved if free[j] else 0.0


class Preconditioner(ABC):
    """A positive definite approximation M of successive condensed matrices."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.steps = 0  # of the latest run of CG

    def is_exact(self, hessian: Matrix, jacobian: Matrix) -> bool:
        """Whether M is the condensed matrix itself, so that `update` may raise `NotConvex`."""
        return False

    @abstractmethod
    def update(self, matrix: CondensedMatrix) -> None:
        """Approximate a new matrix."""

    @abstractmethod
    def apply(self, residual: Vector, spare: Vector) -> tuple[Vector, float, float]:
        """``z = M^-1 r``, ``r.z`` and ``r.r``, in one reduction. z may be written into `spare`.

        r is zero where the matrix is not free, and so is z.
        """

    def reduce_and_apply(
        self, residual: Vector, alpha: float, q: Vector, free: Mask
    ) -> tuple[Vector, float, float]:
        """``r -= alpha q`` where free, and then `apply`, with q to spare."""
        split_range(_subtract, len(q), len(q), alpha, q, free, residual)
        return self.apply(residual, q)

    def observe(self, step: int, x: Vector, residual: Vector) -> None:
        """See CG's iterate before each step, counted from 0."""
        self.steps = step + 1

    def finish(self) -> None:  # noqa: B027
        """Learn that a run of CG has ended."""

    def _with_norms(self, residual: Vector, z: Vector) -> tuple[Vector, float, float]:
        rz, rr = self.space.dots((residual, z), (residual, residual))
        return z, rz, rr
