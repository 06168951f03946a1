"""Invert the state and adjoint block by multigrid, when the state operator is stored."""

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.multigrid.hierarchy import Hierarchy
from largepen.linalg.multigrid.modes import Geometry, coarsening_for

ASYMMETRY = 1e-8  # relative; less is round-off
WIDEST_SCALING = 1e12  # beyond this, symmetry would come from the exponentials of convection


class CoupledMultigrid:
    """A `StateAdjointInverse` by one cycle.

    Parameters
    ----------
    row_scale : ndarray
        The factors by which the user's equations have been multiplied.
    """

    sizes = 1.0

    def __init__(self, row_scale: Vector, geometry: Geometry | None = None) -> None:
        self._row_scale, self._geometry = row_scale, geometry or Geometry()

    def row_weights(self, operator: Matrix) -> Vector:
        """Galerkin coarsening wants a positive diagonal, and symmetry if scaling can give it."""
        assert isinstance(operator, SparseMatrix)
        weights = np.where(operator.to_scipy().diagonal() < 0, -1.0, 1.0) / self._row_scale
        self.use_weights(operator, weights * symmetriser(operator.scaled(weights).to_scipy()))
        return self._weights

    def use_weights(self, operator: SparseMatrix, weights: Vector) -> None:
        self._weights = weights
        self._hierarchy = Hierarchy(
            coarsening_for(operator.scaled(weights).to_scipy(), self._geometry)
        )

    def update(self, operator: Matrix, g: Vector, f: Vector, typical_g: float) -> None:
        assert isinstance(operator, SparseMatrix)
        self._hierarchy.update(operator.scaled(self._weights), g, f)

    def solve(self, r: Vector, s: Vector) -> tuple[Vector, Vector]:
        return self._hierarchy.solve(r, s)


def symmetriser(matrix: scipy.sparse.csr_array) -> Vector | float:
    """Positive w with ``w_i K_ij = w_j K_ji``, found along a spanning tree; 1 if there are none."""
    if _is_symmetric(matrix):
        return 1.0
    from scipy.sparse.csgraph import breadth_first_order

    size = matrix.shape[0]
    relative = scipy.sparse.diags_array(1 / abs(matrix).sum(axis=1)) @ matrix
    mutual = relative.multiply(relative.T) > ASYMMETRY  # the ratio of two round-offs tells nothing
    reached, parent = breadth_first_order(mutual, 0)
    if len(reached) < size:
        return 1.0
    parent[0], child = 0, np.arange(size)
    logarithm = np.log(matrix[parent, child] / matrix[child, parent])
    while parent.any():  # pointer jumping sums each path to the root
        logarithm += logarithm[parent]
        parent = parent[parent]
    if np.ptp(logarithm) > np.log(WIDEST_SCALING):
        return 1.0
    weights = np.exp(logarithm - logarithm.mean())
    return weights if _is_symmetric(scipy.sparse.diags_array(weights) @ matrix) else 1.0


def _is_symmetric(matrix: scipy.sparse.csr_array) -> bool:
    """By one random vector, which spares the transpose."""
    probe = np.random.default_rng(0).random(matrix.shape[0])
    difference = np.abs(matrix @ probe - matrix.T @ probe)
    return bool((difference <= ASYMMETRY * (abs(matrix) @ probe)).all())
