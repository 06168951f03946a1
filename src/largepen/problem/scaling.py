"""Scale the objective and each row by its gradient at the start."""

import functools

import numpy as np

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.space import Space
from largepen.linalg.threads import kernel
from largepen.problem.box import NEARBY
from largepen.problem.model import Model, Point
from largepen.problem.optimality import NARROW_BOX

LARGEST_GRADIENT = 100.0  # steeper functions are scaled down to this
FLAT_GRADIENT = 0.1  # flatter ones are scaled up to 1
LARGEST_EXPONENT = 100
NORM_PROBES = 4  # products that estimate the row norms of an operator


def scaled(point: Point, *, objective: bool, rows: bool, probe: Point | None = None) -> Point:
    """A smooth point of the unscaled model, with the objective and the rows scaled if asked."""
    model, derivatives = point.model, point.model.derivatives
    if not (objective or rows):
        return point
    own, nearby = gradient_sizes(point, probe)
    sizes = np.where(own < FLAT_GRADIENT, nearby, own)
    if model.space.max((model.upper - model.lower).max(initial=0.0)) < NARROW_BOX:
        sizes[0] = max(sizes[0], 1.0)  # f may vary by less than its own rounding
    scales = power_of_two_scales(sizes)
    if (given := derivatives.problem.scaling_factors) is not None:
        factors = np.append(given.objective, given.rows)
        scales[factors > 0] = nearest_power_of_two(np.log2(factors[factors > 0]))
    objective_scale = float(scales[0]) if objective else 1.0
    return Model(derivatives, objective_scale, scales[1:] if rows else model.row_scale).adopt(point)


def gradient_sizes(point: Point, probe: Point | None = None) -> tuple[Vector, Vector]:
    """The sizes of the gradient and then of each row: at the point, and the largest near it.

    A function may be flat at a point by accident, so a `probe` near it is tried if any is.
    """
    model, sizes = point.model, _sizes_at(point)
    if not model.space.count(sizes < FLAT_GRADIENT):
        return sizes, sizes
    probe = probe or model.near(point.x, NEARBY, seed=0)
    return sizes, np.maximum(sizes, _sizes_at(probe) if probe.smooth else 1.0)


def gradient_size(point: Point) -> float:
    """The max-norm of the gradient, with a variable in a narrow box in units of that box."""
    model = point.model
    return model.space.max(_steepest(point.gradient, model.lower, model.upper))


@kernel
def _steepest(gradient: Vector, lower: Vector, upper: Vector) -> float:
    largest = 0.0
    for j in range(len(gradient)):
        width = upper[j] - lower[j]
        largest = max(largest, abs(gradient[j]) * (width if width < NARROW_BOX else 1.0))
    return largest


@kernel
def _row_sizes(indptr: Indices, indices: Indices, data: Vector, fixed: Mask, sizes: Vector) -> None:
    for i in range(len(sizes)):
        for k in range(indptr[i], indptr[i + 1]):
            if not fixed[indices[k]]:
                sizes[i] = max(sizes[i], abs(data[k]))


def _sizes_at(point: Point) -> Vector:
    """Max-norms, over the variables that can move, of the gradient and then of each row."""
    model, jacobian = point.model, point.jacobian
    sizes = np.zeros(1 + model.m)
    sizes[0] = gradient_size(point)
    if isinstance(jacobian, SparseMatrix):
        _row_sizes(jacobian.indptr, jacobian.indices, jacobian.data, model.fixed, sizes[1:])
    else:
        sizes[1:] = row_norms(jacobian, ~model.fixed, model.space)
    return sizes


def row_norms(matrix: Matrix, wanted: np.ndarray, space: Space) -> Vector:
    """Estimates from a few products, over the `wanted` columns."""
    probes = (wanted * space.random(len(wanted), seed) for seed in range(NORM_PROBES))
    return functools.reduce(np.maximum, (np.abs(matrix.dot(probe)) for probe in probes))


def power_of_two_scales(sizes: Vector) -> Vector:
    """The factors that bring gradients of these sizes into the usual range."""
    scales = np.ones(len(sizes))
    _set_scales(sizes, scales)
    return scales


@kernel
def _set_scales(sizes: Vector, scales: Vector) -> None:
    for i, size in enumerate(sizes):
        if 0 < size < FLAT_GRADIENT or size > LARGEST_GRADIENT:
            target = 1.0 if size < FLAT_GRADIENT else LARGEST_GRADIENT
            exponent = np.rint(np.log2(target) - np.log2(size))
            scales[i] = 2.0 ** min(max(exponent, -LARGEST_EXPONENT), LARGEST_EXPONENT)


def nearest_power_of_two(logarithms: Vector) -> Vector:
    return 2.0 ** np.clip(np.round(logarithms), -LARGEST_EXPONENT, LARGEST_EXPONENT)
