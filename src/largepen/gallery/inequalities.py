"""Problems with inequality constraints."""

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.gallery.sizes import check_size
from largepen.problem.problem import Problem

__all__ = ["detour", "isotonic"]


def _differences(size: int, gap: int) -> scipy.sparse.csr_array:
    """The matrix of ``x[gap:] - x[:-gap]``."""
    shape = size - gap, size
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, gap], shape=shape, format="csr")


def isotonic(n: int = 10_000) -> Problem:
    """The nondecreasing sequence nearest to n noisy readings.

    Minimise ``|x - readings|^2 / 2`` subject to ``x[i] <= x[i+1]``, where reading i is
    ``i/10 + sin(i^2)``. Pooling adjacent violators gives the exact solution.
    """
    check_size(n, 2)
    index = np.arange(float(n))
    readings = index / 10 + np.sin(index**2)
    rises, identity = _differences(n, 1), scipy.sparse.eye_array(n, format="csr")
    return Problem(
        lambda x: np.sum((x - readings) ** 2) / 2,
        readings,
        gradient=lambda x: x - readings,
        constraints=np.diff,
        jacobian=lambda x: rises,
        hessian=lambda x, y: identity,
        c_lower=0.0,
        name="isotonic",
    )


def detour(n: int = 200) -> Problem:
    """The shortest path round a disc, in n steps.

    Minimise ``n sum |p[i+1] - p[i]|^2`` from (-2, 0) to (2, 0), subject to ``|p[i]|^2 >= 1``.
    The minimum tends to the squared length of the path, ``(2 sqrt(3) + pi/3)^2``.
    """
    check_size(n, 2)
    along = np.linspace(-2, 2, n + 1)
    x0 = np.column_stack([along, 2 - np.abs(along)]).ravel()
    steps = _differences(len(x0), 2)
    stiffness = scipy.sparse.csr_array(2 * n * steps.T @ steps)
    pattern = np.arange(len(x0)), np.arange(0, len(x0) + 1, 2)
    slack = np.r_[0, 0, np.full(len(x0) - 4, np.inf), 0, 0]

    def hessian(p: Vector, y: Vector) -> scipy.sparse.csr_array:
        return stiffness + scipy.sparse.diags_array(2 * y.repeat(2))

    return Problem(
        lambda p: n * np.sum((steps @ p) ** 2),
        x0,
        gradient=lambda p: stiffness @ p,
        constraints=lambda p: p[::2] ** 2 + p[1::2] ** 2,
        jacobian=lambda p: scipy.sparse.csr_array((2 * p, *pattern)),
        hessian=hessian,
        lower=x0 - slack,
        upper=x0 + slack,
        c_lower=1.0,
        name="detour",
    )
