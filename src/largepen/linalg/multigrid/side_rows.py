"""The constraints that are not the PDE: Dirichlet rows, pointwise limits and integrals."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.multigrid.blocks import Block, Part
from largepen.linalg.space import Space

STIFFEST = 1e9  # beside the typical curvature: more would lose the multiplier in round-off
NORM_PROBES = 4


class SideRows:
    """Eliminates those rows from the preconditioner, taking the curvature G to be diagonal.

    A row that holds one variable of the PDE, and perhaps others of its own, is eliminated exactly:
    it stiffens that variable. Any other row is left to the Krylov method, with its multiplier
    scaled by the diagonal of ``E + J G^-1 J^T``.
    """

    def __init__(self, space: Space, equations: Part, n: int) -> None:
        self._space, self._equations = space, equations
        self.rows = equations.complement()
        self._block = Block(self.rows, Part(np.arange(n), n))
        self._indices: object = None

    def update(self, jacobian: Matrix, g: Vector, e: Vector, typical_g: float) -> Vector:
        """Return the curvature that the rows add to each variable. G must be positive."""
        self._matrix = matrix = self._block.of(jacobian)
        e = e[self.rows.index]
        if isinstance(jacobian, SparseMatrix) and isinstance(matrix, SparseMatrix):
            in_pde = self._in_pde(jacobian)
            squares = matrix.with_data(matrix.data**2)
            pins = matrix.with_data(np.sign(squares.data)).dot(in_pde) <= 1
            self._own = (1 - in_pde) / g
            softness = np.where(pins, 1 / (STIFFEST * typical_g), 0.0) * squares.dot(in_pde)
            softness += np.where(pins, 0.0, squares.dot(in_pde / np.maximum(g, typical_g)))
            self.compliance = e + squares.dot(self._own) + softness
            self._stiffness, self._shared = pins / self.compliance, in_pde
            return in_pde * squares.tdot(self._stiffness)
        reach = np.maximum(g, typical_g) ** -0.5
        probes = (np.sign(self._space.random(len(g), seed)) for seed in range(NORM_PROBES))
        self.compliance = e + np.mean([matrix.dot(reach * v) ** 2 for v in probes], axis=0)
        return np.zeros_like(g)

    def eliminate(self, rx: Vector, ry: Vector) -> None:
        """Move the rows' right-hand sides into rx."""
        if isinstance(self._matrix, SparseMatrix):
            stretch = ry[self.rows.index] - self._matrix.dot(self._own * rx)
            rx += self._shared * self._matrix.tdot(self._stiffness * stretch)

    def substitute(self, dx: Vector, ry: Vector) -> None:
        """Replace the rows' right-hand sides by their multipliers, and correct their own dx."""
        multipliers = (self._matrix.dot(dx) - ry[self.rows.index]) / self.compliance
        ry[self.rows.index] = multipliers
        if isinstance(self._matrix, SparseMatrix):
            dx -= self._own * self._matrix.tdot(multipliers)

    def _in_pde(self, jacobian: SparseMatrix) -> Vector:
        """One for each variable that an equation of the PDE holds, and zero for the others."""
        if jacobian.indices is not self._indices:
            pattern = jacobian.with_data(np.ones_like(jacobian.data))
            held = pattern.tdot(self._equations.padded(np.ones(self._equations.size)))
            self._indices, self._held = jacobian.indices, np.sign(held)
        return self._held
