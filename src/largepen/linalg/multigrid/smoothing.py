"""Kernels of the multigrid cycle, on the state y and the adjoint p together.

The system is ``[G K^T; K -F] [y; p] = rhs`` with G and F diagonal. Vectors have the shape
(size, 2). `pivots` holds the diagonals of G, K and F, and `forward` and `transposed` hold the
other entries of K and of K^T on one pattern.
"""

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.threads import kernel

System = tuple[Indices, Indices, Vector, Vector, Vector, Vector]


@kernel
def smooth(start: int, stop: int, system: System, old: Vector, new: Vector, damping: float) -> None:
    """Damped symmetric Gauss-Seidel by 2-by-2 blocks. Other chunks are read from `old`."""
    indptr, indices, forward, transposed, pivots, rhs = system
    first, count = np.uint32(start), np.uint32(stop - start)
    for own in range(start, stop):
        new[own, 0], new[own, 1] = old[own, 0], old[own, 1]
    for step in range(2 * (stop - start)):
        i = np.uint32(start + step if step < count else 2 * stop - start - 1 - step)
        r, s = rhs[i, 0], rhs[i, 1]
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j = np.uint32(indices[entry])
            if np.uint32(j - first) < count:
                y, p = new[j, 0], new[j, 1]
            else:
                y, p = old[j, 0], old[j, 1]
            r -= transposed[entry] * p
            s -= forward[entry] * y
        g, k, f = pivots[i, 0], pivots[i, 1], pivots[i, 2]
        scale = (1 - damping) / (g * f + k * k)
        new[i, 0] = damping * new[i, 0] + (scale * f) * r + (scale * k) * s
        new[i, 1] = damping * new[i, 1] + (scale * k) * r - (scale * g) * s


@kernel
def residual(start: int, stop: int, system: System, x: Vector, out: Vector) -> None:
    indptr, indices, forward, transposed, pivots, rhs = system
    for i in range(np.uint32(start), np.uint32(stop)):
        r = rhs[i, 0] - pivots[i, 0] * x[i, 0] - pivots[i, 1] * x[i, 1]
        s = rhs[i, 1] - pivots[i, 1] * x[i, 0] + pivots[i, 2] * x[i, 1]
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j = np.uint32(indices[entry])
            r -= transposed[entry] * x[j, 1]
            s -= forward[entry] * x[j, 0]
        out[i, 0], out[i, 1] = r, s


@kernel
def add_transfer(
    start: int, stop: int, indptr: Indices, indices: Indices, data: Vector, v: Vector, out: Vector
) -> None:
    """Add the product of a sparse matrix with both columns of v."""
    for i in range(np.uint32(start), np.uint32(stop)):
        y, p = out[i, 0], out[i, 1]
        for entry in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j = np.uint32(indices[entry])
            y += data[entry] * v[j, 0]
            p += data[entry] * v[j, 1]
        out[i, 0], out[i, 1] = y, p
