"""Problems with bounds and no other constraints."""

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.gallery.sizes import check_size
from largepen.problem.problem import Problem

__all__ = ["obstacle", "rosenbrock"]


def rosenbrock(n: int = 1000) -> Problem:
    """n of Rosenbrock's valleys, each cut short by a bound.

    Minimise the sum of ``100 (b - a^2)^2 + (1 - a)^2`` over n pairs (a, b) with ``a <= 1/2``.
    The minimum is n/4, at (1/2, 1/4).
    """
    check_size(n, 1)

    def objective(x: Vector) -> float:
        a, b = x[::2], x[1::2]
        return float(np.sum(100 * (b - a * a) ** 2 + (1 - a) ** 2))

    def gradient(x: Vector) -> Vector:
        a, b = x[::2], x[1::2]
        return np.column_stack([-400 * a * (b - a * a) - 2 * (1 - a), 200 * (b - a * a)]).ravel()

    def hessian(x: Vector, y: Vector) -> scipy.sparse.csr_array:
        a, b = x[::2], x[1::2]
        blocks = np.column_stack([1200 * a * a - 400 * b + 2, -400 * a, -400 * a, np.full(n, 200)])
        diagonal = blocks.reshape(n, 2, 2), np.arange(n), np.arange(n + 1)
        return scipy.sparse.bsr_array(diagonal).tocsr()

    return Problem(
        objective,
        np.column_stack([np.linspace(-1.2, -0.8, n), np.ones(n)]).ravel(),
        gradient=gradient,
        hessian=hessian,
        upper=np.tile([0.5, np.inf], n),
        name="rosenbrock",
    )


def obstacle(n: int = 100) -> Problem:
    """A loaded membrane resting on a floor, on an n-by-n grid.

    Minimise ``u.Au/2 - load.u`` over ``u >= 0``, where A is the five-point Laplacian. The load
    is chosen so that the solution is ``max(0, sin(2 pi s) sin(2 pi t))^2``.
    """
    check_size(n, 2)
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    stiffness = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
    wave = np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))
    shape = np.outer(wave, wave).ravel()
    floor_pressure = 50 * np.maximum(0, -shape) / (n + 1) ** 2
    load = stiffness @ np.maximum(0, shape) ** 2 - floor_pressure
    return Problem(
        lambda u: u @ (stiffness @ u / 2 - load),
        np.zeros(n * n),
        gradient=lambda u: stiffness @ u - load,
        hessian=lambda u, y: stiffness,
        lower=0.0,
        name="obstacle",
    )
