"""A grid cut into consecutive runs of points, one for each rank."""

import math
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from largepen.arrays import Vector
from largepen.gallery.pde.grid import Grid
from largepen.mpi.matrix import DistributedMatrix

Entries = tuple[NDArray[np.intp], Vector]  # a column and a value for each row; zero is no entry


class Piece:
    """This rank's points of a grid, which the first `holders` ranks share evenly."""

    def __init__(self, grid: Grid, comm: Any, holders: int) -> None:
        self.grid, self.comm = grid, comm
        self._range = [grid.size * min(comm.rank + end, holders) // holders for end in (0, 1)]
        self.size = self._range[1] - self._range[0]
        self._shape = (grid.k,) * grid.dimension

    def wave(self, half_periods: int) -> Vector:
        """The product over the axes of ``sin(half_periods * pi * x)``."""
        line = np.sin(half_periods * math.pi * self.grid.h * np.arange(1, self.grid.k + 1))
        return reduce(np.multiply, (line[index] for index in self._coordinates()))

    def laplacian(self) -> DistributedMatrix:
        """Minus the Laplacian."""
        grid, points = self.grid, np.arange(*self._range)
        entries = [(points, np.full(self.size, 2 * grid.dimension / grid.h**2))]
        for axis, index in enumerate(self._coordinates()):
            stride = grid.k ** (grid.dimension - 1 - axis)
            entries.append((points - stride, (index > 0) / -(grid.h**2)))
            entries.append((points + stride, (index < grid.k - 1) / -(grid.h**2)))
        return self._matrix(entries, self)

    def interpolation(self, coarse: "Piece") -> DistributedMatrix:
        """Multilinear interpolation from another grid, whose points need not be among these."""
        k, sides = coarse.grid.k, []
        for index in self._coordinates():
            cell, remainder = np.divmod((index + 1) * (k + 1), self.grid.k + 1)
            share = remainder / (self.grid.k + 1)
            sides.append([(cell - 1, (1 - share) * (cell > 0)), (cell, share * (cell < k))])
        entries: list[Entries] = []
        for corner in product(*sides):
            indices, weights = zip(*corner, strict=True)
            columns: Any = np.ravel_multi_index(indices, coarse._shape, mode="clip")
            entries.append((columns, reduce(np.multiply, weights)))
        return self._matrix(entries, coarse)

    def _coordinates(self) -> tuple[NDArray[np.intp], ...]:
        return np.unravel_index(np.arange(*self._range), self._shape)

    def _matrix(self, entries: list[Entries], domain: "Piece") -> DistributedMatrix:
        columns, values = (np.column_stack(arrays) for arrays in zip(*entries, strict=True))
        kept = values != 0
        indptr = np.concatenate(([0], np.cumsum(kept.sum(axis=1))))
        rows = csr_array((values[kept], columns[kept], indptr), (self.size, domain.grid.size))
        return DistributedMatrix(rows, self.comm, domain.size)
