"""GMRES on the whole augmented system, stopped on the error in the energy norm."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import Abilities, NotConvex, SolverUnfit, Work
from largepen.linalg.matrices import Matrix
from largepen.linalg.multigrid.gmres import gmres
from largepen.linalg.multigrid.preconditioner import BlockPreconditioner
from largepen.linalg.space import Space
from largepen.linalg.threads import kernel

PATIENCE = 40  # steps that a well-suited preconditioner never needs
LONGEST_RESTART = 120
BASIS_ENTRIES = 2**26  # half a gigabyte, though a basis may always have PATIENCE vectors
FINEST_TOLERANCE = 1e-10  # round-off in a fine grid's Laplacian allows no more


@kernel
def _multiply_add(diagonal: Vector, sign: float, v: Vector, other: Vector) -> None:
    """In place, so that a product with the whole system needs no second long vector."""
    for i in range(len(v)):
        v[i] = sign * diagonal[i] * v[i] + other[i]


class Effort(NamedTuple):
    """The steps that a solve may take, and the error that is then preferred to `SolverUnfit`."""

    steps: float
    usable_error: float


class MultigridSolver:
    """An `AugmentedSolver` for PDE constraints.

    It cannot count eigenvalues. It raises `NotConvex` when the step, or a direction that GMRES
    finds on the way, has negative curvature.

    Parameters
    ----------
    effort : callable
        Asked only once a solve has taken `PATIENCE` steps, as the answer may be costly.
    entries : callable, optional
        Maps H and J to the matrices that the preconditioner is to see in their place.
    """

    name = "multigrid"
    abilities = Abilities()

    def __init__(
        self,
        space: Space,
        work: Work,
        preconditioner: BlockPreconditioner,
        effort: Callable[[], Effort],
        entries: Callable[[Matrix, Matrix], tuple[Matrix, Matrix]] = lambda h, j: (h, j),
    ) -> None:
        self._space, self._work, self._entries = space, work, entries
        self._preconditioner, self._effort = preconditioner, effort
        self._miss: float | None = None  # the preconditioner's relative error, in the last solve
        self._systems = 0

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        self._previous: Vector | None = None
        self._scale = np.zeros(0)
        self._systems += 1
        if self._systems <= 2:  # the system at x0, where y is zero, says little about the next
            self._miss = None
        self._hessian, self._jacobian, self._n = hessian, jacobian, len(d)
        self._absent = np.flatnonzero(np.append(np.isinf(d), np.isinf(e)))
        self._d, self._e = (
            np.where(np.isinf(v), 0.0, v) if len(self._absent) else v for v in (d, e)
        )
        # GMRES works on the solution times these, so that its plain norm is the energy norm.
        self._scale = np.sqrt(self._preconditioner.update(*self._entries(hessian, jacobian), d, e))

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        if self._space.max_norm(rx, ry) == 0:
            self._previous = None
            return np.zeros_like(rx), np.zeros_like(ry)
        self._previous = self._iterate(rx, ry, max(tolerance, FINEST_TOLERANCE))
        self._previous /= self._scale
        dx, dy = np.split(self._previous, [self._n])
        # The part of the step that restores feasibility may bend the wrong way harmlessly.
        if self._curvature(dx, dy) + abs(self._space.dot(ry, dy)) < 0:
            raise NotConvex("the step has negative curvature")
        return dx, dy

    def _iterate(self, rx: Vector, ry: Vector, tolerance: float) -> Vector:
        """The scaled solution. It starts from the last one, which is close after a predictor."""
        warm = self._previous is not None
        x = np.zeros_like(self._scale) if self._previous is None else self._previous * self._scale
        self._previous = None
        longest, taken = PATIENCE, 0
        while True:
            residual = self._multiply(x) if warm else np.zeros_like(x)
            for given, part in zip((rx, ry), np.split(residual, [self._n]), strict=True):
                np.subtract(given, part, out=part)
            residual = self._precondition(residual)
            miss, self._miss = self._miss, None
            if not warm and miss is not None and miss <= tolerance:  # as it may for a predictor
                return residual
            steps, error, suspect = gmres(
                self._space, self._product, residual, x, tolerance, longest
            )
            if (
                suspect is not None
                and self._curvature(*np.split(suspect / self._scale, [self._n])) < 0
            ):
                raise NotConvex("GMRES met negative curvature")
            if error <= tolerance:
                return x
            if not error < math.inf:
                raise SolverUnfit("the multigrid preconditioner gave NaN or infinity")
            warm, taken, effort = True, taken + steps + 1, self._effort()
            if taken >= effort.steps:
                if error <= effort.usable_error:
                    return x
                raise SolverUnfit(f"multigrid had not converged after {taken} steps")
            room = BASIS_ENTRIES // int(self._space.max(len(x)))
            longest = math.ceil(min(max(room, PATIENCE), LONGEST_RESTART, effort.steps - taken))

    def _curvature(self, dx: Vector, dy: Vector) -> float:
        """``dx.(H + D) dx + dy.E dy``."""
        bending = self._hessian.dot(dx)
        bending += self._d * dx
        along_x, along_y = self._space.dots((dx, bending), (dy, self._e * dy))
        return along_x + along_y

    def _product(self, scaled: Vector) -> Vector:
        product = self._precondition(self._multiply(scaled))
        if self._miss is None:  # the first product of GMRES, whose vector has length 1
            square, along = self._space.dots((product, product), (product, scaled))
            self._miss = math.sqrt(max(square - 2 * along + 1, 0.0))
        return product

    def _multiply(self, scaled: Vector) -> Vector:
        v = scaled / self._scale
        dx, dy = v[: self._n], v[self._n :]
        pull, (stretch, push) = self._hessian.dot(dx), self._jacobian.dot_and_tdot(dx, dy)
        _multiply_add(self._d, 1.0, dx, pull)
        dx += push
        _multiply_add(self._e, -1.0, dy, stretch)
        return v

    def _precondition(self, r: Vector) -> Vector:
        """Apply the preconditioner and the scaling, in place."""
        self._work.cg_iterations += 1
        r[self._absent] = 0.0
        self._preconditioner.apply(r[: self._n], r[self._n :])
        r[self._absent] = 0.0
        r *= self._scale
        return r
