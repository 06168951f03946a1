"""Find a usable starting point, and scale the objective and each row by its gradient there."""

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.matrices import SparseMatrix
from largepen.problem.derivatives import Derivatives
from largepen.problem.model import Model, Point

LARGEST_GRADIENT = 100.0  # steeper functions are scaled down to this
FLAT_GRADIENT = 0.1  # flatter ones are scaled up to 1
LARGEST_EXPONENT = 100
PROBE_DISTANCE = 0.1  # of the second point, relative to max(1, |x|)
NORM_PROBES = 4  # products that estimate the row norms of an operator
BOUND_PUSH = 1e-2


def pushed_inside(x: Vector, lower: Vector, upper: Vector, push: float = BOUND_PUSH) -> Vector:
    """x, at least ``push * min(max(1, |bound|), width of the box)`` from each bound."""
    width = upper - lower
    with np.errstate(invalid="ignore"):  # an infinite bound gives NaN, which fmax and fmin skip
        floor = lower + push * np.minimum(np.maximum(1.0, np.abs(lower)), width)
        ceiling = upper - push * np.minimum(np.maximum(1.0, np.abs(upper)), width)
    return np.fmin(np.fmax(x, floor), ceiling)


def scaled_start(derivatives: Derivatives, x: Vector, *, objective: bool, rows: bool) -> Point:
    """The point at x of a model in which the objective and the rows are scaled, if asked."""
    model = Model(derivatives, 1.0, np.ones(derivatives.problem.m))
    point = _usable_point(model, x)
    if not (objective or rows):
        return point
    sizes = _gradient_sizes(point)
    if model.space.any((sizes < FLAT_GRADIENT).any()):
        # A function may be flat at x by accident. Only one that is flat nearby too is scaled up.
        reach = np.minimum(np.maximum(1.0, np.abs(point.x)), model.upper - model.lower)
        nearby = point.x + PROBE_DISTANCE * reach * model.space.random(model.n, seed=0)
        probe = model.evaluate(pushed_inside(nearby, model.lower, model.upper))
        elsewhere = _gradient_sizes(probe) if probe.smooth else np.ones_like(sizes)
        sizes = np.where(sizes < FLAT_GRADIENT, np.maximum(sizes, elsewhere), sizes)
    scales = _power_of_two_scales(sizes)
    objective_scale = float(scales[0]) if objective else 1.0
    return Model(derivatives, objective_scale, scales[1:] if rows else model.row_scale).adopt(point)


def _usable_point(model: Model, x: Vector) -> Point:
    """The point at x or, if a function is singular on a bound there, just inside."""
    point = model.evaluate(x)
    if point.smooth:
        return point
    inside = pushed_inside(point.x, model.lower, model.upper)
    if model.space.any((inside != point.x).any()) and (moved := model.evaluate(inside)).smooth:
        return moved
    if not np.isfinite(point.f):
        culprit = "objective"
    elif not point.finite:
        culprit = "constraints"
    else:
        culprit = "jacobian" if model.space.all_finite(point.gradient) else "gradient"
    detail = f"{culprit}(x) returned NaN or infinity at the starting point"
    raise Halt(Status.EVALUATION_ERROR, detail)


def _gradient_sizes(point: Point) -> Vector:
    """Max-norms, over the variables that can move, of the gradient and then of each row."""
    model, jacobian = point.model, point.jacobian
    free = ~model.fixed
    sizes = np.zeros(1 + model.m)
    sizes[0] = model.space.max_norm(point.gradient * free)
    if isinstance(jacobian, SparseMatrix):
        filled = np.flatnonzero(np.diff(jacobian.indptr))
        entries = np.abs(jacobian.data)
        entries *= free[jacobian.indices]
        sizes[1 + filled] = np.maximum.reduceat(entries, jacobian.indptr[filled])
    else:
        for seed in range(NORM_PROBES):
            product = jacobian.dot(model.space.random(model.n, seed) * free)
            np.maximum(sizes[1:], np.abs(product), out=sizes[1:])
    return sizes


def _power_of_two_scales(sizes: Vector) -> Vector:
    sizes = np.where(sizes > 0, sizes, 1.0)
    target = np.where(sizes < FLAT_GRADIENT, 1.0, np.minimum(sizes, LARGEST_GRADIENT))
    exponents = np.round(np.log2(target) - np.log2(sizes))
    return 2.0 ** np.clip(exponents, -LARGEST_EXPONENT, LARGEST_EXPONENT)
