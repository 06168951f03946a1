"""Find the active set at a solution, and test the conditions under which it has a derivative.

A solution is known only to a tolerance, so each test compares a quantity with the change that one
more Newton step makes in it. That does not depend on the units.
"""

from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.parametric.system import ROUNDING, KKTSystem
from largepen.problem.model import Point

ROUGH = 1e-2  # the relative error of a solve that serves only for these tests
MARGIN = 0.1  # a quantity that a Newton step cuts to this share is taken to vanish
ROUNDS = 5  # of corrections to the active set


class ActiveSet(NamedTuple):
    """Each array covers the variables and then the rows.

    `side` is 1 where the upper bound is active, -1 where the lower one is, and else 0. `weak`
    marks where the multiplier and the distance to the bound both vanish. `step` is Newton's.
    """

    side: Vector
    weak: Mask
    step: Vector


def find_active_set(system: KKTSystem, point: Point, y: Vector) -> ActiveSet:
    """The primal-dual active set method, from a comparison of each multiplier with its gap.

    The system is left restricted to the set found.
    """
    model, space, n = point.model, point.model.space, len(point.x)
    lower, upper = np.append(model.lower, model.c_lower), np.append(model.upper, model.c_upper)
    values, multipliers = np.append(point.x, point.c), np.append(-point.lagrangian_gradient(y), y)
    inequality = lower < upper
    # A force moves a variable of weak curvature farther, so a smaller one holds it on its bound.
    curvature = np.abs(system.hessian.dot(np.sign(space.random(n, seed=0))))
    curvature = np.where(curvature > 0, np.clip(curvature, ROUGH**2, 1.0), 1.0)
    released = values + multipliers / np.append(curvature, np.ones(len(y)))
    side = np.where(released >= upper, 1.0, -1.0 * (released <= lower))
    side[~inequality] = 1.0
    for rounds_left in reversed(range(ROUNDS)):
        active = side != 0
        system.restrict(active)
        # The step takes active values to their bounds, and the other multipliers to zero.
        moves = np.where(side > 0, upper, np.where(active, lower, values)) - values
        step = np.append(moves[:n], np.where(active[n:], 0.0, -y))
        step += system.solve(np.append(multipliers[:n], moves[n:]) - system.product(step), ROUGH)
        image = system.product(step)
        value_steps = np.append(step[:n], image[n:])
        multiplier_steps = np.append(-image[:n], step[n:])

        ahead = values + value_steps
        nearer = np.where(upper - ahead < ahead - lower, 1.0, -1.0)
        gaps = np.minimum(upper - ahead, ahead - lower)
        room = np.where(active, side * (multipliers + multiplier_steps), gaps)
        noise = MARGIN * np.abs(np.where(active, multiplier_steps, value_steps)) + ROUNDING
        wrong = inequality & (room < -noise)
        if not (rounds_left and space.any(wrong.any())):
            break
        side = np.where(wrong, np.where(active, 0.0, nearer), side)
    return ActiveSet(side, inequality & (room <= noise), step)


def is_strict_minimum(system: KKTSystem, ahead: Point, y_ahead: Vector) -> bool:
    """Whether H is positive definite on the null space of the active constraints.

    A solve with a random right-hand side shows negative curvature to CG, and is a step of inverse
    iteration: its result lies mostly along the flattest directions. Their curvature must not
    change much on the way to `ahead`, where the Newton step ends.
    """
    model, space, n = ahead.model, ahead.model.space, len(ahead.x)
    force = space.random(n, seed=0)
    flattest = system.solve(np.append(force, np.zeros(model.m)), ROUGH)[:n]
    curvature, square = space.dots((flattest, force), (flattest, flattest))
    if system.shift or square <= ROUNDING**2:  # no direction is free
        return not system.shift
    change = model.hessian(ahead, y_ahead).dot(flattest) - system.hessian.dot(flattest)
    exact = model.derivatives.hessian_kind == "exact"
    error = ROUNDING if exact else np.sqrt(model.problem.slope_error()) / MARGIN
    rounding = error * square * space.max_norm(system.hessian.dot(force))
    return curvature > rounding + abs(space.dot(flattest, change)) / MARGIN


def keeps_its_rank(system: KKTSystem, ahead: Point) -> bool:
    """Whether J changes little, beside its least singular value, on the way to `ahead`."""
    space, n = ahead.model.space, len(ahead.x)
    direction = space.random(n, seed=0) * system.unknowns[:n]
    stretch = system.jacobian.dot(direction)
    change = ahead.jacobian.dot(direction) - stretch
    if space.max_norm(change) <= ROUNDING * space.max_norm(stretch):
        return True
    return space.max_norm(system.solve(np.append(np.zeros(n), change), ROUGH)[:n]) <= MARGIN
