"""Partitioned quasi-Newton updates (Griewank and Toint): a small dense matrix for each element."""

import numpy as np

from largepen.arrays import Vector
from largepen.elements.structure import Structure
from largepen.elements.types import GRADIENT, HESSIAN

SKIP_TOLERANCE = 1e-8  # an update whose denominator is relatively smaller is left out


def _dots(a: Vector, b: Vector) -> Vector:
    return np.sum(a * b, axis=0)


def _rank_one(v: Vector, denominators: Vector, safe: np.ndarray) -> Vector:
    return np.where(safe, v[:, None] * v[None, :] / denominators, 0.0)


def _sr1(matrices: Vector, step: Vector, change: Vector) -> Vector:
    residual = change - _dots(matrices, step[:, None])
    curvature = _dots(residual, step)
    size = np.sqrt(_dots(residual, residual) * _dots(step, step))
    return _rank_one(residual, curvature, np.abs(curvature) > SKIP_TOLERANCE * size)


def _bfgs(matrices: Vector, step: Vector, change: Vector) -> Vector:
    predicted = _dots(matrices, step[:, None])
    curvature, predicted_curvature = _dots(change, step), _dots(predicted, step)
    size = np.sqrt(_dots(change, change) * _dots(step, step))
    safe = (curvature > SKIP_TOLERANCE * size) & (predicted_curvature > 0)
    return _rank_one(change, curvature, safe) - _rank_one(predicted, predicted_curvature, safe)


_UPDATES = {"sr1": (_sr1, 0.0), "bfgs": (_bfgs, 1.0)}  # each with the diagonal it starts from


class PartitionedUpdate:
    """Secant approximations for the elements that have no second derivatives.

    They approximate each element itself, in its internal variables, so they stay valid when the
    multipliers change. Arrays have the element as their last axis.
    """

    def __init__(self, structure: Structure, kind: str) -> None:
        if kind not in _UPDATES:
            raise ValueError(f"kind must be one of {', '.join(_UPDATES)}, not {kind!r}")
        self._structure = structure
        self._correction, start = _UPDATES[kind]
        self._previous: tuple[Vector, Vector] | None = None
        self._matrices = {
            number: np.repeat(start * np.eye(batch.size)[:, :, None], batch.count, axis=2)
            for number, batch in enumerate(structure.elements)
            if batch.function.hessian_entries is None
        }

    def update(self, x: Vector, gradients: Vector) -> None:
        """Learn from the move to `x`, where the elements have these `gradients`."""
        if self._previous is not None:
            step, change = x - self._previous[0], gradients - self._previous[1]
            for number, matrices in self._matrices.items():
                block, shape = self._structure.blocks[GRADIENT][number]
                internal_step = self._structure.elements[number].arguments(step)
                matrices += self._correction(matrices, internal_step, change[block].reshape(shape))
        self._previous = x.copy(), gradients

    def complete(self, exact: Vector) -> Vector:
        """The stored second derivatives of all elements, with the missing ones filled in."""
        entries = exact.copy()
        for number, matrices in self._matrices.items():
            block, _ = self._structure.blocks[HESSIAN][number]
            entries[block] = matrices[np.triu_indices(len(matrices))].ravel()
        return entries
