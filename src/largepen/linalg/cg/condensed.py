"""Solve the augmented system by eliminating dy, and running CG on what is left."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import Abilities, NotConvex, Work
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.cg.iteration import Exit, Region, conjugate_gradients
from largepen.linalg.cg.preconditioners import Preconditioner, choose_preconditioner
from largepen.linalg.matrices import Matrix
from largepen.linalg.space import Space

MIN_TOLERANCE = 1e-13
STEPS_PER_VARIABLE = 5  # rounding delays CG well past its n steps
STEP_LIMITS = (50, 10_000)
REFINING_STEPS = 12  # with an exact preconditioner, CG only removes rounding errors


class MayTruncate(ABC):
    """A solver that may be CG, whose steps a trust region can cut short."""

    @abstractmethod
    def truncating(self, hessian: Matrix, jacobian: Matrix) -> "CondensedSolver | None":
        """The CG that is to find the next step within a region, or None if solves are exact."""


class CondensedSolver(MayTruncate):
    """An `AugmentedSolver` by preconditioned CG on ``H + D + J^T E^-1 J``.

    Parameters
    ----------
    space : Space
    work : Work
        Its count of CG iterations goes up.
    preconditioner : str, LinearOperator or callable
        As in `largepen.solve`, or a `Preconditioner`.
    interrupts : callable, optional
        See `conjugate_gradients`.
    """

    name = "cg"
    abilities = Abilities(condensed=True)

    def __init__(
        self,
        space: Space,
        work: Work,
        preconditioner: Any = "auto",
        interrupts: Callable[[int], bool] | None = None,
    ) -> None:
        self._interrupts = interrupts
        self._space, self._work, self._choice = space, work, preconditioner
        self._preconditioner: Preconditioner | None = None
        self._kinds: tuple[type, type] | None = None
        self._matrix: CondensedMatrix
        self._size = 0

    def is_exact(self, hessian: Matrix, jacobian: Matrix) -> bool:
        """Whether the preconditioner of such a system is its inverse, up to rounding.

        If so `prepare` detects every system that is not convex, and `solve` takes a step or two.
        """
        return self._preconditioner_for(hessian, jacobian).is_exact(hessian, jacobian)

    def truncating(self, hessian: Matrix, jacobian: Matrix) -> "CondensedSolver | None":
        return None if self.is_exact(hessian, jacobian) else self

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        """Build the preconditioner. Raises `NotConvex` if that shows negative curvature."""
        free = d < math.inf
        diagonal = np.where(free, d, 0.0)
        self._matrix = CondensedMatrix(hessian, jacobian, diagonal, 1 / e, free)
        self._preconditioner_for(hessian, jacobian).update(self._matrix)

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        """Return (dx, dy). Raises `NotConvex` if CG meets negative curvature."""
        dx, dy, exit_ = self.solve_within(None, rx, ry, tolerance)
        if exit_ is Exit.NEGATIVE_CURVATURE:
            raise NotConvex("CG met negative curvature")
        return dx, dy

    def solve_within(
        self, region: Region | None, rx: Vector, ry: Vector, tolerance: float
    ) -> tuple[Vector, Vector, Exit]:
        """Like `solve`, but dx stops at the boundary of the region."""
        matrix, space = self._matrix, self._space
        preconditioner = self._preconditioner_for(matrix.hessian, matrix.jacobian)
        rhs = matrix.jacobian.tdot(matrix.weights * ry)
        rhs += rx
        rhs *= matrix.free
        if preconditioner.is_exact(matrix.hessian, matrix.jacobian):
            limit = REFINING_STEPS
        else:
            limit = min(max(STEPS_PER_VARIABLE * self._size, STEP_LIMITS[0]), STEP_LIMITS[1])
        limit = int(min(limit, self._work.most_cg_iterations - self._work.cg_iterations))
        tolerance = max(tolerance * self._deflation(rx, ry, rhs), MIN_TOLERANCE)
        dx, exit_ = conjugate_gradients(
            matrix,
            preconditioner,
            rhs,
            tolerance,
            limit,
            space,
            self._work,
            region,
            self._interrupts,
        )
        preconditioner.finish()
        return dx, matrix.weights * (matrix.jacobian.dot(dx) - ry), exit_

    def _deflation(self, rx: Vector, ry: Vector, condensed: Vector) -> float:
        """A small E inflates the right-hand side, but the tolerance refers to (rx, ry)."""
        rx, ry = rx * self._matrix.free, ry * np.minimum(self._matrix.weights, 1.0)
        xx, yy, inflated = self._space.dots((rx, rx), (ry, ry), (condensed, condensed))
        return math.sqrt((xx + yy) / inflated) if xx + yy < inflated else 1.0

    def _preconditioner_for(self, hessian: Matrix, jacobian: Matrix) -> Preconditioner:
        kinds = type(hessian), type(jacobian)
        if self._preconditioner is None or kinds != self._kinds:
            self._kinds, self._size = kinds, int(self._space.sum(hessian.shape[0]))
            self._preconditioner = choose_preconditioner(
                self._choice, hessian, jacobian, self._space, self._work
            )
        return self._preconditioner
