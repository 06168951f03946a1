"""Block-diagonal matrices, each held as one flat vector in which blocks of equal order adjoin.

Sums and inner products are then those of vectors, and all else is one batched call for each order.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from largepen.arrays import Vector
from largepen.linalg.threads import kernel

LARGE_ORDER = 48  # from here on, a LAPACK call for each block beats NumPy's batched routines
SPARSE_SHARE = 0.05


@kernel
def _multiply_nonzeros(left: Vector, right: Vector, out: Vector) -> None:
    out[:] = 0.0
    order = left.shape[1]
    for block in range(len(left)):
        for i in range(order):
            for k in range(order):
                if left[block, i, k] != 0:
                    for j in range(order):
                        out[block, i, j] += left[block, i, k] * right[block, k, j]


class Stacks:
    """The layout of such matrices, given the shape ``(count, order, order)`` of each stack."""

    def __init__(self, shapes: Iterable[tuple[int, ...]]) -> None:
        self.shapes = list(shapes)
        self.starts = np.cumsum([0, *map(math.prod, self.shapes)])
        self.size = int(self.starts[-1])
        self.order = sum(count * order for count, order, _ in self.shapes)

    def split(self, a: Vector) -> list[Vector]:
        """Views of the stacks."""
        places = zip(self.starts, self.starts[1:], self.shapes, strict=False)
        return [a[start:stop].reshape(shape) for start, stop, shape in places]

    def each(self, *matrices: Vector) -> Iterator[tuple[Vector, ...]]:
        """The first stack of every matrix, then the second, and so on."""
        return zip(*map(self.split, matrices), strict=True)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Where the diagonal entries are."""
        places = self.split(np.arange(self.size))  # type: ignore[arg-type]
        return np.concatenate([stack.diagonal(axis1=1, axis2=2).ravel() for stack in places])

    def shifted(self, a: Vector, shift: float) -> Vector:
        """``A + shift I``."""
        out = a.copy()
        out[self.diagonal] += shift
        return out

    def trace(self, a: Vector) -> float:
        return float(a[self.diagonal].sum())

    def product(self, a: Vector, b: Vector, transposed: bool = False) -> Vector:
        """``A B``, or ``A^T B``."""
        out = np.empty(self.size)
        for left, right, stack in self.each(a, b, out):
            left = left.swapaxes(1, 2) if transposed else left
            np.matmul(left, right, out=stack)
        return out

    def sparse_product(self, a: Vector, b: Vector) -> Vector:
        """``A B``, where large blocks of A may be mostly zero."""
        out = np.empty(self.size)
        for left, right, stack in self.each(a, b, out):
            if left.shape[1] >= LARGE_ORDER and np.count_nonzero(left) < SPARSE_SHARE * left.size:
                _multiply_nonzeros(left, right, stack)
            else:
                np.matmul(left, right, out=stack)
        return out

    def plus_transpose(self, a: Vector) -> Vector:
        """``A + A^T``."""
        out = np.empty(self.size)
        for given, stack in self.each(a, out):
            np.add(given, given.swapaxes(1, 2), out=stack)
        return out

    def least_eigenvalues(self, a: Vector) -> Vector:
        """That of each block of a finite symmetric matrix."""
        return np.concatenate([np.linalg.eigvalsh(stack)[:, 0] for stack in self.split(a)])

    def is_definite(self, a: Vector) -> bool:
        """Whether a finite symmetric matrix is positive definite."""
        return all(_cholesky(stack) is not None for stack in self.split(a))

    def inverse(self, a: Vector) -> Vector | None:
        """The inverse of a finite symmetric matrix, or None if it is not positive definite."""
        out = np.empty(self.size)
        for given, stack in self.each(a, out):
            if (factors := _cholesky(given)) is None:
                return None
            if isinstance(factors, list):
                for factor, block in zip(factors, stack, strict=True):
                    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
                    np.add(half, half.T, out=block)
                    np.fill_diagonal(block, half.diagonal())
            else:
                half = np.linalg.inv(factors)
                np.matmul(half.swapaxes(1, 2), half, out=stack)
        return out


def _cholesky(stack: Vector) -> Vector | list[Vector] | None:
    """The lower factors: a stack of small ones, or a list of large ones."""
    if stack.shape[1] >= LARGE_ORDER:
        outcomes = [lapack.dpotrf(block.T, lower=True) for block in stack]
        return None if any(failed for _, failed in outcomes) else [lower for lower, _ in outcomes]
    try:
        return np.asarray(np.linalg.cholesky(stack), float)
    except np.linalg.LinAlgError:
        return None
