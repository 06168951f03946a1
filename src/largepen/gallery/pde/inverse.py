"""A coefficient inverse problem."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from largepen.arrays import Vector
from largepen.gallery.pde.grid import Grid, check_positive
from largepen.problem.problem import Problem

COEFFICIENT_RANGE = 0.2, 5.0


def inverse_coefficient(k: int = 64, alpha: float = 1e-4) -> Problem:
    """Recover a diffusion coefficient from a measured state.

    Minimise ``|y - data|^2/2 + alpha |a - 1|^2/2``, in the H1 norm for a, subject to
    ``-div(a grad y) = source``. The variables are y and then a, and the problem is not convex.
    Its exact discrete solution is the attribute `solution`.
    """
    check_positive(alpha=alpha)
    return _InverseProblem(Grid(k, 2), alpha)


class _InverseProblem(Problem):
    def __init__(self, grid: Grid, alpha: float) -> None:
        from scipy.sparse.linalg import spsolve

        k, m = grid.k, grid.size
        ahead, behind = (scipy.sparse.eye_array(k + 1, k, k=offset) for offset in (0, -1))
        ends = scipy.sparse.diags_array(np.r_[1.0, np.full(k - 1, 0.5), 1.0])
        self._slope = _on_faces(grid, (ahead - behind) / grid.h)
        self._mean = _on_faces(grid, ends @ (ahead + behind))
        inner_slope = _on_faces(grid, (ahead - behind).tocsr()[1:-1] / grid.h)
        smoothness = alpha * (inner_slope.T @ inner_slope + scipy.sparse.eye_array(m))
        self._metric = scipy.sparse.block_diag((scipy.sparse.eye_array(m), smoothness), "csr")

        # The state and the adjoint come first; the coefficient and the data follow from them.
        y, adjoint = grid.wave(1, 1), 0.6 * alpha * grid.wave(2, 1)
        pull = self._mean.T @ ((self._slope @ y) * (self._slope @ adjoint))
        a = 1 - spsolve(smoothness.tocsc(), pull)
        self.solution = np.concatenate((y, a))
        self._source = self._diffusion(a) @ y
        self._centre = np.concatenate((y + self._diffusion(a) @ adjoint, np.ones(m)))
        super().__init__(
            lambda x: np.sum((x - self._centre) * (self._metric @ (x - self._centre))) / 2,
            self._centre,
            gradient=lambda x: self._metric @ (x - self._centre),
            constraints=self._residual,
            jacobian=self._jacobian,
            hessian=self._hessian,
            lower=np.repeat([-np.inf, COEFFICIENT_RANGE[0]], m),
            upper=np.repeat([np.inf, COEFFICIENT_RANGE[1]], m),
            name="inverse_coefficient",
        )

    def _diffusion(self, a: Vector) -> csr_array:
        return self._slope.T @ scipy.sparse.diags_array(self._mean @ a) @ self._slope

    def _sensitivity(self, y: Vector) -> csr_array:
        """The derivative of ``-div(a grad y)`` with respect to a."""
        return self._slope.T @ scipy.sparse.diags_array(self._slope @ y) @ self._mean

    def _residual(self, x: Vector) -> Vector:
        y, a = np.split(x, 2)
        return self._slope.T @ ((self._mean @ a) * (self._slope @ y)) - self._source

    def _jacobian(self, x: Vector) -> csr_array:
        y, a = np.split(x, 2)
        return scipy.sparse.hstack((self._diffusion(a), self._sensitivity(y)), "csr")

    def _hessian(self, x: Vector, adjoint: Vector) -> csr_array:
        mixed = self._sensitivity(adjoint)
        return self._metric + scipy.sparse.block_array([[None, mixed], [mixed.T, None]])


def _on_faces(grid: Grid, line: csr_array) -> csr_array:
    return scipy.sparse.vstack([grid.along(axis, line) for axis in range(grid.dimension)], "csr")
