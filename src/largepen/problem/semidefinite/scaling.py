"""Scale the matrix constraints to ``D A(x) D``, for a diagonal D of powers of two."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.space import Space
from largepen.problem.scaling import LARGEST_EXPONENT, row_norms
from largepen.problem.semidefinite.matrices import Values

SWEEPS = 6  # each halves the logarithm of the imbalance


def congruence_weights(values: Values, space: Space) -> Vector:
    """The factor ``d_i d_j`` of each entry, by Ruiz's equilibration of the largest derivatives.

    A nonlinear matrix may be flat at the start by accident, so its value counts too.
    """
    matrices, stacks = values.matrices, values.matrices.stacks
    sizes = np.zeros(stacks.size)
    np.maximum.at(sizes, matrices.linear.indices, np.abs(matrices.linear.data))
    for (matrix, _, _), (places, jacobian) in zip(
        matrices.functions, values.jacobians, strict=True
    ):
        slopes = row_norms(jacobian, np.ones(len(values.x)), space)
        level = np.abs(values.a[places]) * (not matrix.given.affine)
        sizes[places] = np.max([sizes[places], slopes, level], axis=0)
    weights = np.empty(stacks.size)
    for size, constant, weight in stacks.each(sizes, np.abs(values.a), weights):
        size = np.where(size.any(axis=2, keepdims=True), size, constant)
        d = np.ones(size.shape[:2])
        for _ in range(SWEEPS):
            largest = d * (size * d[:, None, :]).max(axis=2)
            d /= np.sqrt(np.where(largest > 0, largest, 1.0))
        d[:] = 2.0 ** np.clip(np.round(np.log2(d)), -LARGEST_EXPONENT, LARGEST_EXPONENT)
        np.multiply(d[:, :, None], d[:, None, :], out=weight)
    return weights
