"""Invert the state and adjoint block by the user's own solves with the state operator."""

from collections.abc import Callable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix
from largepen.linalg.multigrid.blocks import diagonal_of
from largepen.linalg.space import Space

Solve = Callable[[Vector], Vector]

LEAST_OBSERVED = 0.1  # of the typical G: keeps T bounded where the state is not observed


class MatchedSolves:
    """A `StateAdjointInverse` by one solve with ``S = K + T G`` and one with its transpose.

    With ``T = sqrt(F / G)`` it inverts ``[G K^T; K -F - K T - T K^T]``, whose Schur complement
    ``S G^-1 S^T`` matches both terms of the true ``K G^-1 K^T + F`` (Pearson and Wathen). For
    constant G and F the preconditioned eigenvalues lie between 1/2 and 1. If the user cannot shift
    K then T is zero, and the work is still independent of the mesh but grows with F.

    Parameters
    ----------
    solves : callable
        Maps a shift, in the user's units, to the two solves.
    shifts : bool
        Whether `solves` heeds the shift.
    row_scale : ndarray
        The factors by which the user's equations have been multiplied.
    """

    sizes = 1.0

    def __init__(
        self,
        space: Space,
        solves: Callable[[Vector], tuple[Solve, Solve]],
        shifts: bool,
        row_scale: Vector,
    ) -> None:
        self._space, self._solves, self._shifts, self._row_scale = space, solves, shifts, row_scale

    def row_weights(self, operator: Matrix) -> Vector:
        self._signs = np.where(diagonal_of(operator, self._space) < 0, -1.0, 1.0)
        return self._signs / self._row_scale

    def update(self, operator: Matrix, g: Vector, f: Vector, typical_g: float) -> None:
        self._g = g
        self._t = self._shifts * np.sqrt(f / np.maximum(g, LEAST_OBSERVED * typical_g))
        self._solve, self._solve_transposed = self._solves(self._signs * self._t * g)

    def solve(self, r: Vector, s: Vector) -> tuple[Vector, Vector]:
        w = self._solve(self._signs * (s + self._t * r))
        p = self._signs * self._solve_transposed(r - self._g * w)
        return w + self._t * p, p
