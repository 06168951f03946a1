"""Problems with matrix inequalities."""

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.gallery.sizes import check_size
from largepen.problem.problem import Problem
from largepen.problem.semidefinite.constraints import MatrixConstraint

__all__ = ["correlation", "feedback"]


class _Triangle:
    """Symmetric matrices with the entries of a vector on and above one of their diagonals."""

    def __init__(self, order: int, first_diagonal: int) -> None:
        self._order, (rows, columns) = order, np.triu_indices(order, first_diagonal)
        self._above, self._below = rows * order + columns, columns * order + rows
        self._copies = np.where(rows == columns, 1.0, 2.0)
        self.size = len(rows)

    def matrix(self, v: Vector) -> Vector:
        out = np.zeros(self._order**2)
        out[self._above] = out[self._below] = v
        return out.reshape(self._order, -1)

    def entries(self, matrix: Vector) -> Vector:
        return matrix.ravel()[self._above]

    def adjoint(self, symmetric: Vector) -> Vector:
        """The gradient of ``<symmetric, matrix(v)>``."""
        return self._copies * self.entries(symmetric)


def correlation(n: int = 100, seed: int = 0) -> Problem:
    """The correlation matrix of order n nearest to a table of estimates, from products.

    Minimise ``|X - G|^2 / 2`` over the semidefinite X with a unit diagonal. The variables are the
    entries above it, row by row, and x0 holds those of G, which are uniform in [-1, 1].
    """
    check_size(n, 2)
    triangle, identity = _Triangle(n, 1), np.eye(n)
    estimates = np.random.default_rng(seed).uniform(-1, 1, triangle.size)
    semidefinite = MatrixConstraint(
        lambda x: triangle.matrix(x) + identity,
        product=lambda x, v: triangle.matrix(v),
        adjoint=lambda x, y: triangle.adjoint(y),
        affine=True,
        name="X",
    )
    return Problem(
        lambda x: np.sum((x - estimates) ** 2),
        estimates,
        gradient=lambda x: 2 * (x - estimates),
        hessian_product=lambda x, y, v: 2 * v,
        matrix_constraints=[semidefinite],
        name="correlation",
    )


def plant(n: int) -> tuple[Vector, Vector, Vector]:
    """A, B and C of ``s' = A s + B u`` with the output ``C s``: a chain of n masses.

    Unit springs join them to each other and to two walls, and each has a friction of 0.2. The
    first is pushed off its rest by a spring of stiffness -3, which makes the chain unstable.
    Forces act on the two ends, whose positions and velocities are all that is measured.
    """
    stiffness = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    stiffness[0, 0] -= 3
    states = np.eye(2 * n)
    a = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -0.2 * np.eye(n)]])
    return a, states[:, [n, -1]], states[[0, n - 1, n, -1]]


def feedback(n: int = 5, decay: float = 0.05) -> Problem:
    """Static output feedback for an unstable chain of n masses: a bilinear matrix inequality.

    Find a small gain K of ``u = K C s`` under which every motion of `plant` dies out at least as
    fast as ``exp(-decay t)``. With ``F = A + B K C + decay I``, minimise
    ``|K|^2 + trace(P) / 100`` such that ``P - I`` and ``-(F^T P + P F)`` are semidefinite. x holds
    the 2-by-4 K, and then the upper triangle of P. It starts at K = 0 and P = I.
    """
    check_size(n, 2)
    a, b, c = plant(n)
    triangle, gains, identity = _Triangle(2 * n, 0), b.shape[1] * len(c), np.eye(2 * n)
    a = a + decay * identity

    def parts(x: Vector) -> tuple[Vector, Vector]:
        """B K C and P."""
        return b @ x[:gains].reshape(-1, len(c)) @ c, triangle.matrix(x[gains:])

    def value(x: Vector) -> Vector:
        loop, p = parts(x)
        half = p @ (a + loop)
        return np.array([p - identity, -half - half.T])

    def product(x: Vector, v: Vector) -> Vector:
        (loop, p), (loop_change, p_change) = parts(x), parts(v)
        half = p_change @ (a + loop) + p @ loop_change
        return np.array([p_change, -half - half.T])

    def adjoint(x: Vector, y: Vector) -> Vector:
        loop, p = parts(x)
        half = (a + loop) @ y[1]
        by_gain = -2 * b.T @ p @ y[1] @ c.T
        return np.concatenate([by_gain.ravel(), triangle.adjoint(y[0] - half - half.T)])

    def hessian(x: Vector, y: Vector) -> scipy.sparse.csr_array:
        """The adjoint is affine in x, and K meets only P."""
        rows = np.array([adjoint(unit, y) for unit in np.eye(gains, len(x))]) - adjoint(0 * x, y)
        mixed = scipy.sparse.csr_array(rows[:, gains:])
        return scipy.sparse.block_array([[None, mixed], [mixed.T, None]], format="csr")

    x0 = np.concatenate([np.zeros(gains), triangle.entries(identity)])
    is_gain = np.arange(len(x0)) < gains
    lyapunov = MatrixConstraint(
        value, product=product, adjoint=adjoint, hessian=hessian, name="Lyapunov"
    )
    return Problem(
        lambda x: x[:gains] @ x[:gains] + x0 @ x / 100,
        x0,
        gradient=lambda x: 2 * is_gain * x + x0 / 100,
        hessian=lambda x, y: scipy.sparse.diags_array(2.0 * is_gain),
        matrix_constraints=[lyapunov],
        name="feedback",
    )
