"""Linear and convex quadratic programs: how they are recognised, and Mehrotra's start for them."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.methods.barrier.interior import OFF_CENTRE, Interior
from largepen.methods.run import CANCELLATION
from largepen.problem.box import BOUND_PUSH, NEARBY
from largepen.problem.model import Point

OVERSHOOT = 1.5  # times the most negative gap or z, by which all are raised


def constant_hessian(point: Point) -> Matrix | None:
    """The Hessian, if the rows are linear and f is quadratic as far as a random point nearby."""
    model = point.model
    probe = model.near(point.x, NEARBY, seed=0)
    if not (probe.finite and _is_linear(point.jacobian, point, probe, point.c, probe.c)):
        return None
    hessian = model.hessian(point, np.zeros(model.m))
    return hessian if is_quadratic_between(point, probe, hessian) else None


def is_quadratic_between(old: Point, new: Point, hessian: Matrix) -> bool:
    """Whether the derivatives at one point predict the rows and the gradient at another."""
    linear = _is_linear(old.jacobian, old, new, old.c, new.c)
    return linear and _is_linear(hessian, old, new, old.gradient, new.gradient)


def _is_linear(slopes: Matrix, old: Point, new: Point, before: Vector, after: Vector) -> bool:
    if not isinstance(slopes, SparseMatrix):
        return False
    terms = slopes.magnitudes().dot(np.abs(old.x) + np.abs(new.x)) + np.abs(before)
    return bool(np.all(np.abs(after - before - slopes.dot(new.x - old.x)) <= CANCELLATION * terms))


def mehrotras_start(here: Interior, projection: tuple[Vector, Vector], y: Vector) -> Interior:
    """Go to the `projection` of x and s on the rows, and from there well inside the bounds.

    z begins as the gradient that the least-squares y leaves. The gaps and z are then raised until
    all are positive and their products are alike (Mehrotra, 1992, section 7).
    """
    bounds, model, (x, s) = here.bounds, here.bounds.model, projection
    column, sign, offset, damping = bounds.sides
    v = np.concatenate([x, s])
    gap = sign * v[column] - offset
    z = sign * np.concatenate([here.point.lagrangian_gradient(y), -y[bounds.inequalities]])[column]
    z = np.where(damping > 0, z, np.maximum(z, 0.0))  # of two bounds, one takes the force
    push, lift = (max(-OVERSHOOT * each.min(), BOUND_PUSH) for each in (gap, z))
    lower, upper = np.append(model.lower, bounds.s_lower), np.append(model.upper, bounds.s_upper)
    gap, z = np.minimum(gap + push, (upper - lower)[column]), z + lift
    products = gap @ z / 2
    push, z = push + products / z.sum(), z + products / gap.sum()
    room = np.minimum(push, (upper - lower) / 2)
    v = np.clip(v, lower + room, upper - room)
    point, s = model.evaluate(v[: model.n]), v[model.n :]
    if not point.smooth:
        return here
    gap = bounds.gaps(point.x, s)
    return Interior(bounds, point, s, y, gap, np.minimum(z, OFF_CENTRE * np.median(gap * z) / gap))
