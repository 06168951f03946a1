"""`control2d` and `control3d` on MPI ranks. Each holds its own states, then its own controls."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from largepen.arrays import Vector
from largepen.gallery.distributed.grid import Piece
from largepen.gallery.distributed.multigrid import Multigrid
from largepen.gallery.pde.control import CONTROL_BOUND, DEMAND
from largepen.gallery.pde.grid import Grid, check_positive
from largepen.problem.pde_hints import PDEHints
from largepen.problem.problem import Problem


def control2d(comm: Any, k: int, alpha: float, weighted: bool) -> Problem:
    """The gallery's problem of that name."""
    return _Control("control2d", Piece(Grid(k, 2), comm, comm.size), alpha, weighted)


def control3d(comm: Any, k: int, alpha: float, weighted: bool) -> Problem:
    """The gallery's problem of that name."""
    return _Control("control3d", Piece(Grid(k, 3), comm, comm.size), alpha, weighted)


class _Control(Problem):
    """As `TrackingProblem`. The attribute `solution` is this rank's slice of the minimiser."""

    def __init__(self, name: str, piece: Piece, alpha: float, weighted: bool) -> None:
        check_positive(alpha=alpha)
        m, grid = piece.size, piece.grid
        self._laplacian = laplacian = piece.laplacian()
        self._multigrid = Multigrid(piece, laplacian)
        self._volume = grid.h**grid.dimension if weighted else 1.0
        state, demand = piece.wave(1), DEMAND * piece.wave(2)
        control = np.clip(demand, -CONTROL_BOUND, CONTROL_BOUND)
        self.solution = np.concatenate((state, control))
        self._source = laplacian @ state + state**3 - control
        target = state + alpha * (laplacian @ demand + 3 * state**2 * demand)
        centre = np.concatenate((target, np.zeros(m)))
        self._weights = weights = self._volume * np.repeat([1.0, alpha], m)
        limit = np.repeat([math.inf, CONTROL_BOUND], m)
        super().__init__(
            lambda x: float(np.sum(weights * (x - centre) ** 2)) / 2,
            np.zeros(2 * m),
            gradient=lambda x: weights * (x - centre),
            constraints=self._residual,
            jacobian=self._jacobian,
            hessian=self._hessian,
            lower=-limit,
            upper=limit,
            c_lower=np.zeros(m),
            c_upper=0.0,
            name=name,
            pde=PDEHints(states=slice(m), shifted_state_solver=self._state_solver),
            comm=piece.comm,
        )

    def _residual(self, x: Vector) -> Vector:
        y, u = np.split(x, 2)
        return self._volume * (self._laplacian @ y + y * y * y - u - self._source)

    def _jacobian(self, x: Vector) -> LinearOperator:
        m, volume, reaction = self.m, self._volume, 3 * x[: self.m] ** 2

        def state_operator(v: Vector) -> Vector:
            return self._laplacian.matvec(v) + reaction * v

        return LinearOperator(
            (m, 2 * m),
            lambda v: volume * (state_operator(v[:m].ravel()) - v[m:].ravel()),
            lambda w: volume * np.concatenate((state_operator(w.ravel()), -w.ravel())),
            dtype=float,
        )

    def _hessian(self, x: Vector, adjoint: Vector) -> scipy.sparse.csr_array:
        diagonal, count = self._weights.copy(), np.arange(self.n + 1, dtype=np.int32)
        diagonal[: self.m] += 6 * self._volume * x[: self.m] * adjoint
        return scipy.sparse.csr_array((diagonal, count[:-1], count), shape=(self.n, self.n))

    def _state_solver(self, x: Vector, shift: Vector) -> list[Callable[[Vector], Vector]]:
        self._multigrid.set_shift(3 * x[: self.m] ** 2 + shift / self._volume)
        return [lambda r: self._multigrid.cycle(r / self._volume)] * 2
