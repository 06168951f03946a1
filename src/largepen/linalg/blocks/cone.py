"""The projection of a block-diagonal matrix onto the negative semidefinite cone."""

from functools import cached_property

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.blocks.stacks import Stacks


class NegativePart:
    """``Q min(L, 0) Q^T`` for a finite symmetric ``B = Q L Q^T``, and its derivative.

    Attributes
    ----------
    square : float
        Its squared Frobenius norm.
    """

    def __init__(self, stacks: Stacks, b: Vector) -> None:
        self._stacks = stacks
        self._spectra = [np.linalg.eigh(stack) for stack in stacks.split(b)]
        self.square = float(sum(np.sum(np.minimum(values, 0) ** 2) for values, _ in self._spectra))

    @cached_property
    def value(self) -> Vector:
        out = np.empty(self._stacks.size)
        for (values, vectors), stack in zip(self._spectra, self._stacks.split(out), strict=True):
            rank = (values < 0).sum(axis=1).max()
            half = vectors[:, :, :rank] * np.sqrt(np.maximum(-values[:, None, :rank], 0))
            np.matmul(half, half.swapaxes(1, 2), out=stack)
        return np.negative(out, out=out)

    def derivative(self, change: Vector) -> Vector:
        """``Q (W * (Q^T change Q)) Q^T``, for the divided differences W of ``min(L, 0)``."""
        out = np.empty(self._stacks.size)
        pairs = self._stacks.each(change, out)
        for (vectors, few, weights, flipped), (given, stack) in zip(
            self._sides, pairs, strict=True
        ):
            rotated = few.swapaxes(1, 2) @ given @ vectors
            rotated *= weights
            half = few @ (rotated @ vectors.swapaxes(1, 2))
            np.add(half, half.swapaxes(1, 2), out=stack)
            if flipped:
                np.subtract(given, stack, out=stack)
        return out

    @cached_property
    def _sides(self) -> list[tuple[Vector, Vector, Vector, bool]]:
        """For each stack: Q, its columns on the smaller side of zero, and their rows of W.

        W is zero between two positive eigenvalues, and ``1 - W`` between two negative ones, so a
        product costs in proportion to the fewer of them (Zhao, Sun and Toh, 2010).
        """
        sides = []
        for values, vectors in self._spectra:
            flipped = bool((values < 0).sum(axis=1).max() > (values > 0).sum(axis=1).max())
            if flipped:
                values, vectors = -values[:, ::-1], np.ascontiguousarray(vectors[:, :, ::-1])
            rank = (values < 0).sum(axis=1).max()
            below, size = np.maximum(-values, 0), np.maximum(np.abs(values), np.finfo(float).tiny)
            weights = below[:, :rank, None] + below[:, None, :]
            weights /= size[:, :rank, None] + size[:, None, :]
            weights[:, :, :rank] /= 2  # the transpose adds these again
            sides.append((vectors, np.ascontiguousarray(vectors[:, :, :rank]), weights, flipped))
        return sides
