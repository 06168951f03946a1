"""Restarted GMRES on a system that is already preconditioned, so that residuals are errors."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.space import Space
from largepen.linalg.threads import kernel, split_range

CONTRACTING = 0.5  # after a step that gains this much, adding the residual gains as much again


@kernel
def _add_multiple(start: int, stop: int, factor: float, v: Vector, out: Vector) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] += factor * v[i]


def _add_combination(factors: Vector, vectors: list[Vector], out: Vector) -> None:
    for factor, v in zip(factors, vectors, strict=True):
        split_range(_add_multiple, len(out), len(out), float(factor), v, out)


def gmres(
    space: Space,
    product: Callable[[Vector], Vector],
    residual: Vector,
    x: Vector,
    tolerance: float,
    longest: int,
) -> tuple[int, float, Vector | None]:
    """Improve x in place by at most `longest` steps, for a matrix A near the identity.

    `residual` is ``b - A x``, and is overwritten. A step makes two reductions.

    Returns
    -------
    steps : int
    error : float
        An estimate, relative to the new x.
    suspect : ndarray or None
        The Ritz vector of a negative Ritz value, if there is one.
    """
    square, x_square, overlap = space.dots((residual, residual), (x, x), (residual, x))
    if not 0 < square < math.inf:
        return 0, 0.0 if square == 0 else math.inf, None
    size = left = math.sqrt(square)
    residual /= size
    basis, overlaps = [residual], [overlap / size]
    hessenberg, rhs = np.zeros((longest + 1, longest)), np.zeros(longest + 1)
    rhs[0] = size
    for steps, column in enumerate(_arnoldi(space, product, basis, overlaps, x), start=1):
        if not np.isfinite(column).all():
            return steps, math.inf, None
        hessenberg[: steps + 1, steps - 1] = column
        small = hessenberg[: steps + 1, :steps]
        factors, _, _, singular_values = np.linalg.lstsq(small, rhs[: steps + 1], rcond=None)
        remainder = rhs[: steps + 1] - small @ factors
        left, before = math.hypot(*remainder), left
        reached = float(x_square + 2 * factors @ overlaps[:steps] + factors @ factors)
        # Small singular values hide error from the residual.
        error = left / max(min(1.0, singular_values[-1]) * math.sqrt(max(reached, 0.0)), 1e-300)
        contracting = left < CONTRACTING * before and singular_values[0] < 1 + CONTRACTING
        if contracting:
            error *= CONTRACTING
        if error <= tolerance or steps == longest or column[-1] == 0:
            break
    _add_combination(np.append(factors, 0.0) + contracting * remainder, basis, x)
    return steps, error, _negative_ritz_vector(small[:-1], basis[:-1])


def _negative_ritz_vector(projected: Vector, basis: list[Vector]) -> Vector | None:
    values, vectors = np.linalg.eig(projected)
    leftmost = values.real.argmin()
    if values[leftmost].real >= 0 or values[leftmost].imag:
        return None
    ritz = np.zeros_like(basis[0])
    _add_combination(vectors[:, leftmost].real, basis, ritz)
    return ritz


def _arnoldi(
    space: Space,
    product: Callable[[Vector], Vector],
    basis: list[Vector],
    overlaps: list[float],
    x: Vector,
) -> Iterator[Vector]:
    """Extend an orthonormal basis and its products with x, and yield each Hessenberg column."""
    while True:
        space.poll()
        new = product(basis[-1])
        # Taking off the known large part first lets one pass of Gram-Schmidt suffice.
        _add_combination(np.array([-1.0]), basis[-1:], new)
        column = np.array(space.dots(*((new, v) for v in basis)))
        _add_combination(-column, basis, new)
        column[-1] += 1.0
        square, overlap = space.dots((new, new), (new, x))
        size = math.sqrt(square)
        new /= size or 1.0
        basis.append(new)
        overlaps.append(overlap / (size or 1.0))
        yield np.append(column, size)
