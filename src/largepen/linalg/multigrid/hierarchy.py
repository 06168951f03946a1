"""One algebraic multigrid hierarchy for a state equation and its adjoint together.

The grids and the interpolation come from K alone (Ruge and Stueben, by pyamg). The smoother
solves for the state and the adjoint of a point at once, so the cycle is as good when the diagonal
blocks dominate as when they vanish (Borzi and Schulz's collective smoothing).
"""

import os
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid import smoothing
from largepen.linalg.threads import split_range


def KN(n, d):
    return float(os.environ.get("P_" + n, d))


STRONG = KN("theta", 0.25)  # a coupling this large beside the largest of its row is strong
COARSEST_SIZE = KN("coarsest", 4)
COARSEST_SWEEPS = int(KN("csweeps", 4))
SLOWEST_COARSENING = 0.8
STALE = 2.0  # coarsen afresh once a diagonal entry has changed by this factor
GAMMA = KN("gamma", 1)


class Level:
    """``[G K^T; K -F]`` on one grid, and its work space."""

    def __init__(self, operator: csr_array) -> None:
        self.size = size = operator.shape[0]
        self.diagonal = operator.diagonal()
        couplings = operator - scipy.sparse.diags_array(self.diagonal)
        both = (couplings + 1j * couplings.T).tocsr()  # K and K^T on one pattern
        forward, transposed = both.data.real.copy(), both.data.imag.copy()
        if np.allclose(forward, transposed, rtol=1e-10, atol=0):
            transposed = forward
        self.pivots = np.zeros((size, 3))
        pattern = both.indptr.astype(np.int32), both.indices.astype(np.int32)
        self.rhs, self.x, self.spare = (np.zeros((size, 2)) for _ in range(3))
        self._system = *pattern, forward, transposed, self.pivots, self.rhs
        self._work = 2 * (len(forward) + size)

    def smooth(self) -> None:
        split_range(smoothing.smooth, self.size, self._work, *self._system, self.x, self.spare)
        self.x, self.spare = self.spare, self.x

    def residual(self) -> Vector:
        split_range(smoothing.residual, self.size, self._work, *self._system, self.x, self.spare)
        return self.spare


class Transfer:
    """Interpolation from a coarse grid, and its transpose."""

    def __init__(self, interpolation: csr_array) -> None:
        self.up = SparseMatrix.from_scipy(interpolation)
        self.down = SparseMatrix.from_scipy(interpolation.T)
        self._constant = self.up.dot(np.ones(interpolation.shape[1]))

    def galerkin(self, operator: csr_array) -> csr_array:
        return _upwinded(self.down.to_scipy() @ (operator @ self.up.to_scipy()))

    def lumped(self, diagonal: Vector) -> Vector:
        """The row sums of the Galerkin product of a diagonal matrix."""
        return self.down.dot(diagonal * self._constant)


class Hierarchy:
    """An approximate inverse of ``[G K^T; K -F]``, for diagonal G and F that are not negative.

    K must have a positive diagonal. Whatever a new K leaves valid is kept: everything, if only
    its diagonal has changed, and else the interpolation, until it is stale.
    """

    def __init__(self) -> None:
        self._levels: list[Level] = []
        self._transfers: list[Transfer] = []
        self._operator: SparseMatrix | None = None

    def update(self, operator: SparseMatrix, g: Vector, f: Vector) -> None:
        diagonal = operator.to_scipy().diagonal()
        if not self._same_couplings(operator, diagonal):
            self._build(operator.to_scipy(), diagonal)
            self._operator = operator
        shift = diagonal - self._levels[0].diagonal
        for level, transfer in zip(self._levels, [*self._transfers, None], strict=True):
            pivots = level.pivots
            pivots[:, 0], pivots[:, 2] = np.maximum(g, 0.0), np.maximum(f, 0.0)
            pivots[:, 1] = level.diagonal + shift
            if transfer is not None:
                g, f, shift = transfer.lumped(g), transfer.lumped(f), transfer.lumped(shift)

    def solve(self, r: Vector, s: Vector) -> tuple[Vector, Vector]:
        """One V-cycle from zero. The next call overwrites the (y, p) that it returns."""
        finest = self._levels[0]
        finest.rhs[:, 0], finest.rhs[:, 1] = r, s
        self._cycle(0)
        return finest.x[:, 0], finest.x[:, 1]

    def _cycle(self, depth: int, fresh=True) -> None:
        level = self._levels[depth]
        if fresh:
            level.x.fill(0.0)
        if depth == len(self._transfers):
            for _ in range(COARSEST_SWEEPS if depth else 2):
                level.smooth()
            return
        transfer, coarse = self._transfers[depth], self._levels[depth + 1]
        level.smooth()
        coarse.rhs.fill(0.0)
        _add_product(transfer.down, level.residual(), coarse.rhs)
        self._cycle(depth + 1)
        if GAMMA > 1:
            self._cycle(depth + 1, False)
        _add_product(transfer.up, coarse.x, level.x)
        level.smooth()

    def _same_couplings(self, operator: SparseMatrix, diagonal: Vector) -> bool:
        built = self._operator
        if built is None or built.indices is not operator.indices:
            return False
        old_diagonal = self._levels[0].diagonal
        changes = np.count_nonzero(operator.data != built.data)
        only_diagonal = changes == np.count_nonzero(diagonal != old_diagonal)
        return only_diagonal and bool((STALE * diagonal >= old_diagonal).all())

    def _build(self, operator: csr_array, diagonal: Vector) -> None:
        if not self._levels or np.abs(np.log(diagonal / self._coarsened)).max() > np.log(STALE):
            self._transfers, self._coarsened = [], diagonal
        fresh = not self._transfers
        self._levels = []
        while True:
            self._levels.append(Level(operator))
            if fresh and (interpolation := _interpolation(operator)) is not None:
                self._transfers.append(Transfer(interpolation))
            if len(self._transfers) < len(self._levels):
                return
            operator = self._transfers[len(self._levels) - 1].galerkin(operator)


def _add_product(matrix: SparseMatrix, v: Vector, out: Vector) -> None:
    arrays = matrix.indptr, matrix.indices, matrix.data
    split_range(smoothing.add_transfer, len(out), 2 * len(matrix.data), *arrays, v, out)


def _interpolation(operator: csr_array) -> csr_array | None:
    """Classical interpolation, or None where smoothing alone is enough or all that can be done."""
    size = operator.shape[0]
    if size <= COARSEST_SIZE or not (operator.data < 0).any():
        return None
    from pyamg.classical import interpolate, split
    from pyamg.strength import classical_strength_of_connection

    strength = classical_strength_of_connection(operator, STRONG, norm="min")
    coarse = split.RS(strength, second_pass=bool(KN("second", 0)))
    if not 0 < coarse.sum() <= SLOWEST_COARSENING * size:
        return None
    interpolation = interpolate.classical_interpolation(operator, strength, coarse)
    interpolation.data[~np.isfinite(interpolation.data)] = 0.0
    return interpolation


def _upwinded(operator: csr_array) -> csr_array:
    """Add diffusion wherever convection outweighs it, as Gauss-Seidel would diverge there."""
    if not KN("upwind", 1):
        return operator
    transposed = operator.T.tocsr()
    skew = abs(operator - transposed)
    if skew.max() <= 1e-10 * operator.max():
        return operator
    diffusion = (skew - abs(operator + transposed)).maximum(0) / 2
    return operator - diffusion + scipy.sparse.diags_array(diffusion.sum(axis=1))
