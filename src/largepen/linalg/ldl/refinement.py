"""Iterative refinement, and the measure of a solution's error."""

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.ldl.assembly import Triangle
from largepen.linalg.ldl.factorization import Factorization
from largepen.linalg.threads import kernel

MAX_REFINEMENTS = 8
MIN_CONTRACTION = 0.25  # a step that leaves more of the error than this is the last
ROUNDING_SHARE = 1e-4  # at an error of 1e-10, a row may keep 1e-14 of the size of its terms


@kernel
def _residual(
    indptr: Indices,
    indices: Indices,
    values: Vector,
    weights: Vector,
    rhs: Vector,
    x: Vector,
    residual: Vector,
    terms: Vector,
) -> float:
    """Set ``residual = b - K x``; return ``max w|r| / (max w|b| + ROUNDING_SHARE w|K||x|)``."""
    rhs_norm = 1e-300
    for row in range(len(x)):
        last = indptr[row + 1] - 1
        own = x[row]
        total = values[last] * own
        size = abs(total)
        for k in range(np.uint32(indptr[row]), np.uint32(last)):
            column = np.uint32(indices[k])
            left, above = values[k] * x[column], values[k] * own
            total += left
            size += abs(left)
            residual[column] -= above
            terms[column] += abs(above)
        residual[row] = rhs[row] - total
        terms[row] = size
        rhs_norm = max(rhs_norm, weights[row] * abs(rhs[row]))
    error = 0.0
    for row in range(len(x)):
        weight = weights[row]
        ratio = weight * abs(residual[row]) / (rhs_norm + ROUNDING_SHARE * weight * terms[row])
        if np.isnan(ratio):
            return np.inf
        error = max(error, ratio)
    return error


def refined_solve(
    matrix: Triangle, factors: Factorization, rhs: Vector, target: float
) -> tuple[Vector, float]:
    """Solve, and refine until the error is under `target` or stops falling. Return both."""
    arrays = (matrix.indptr, matrix.indices, matrix.values, matrix.weights)
    residual, terms = np.empty(len(rhs)), np.empty(len(rhs))
    x = factors.solve(rhs)
    error = _residual(*arrays, rhs, x, residual, terms)
    for _ in range(MAX_REFINEMENTS):
        if error <= target or error == np.inf:
            break
        trial = factors.solve(residual)
        trial += x
        previous, trial_error = error, _residual(*arrays, rhs, trial, residual, terms)
        if trial_error < error:
            x, error = trial, trial_error
        if trial_error > MIN_CONTRACTION * previous:
            break
    return x, error
