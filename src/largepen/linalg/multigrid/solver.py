"""GMRES on the whole augmented system, stopped on the error in the energy norm."""

import math
from collections.abc import Callable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import NotConvex, SolverUnfit, Work
from largepen.linalg.matrices import Matrix
from largepen.linalg.multigrid.gmres import gmres
from largepen.linalg.multigrid.preconditioner import BlockPreconditioner
from largepen.linalg.space import Space

PATIENCE = 40  # steps that a working preconditioner never needs
SHORTEST_RESTART, LONGEST_RESTART = 20, 120
BASIS_ENTRIES = 2**26  # half a gigabyte
FINEST_TOLERANCE = 1e-10  # round-off in a fine grid's Laplacian allows no more
USABLE_ERROR = 0.1  # a Newton method still converges with steps this poor
STAGNATION = 0.9


class MultigridSolver:
    """An `AugmentedSolver` for PDE constraints.

    It cannot count eigenvalues, so it raises `NotConvex` only when a step has negative curvature.

    Parameters
    ----------
    step_limit : callable
        Asked once a solve has taken `PATIENCE` steps. It returns the number of steps at which to
        stop, and whether to raise `SolverUnfit` then even if the step is usable.
    """

    name = "multigrid"

    def __init__(
        self,
        space: Space,
        work: Work,
        preconditioner: BlockPreconditioner,
        step_limit: Callable[[], tuple[int, bool]],
    ) -> None:
        self._space, self._work = space, work
        self._preconditioner, self._step_limit = preconditioner, step_limit

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        self._previous: Vector | None = None
        self._hessian, self._jacobian, self._n = hessian, jacobian, len(d)
        self._diagonal = np.concatenate((d, -e))
        self._absent = np.flatnonzero(np.isinf(self._diagonal))
        self._diagonal[self._absent] = 0.0
        self._preconditioner.update(hessian, jacobian, d, e)
        # GMRES works on the solution times these, so that its plain norm is the energy norm.
        self._scale = np.sqrt(self._preconditioner.weights)
        room = BASIS_ENTRIES // int(self._space.max(len(self._scale)))
        self._restart = min(max(room, SHORTEST_RESTART), LONGEST_RESTART)

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        rhs = np.concatenate((rx, ry))
        if self._space.max_norm(rhs) == 0:
            return np.zeros_like(rx), np.zeros_like(ry)
        self._previous = self._iterate(rhs, max(tolerance, FINEST_TOLERANCE))
        solution = self._previous / self._scale
        dx, dy = solution[: self._n], solution[self._n :]
        bending = self._hessian.dot(dx) + self._diagonal[: self._n] * dx
        # The part of the step that restores feasibility may bend the wrong way harmlessly.
        curvature, restoring, penalty = self._space.dots(
            (dx, bending), (ry, dy), (self._diagonal[self._n :] * dy, dy)
        )
        if curvature - penalty + abs(restoring) < 0:
            raise NotConvex
        return dx, dy

    def _iterate(self, rhs: Vector, tolerance: float) -> Vector:
        """The scaled solution, starting from the last one, as right-hand sides come in kin."""
        cold = self._previous is None
        x = np.zeros_like(rhs) if self._previous is None else self._previous
        self._previous = None
        limit, replaceable, taken, error = PATIENCE, None, 0, math.inf
        while True:
            residual = self._precondition(rhs.copy() if cold else rhs - self._multiply(x))
            longest = self._restart if replaceable is not None else min(self._restart, PATIENCE)
            before = error
            steps, error = gmres(self._space, self._product, residual, x, tolerance, longest)
            if error <= tolerance:
                return x
            cold, taken = False, taken + steps + 1
            if replaceable is None and taken >= PATIENCE:
                limit, replaceable = self._step_limit()
            if taken >= limit or not error < STAGNATION * before:
                if error <= USABLE_ERROR and not replaceable:
                    return x
                if taken >= limit or not error < math.inf:
                    raise SolverUnfit(f"multigrid had not converged after {taken} steps")

    def _product(self, scaled: Vector) -> Vector:
        return self._precondition(self._multiply(scaled))

    def _multiply(self, scaled: Vector) -> Vector:
        v, n = scaled / self._scale, self._n
        out = self._diagonal * v
        out[:n] += self._hessian.dot(v[:n])
        out[:n] += self._jacobian.tdot(v[n:])
        out[n:] += self._jacobian.dot(v[:n])
        return out

    def _precondition(self, r: Vector) -> Vector:
        """Overwrites r."""
        self._work.cg_iterations += 1
        r[self._absent] = 0.0
        out, n = np.empty_like(r), self._n
        self._preconditioner.apply(r[:n], r[n:], out[:n], out[n:])
        out[self._absent] = 0.0
        out *= self._scale
        return out
