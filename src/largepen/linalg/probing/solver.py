"""Solve the true augmented system by a Krylov method, preconditioned by the inverse of its model.

The method is GCR (Eisenstat, Elman and Schultz), which is GMRES with the directions kept. It runs
on the true operators, so a wrong model costs steps and never accuracy.
"""

import math

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import Abilities, NotConvex, SolverUnfit, Work
from largepen.linalg.matrices import Matrix, Operator
from largepen.linalg.probing.budget import most_vectors
from largepen.linalg.probing.inverse import TOLERANCE
from largepen.linalg.probing.structure import Kind, Structure
from largepen.linalg.space import Space

MOST_STEPS = 60
FEWEST_STEPS = 4  # that the memory budget must allow
USABLE_ERROR = 0.1  # Newton's method still converges with steps this poor


class ModelSolver:
    """An `AugmentedSolver` for a structure whose J is exact and whose H is close."""

    name = "cg"

    def __init__(self, space: Space, work: Work, structure: Structure) -> None:
        self._space, self._work, self._structure, self._inverse = (
            space,
            work,
            structure,
            structure.inverse,
        )
        self.abilities = Abilities(exact=True, knows_inertia=structure.sparse)

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        structure = self._structure
        h, j = structure.hessian_model(hessian), structure.jacobian_model(jacobian, e, math.inf)
        if isinstance(h, Operator) or isinstance(j, Operator):
            raise SolverUnfit("a derivative that was a matrix has become an operator")
        self._work.complete_factors |= structure.sparse
        self._inverse.prepare(h, j, d, e)
        if structure.jacobian_kind is Kind.WHOLE and structure.verified:
            hessian, jacobian = structure.entries(hessian, jacobian)  # which spares their products
        self._hessian, self._jacobian, self._n = hessian, jacobian, len(d)
        diagonal = np.concatenate((d, -e))
        self._weights = 1 / np.sqrt(1 + np.abs(diagonal))  # offsets a barrier's huge diagonal
        self._absent = np.flatnonzero(~(self._weights > 0))
        self._diagonal, self._divisors = diagonal, self._weights.copy()
        self._diagonal[self._absent], self._divisors[self._absent] = 0.0, 1.0

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        residual = np.concatenate((rx, ry))
        residual[self._absent] = 0.0
        residual *= self._weights
        size = self._space.norm(residual)
        if not size < math.inf:
            raise NotConvex("the right-hand side is not finite")
        if self._structure.verified:
            solution = self._refine(residual, size, tolerance)
            return solution[: self._n], solution[self._n :]
        solution, left = self._gcr(residual, size, tolerance * size)
        if not left <= max(tolerance, USABLE_ERROR) * size:
            raise SolverUnfit("the model of the operators no longer fits them")
        dx, dy = solution[: self._n], solution[self._n :]
        # This is dx.(H + D) dx + dy.E dy, and the model cannot vouch for its sign.
        along_x, along_y = self._space.dots(
            (dx, np.where(dx != 0, rx, 0.0)), (dy, np.where(dy != 0, ry, 0.0))
        )
        if along_x - along_y + abs(along_y) < 0:
            raise NotConvex("the step has negative curvature")
        return dx, dy

    def _refine(self, residual: Vector, size: float, tolerance: float) -> Vector:
        """Richardson's iteration, for an exact model. It ends where rounding has the last word."""
        solution, previous, goal = np.zeros(len(residual)), math.inf, tolerance * size
        while size > goal:
            direction, image = self._step(residual, tolerance)
            residual -= image
            size = self._space.norm(residual)
            if not size <= previous / 2:
                break
            solution += direction
            previous = size
        return solution

    def _gcr(self, residual: Vector, size: float, goal: float) -> tuple[Vector, float]:
        """The solution, and the size of the residual that it leaves."""
        space, solution = self._space, np.zeros(len(residual))
        limit = min(MOST_STEPS, max(most_vectors(2 * space.size(residual)), FEWEST_STEPS))
        found: list[tuple[Vector, Vector]] = []
        while size > goal and len(found) < limit:
            direction, image = self._step(residual)
            for old, old_image in found:
                overlap = space.dot(image, old_image)
                direction -= overlap * old
                image -= overlap * old_image
            length = space.norm(image)
            if not 0 < length < math.inf:
                break
            direction /= length
            image /= length
            along = space.dot(image, residual)
            solution += along * direction
            residual -= along * image
            found.append((direction, image))
            size = space.norm(residual)
        self._structure.charge(len(found))
        return solution, size

    def _step(self, residual: Vector, tolerance: float = TOLERANCE) -> tuple[Vector, Vector]:
        """The model's answer to a weighted residual, and its weighted product."""
        self._space.poll()
        self._work.cg_iterations += 1
        rx, ry = np.split(residual / self._divisors, [self._n])
        direction = np.concatenate(self._inverse.solve(rx, ry, tolerance))
        return direction, self._weighted_product(direction)

    def _weighted_product(self, v: Vector) -> Vector:
        n, out = self._n, self._diagonal * v
        out[:n] += self._hessian.dot(v[:n])
        out[:n] += self._jacobian.tdot(v[n:])
        out[n:] += self._jacobian.dot(v[:n])
        out *= self._weights
        return out
