"""One algebraic multigrid hierarchy for a state equation and its adjoint together.

The grids and the interpolation come from K alone, through pyamg. The smoother
solves for the state and the adjoint of a point at once, so the cycle is as good where the
diagonal blocks dominate as where they vanish.
"""

from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from largepen.arrays import Vector
from largepen.linalg.augmented import SolverUnfit
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid.classical import Classical
from largepen.linalg.multigrid.smoothing import ROUND_OFF, Level
from largepen.linalg.multigrid.transfer import Transfer

STALE = 2.0  # coarsen afresh once a diagonal entry has changed by this factor


class Coarsening(Protocol):
    """A way of choosing the grids.

    Attributes
    ----------
    visits : int
        To the next coarser grid: 1 for a V-cycle, and 2 for a W-cycle.
    """

    visits: int

    def transfer(self, operator: csr_array, depth: int) -> Transfer | None:
        """Called for each grid in turn, from depth 0. None if this is to be the coarsest."""


class Hierarchy:
    """An approximate inverse of ``[G K^T; K -F]``, for diagonal G and F that are not negative.

    K must have a positive diagonal. Whatever a new K leaves valid is kept: everything, if only
    its diagonal has changed, and else the interpolation, until it is stale.
    """

    def __init__(self, coarsening: Coarsening | None = None) -> None:
        self._coarsening = coarsening or Classical()
        self._levels: list[Level] = []
        self._transfers: list[Transfer] = []
        self._coarsened = self._couplings = np.zeros(0)

    def update(self, operator: SparseMatrix, g: Vector, f: Vector) -> None:
        diagonal = operator.to_scipy().diagonal()
        if not (diagonal > 0).all():
            raise SolverUnfit("the state operator has lost its diagonal")
        # One product shows whether an entry off the diagonal has changed, without a copy of K.
        probe = np.random.default_rng(0).random(len(diagonal))
        couplings = operator.dot(probe) - diagonal * probe
        if not self._levels or (np.abs(couplings - self._couplings) > ROUND_OFF * diagonal).any():
            self._couplings = couplings
            self._build(operator.to_scipy(), diagonal)
        elif (STALE * diagonal < self._levels[0].diagonal).any():
            self._build(operator.to_scipy(), diagonal)
        shift = diagonal - self._levels[0].diagonal
        for level, transfer in zip(self._levels, [*self._transfers, None], strict=True):
            pivots = level.pivots
            pivots[:, 0], pivots[:, 2] = np.maximum(g, 0.0), np.maximum(f, 0.0)
            pivots[:, 1] = level.diagonal + shift
            if transfer is not None:
                g, f, shift = transfer.lumped(g, f, shift)
        self._factors = self._levels[-1].factorised()

    def solve(self, r: Vector, s: Vector) -> tuple[Vector, Vector]:
        """One cycle from zero. The next call overwrites the (y, p) that it returns."""
        finest = self._levels[0]
        finest.rhs[:, 0], finest.rhs[:, 1] = r, s
        self._cycle(0)
        return finest.x[:, 0], finest.x[:, 1]

    def _cycle(self, depth: int, from_zero: bool = True) -> None:
        level = self._levels[depth]
        if depth == len(self._transfers) and self._factors is not None:
            level.x[:] = self._factors.solve(level.rhs.T.ravel()).reshape(2, -1).T
            return
        level.smooth(from_zero)
        if depth < len(self._transfers):
            transfer, coarse = self._transfers[depth], self._levels[depth + 1]
            transfer.restrict(level.residual(), coarse.rhs)
            for visit in range(self._coarsening.visits if coarse is not self._levels[-1] else 1):
                self._cycle(depth + 1, from_zero=not visit)
            transfer.add_interpolated(coarse.x, level.x)
        level.smooth()

    def _build(self, operator: csr_array, diagonal: Vector) -> None:
        stale = not self._levels or np.abs(np.log(diagonal / self._coarsened)).max() > np.log(STALE)
        self._levels, operators = [], [operator]
        if stale:
            self._transfers, self._coarsened = [], diagonal
            while transfer := self._coarsening.transfer(operators[-1], len(self._transfers)):
                self._transfers.append(transfer)
                operators.append(transfer.galerkin(operators[-1]))
        else:
            for transfer in self._transfers:
                operators.append(transfer.galerkin(operators[-1]))
        while operators:  # only now, and coarsest first, as coarsening needs much memory itself
            self._levels.insert(0, Level(operators.pop()))
