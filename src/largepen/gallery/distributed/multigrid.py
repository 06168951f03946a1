"""Geometric multigrid for a shifted Laplacian, with every grid spread over the ranks.

Each rank smooths its own points by Gauss-Seidel, holding its neighbours' values. The coarse grids
couple all ranks, so the rate of convergence does not depend on how many there are. A coarse grid
lives on fewer ranks, once its pieces would be too small to be worth a message.
"""

import numpy as np
from pyamg.relaxation.relaxation import gauss_seidel

from largepen.arrays import Vector
from largepen.gallery.distributed.grid import Piece
from largepen.gallery.pde.grid import Grid
from largepen.mpi.matrix import DistributedMatrix

LEAST_PIECE = 500  # points of a coarse grid on one rank
COARSEST_K = 3
COARSEST_SWEEPS = 8


class Multigrid:
    """A V-cycle for ``laplacian + diag(shift)``. It is symmetric and makes no reduction."""

    def __init__(self, piece: Piece, laplacian: DistributedMatrix) -> None:
        grid, self._laplacian = piece.grid, laplacian
        self._block = laplacian.own.to_scipy().copy()
        self._diagonal = np.flatnonzero(laplacian.own.indices == laplacian.own.rows)
        self._shift = np.zeros(piece.size)
        self._coarser: Multigrid | None = None
        if grid.k > COARSEST_K:
            coarse_grid = Grid(grid.k // 2, grid.dimension)
            holders = min(max(coarse_grid.size // LEAST_PIECE, 1), piece.comm.size)
            coarse = Piece(coarse_grid, piece.comm, holders)
            self._interpolation = piece.interpolation(coarse)
            self._volume_ratio = (grid.h / coarse_grid.h) ** grid.dimension
            self._coarser = Multigrid(coarse, coarse.laplacian())

    def set_shift(self, shift: Vector) -> None:
        self._shift = shift
        self._block.data[self._diagonal] = self._laplacian.own.data[self._diagonal] + shift
        if self._coarser is not None:
            self._coarser.set_shift(self._restricted(shift))

    def cycle(self, rhs: Vector) -> Vector:
        """An approximate solution. Each grid but the coarsest takes four halo exchanges."""
        x = np.zeros_like(rhs)
        if self._coarser is None:
            return self._smoothed(x, rhs, COARSEST_SWEEPS)
        x = self._smoothed(x, rhs)
        residual = rhs - self._shift * x - self._laplacian.matvec(x)
        x += self._interpolation.matvec(self._coarser.cycle(self._restricted(residual)))
        return self._smoothed(x, rhs - self._laplacian.add_remote(x, np.zeros_like(x)))

    def _restricted(self, v: Vector) -> Vector:
        return self._volume_ratio * self._interpolation.rmatvec(v)

    def _smoothed(self, x: Vector, rhs: Vector, sweeps: int = 1) -> Vector:
        if len(x):
            gauss_seidel(self._block, x, rhs, iterations=sweeps, sweep="symmetric")
        return x
