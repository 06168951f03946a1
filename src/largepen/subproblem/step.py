"""One trust-region step: an approximate minimiser of the model within the bounds.

The safe way is that of Lin and More: a projected search to the Cauchy point, then Newton
directions on the free variables, each with a projected search. When systems are solved exactly,
full steps that guess the whole active set at once are tried first.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.subproblem.faces import Faces, NoDirection
from largepen.subproblem.quadratic import Move, QuadraticModel

MAX_GUESSES = 20
PATIENCE = 4  # guesses in a row that may fail to lower the model
MAX_FACES = 20
MAX_INEXACT_FACES = 4
MAX_PROJECTIONS = 5
SMALL_GAIN = 0.01  # of the decrease so far
NEGLIGIBLE_LENGTH = 1e-10  # the model's value at such a move is rounding error


class Step(NamedTuple):
    """A move, and the multipliers that the model predicts there."""

    move: Move
    multipliers: Vector


def trust_region_step(
    model: QuadraticModel, faces: Faces, radius: float, estimate: Vector, residual: Vector
) -> Step:
    """The step, given an `estimate` of the multipliers and its ``g + J^T y``."""
    faces.begin(model, radius)
    step = _minimise_shifted(model, faces, radius, estimate, residual)
    if faces.indefinite and step.move.square < (radius / 2) ** 2:
        return _lengthened(model, faces, step)
    return step


def _lengthened(model: QuadraticModel, faces: Faces, step: Step) -> Step:
    """Follow negative curvature, where a shift that hides it has left the step short."""
    gradient = model.gradient(step.move, step.multipliers, 0.0)
    best = step
    for p, dy in islice(faces.softest(model, step.move.d), 0, 3, 2):
        sign = -math.copysign(1.0, model.space.dot(gradient, p))
        move, length = model.search(step.move, gradient, sign * p, 0.0)
        if move.value < best.move.value:
            multipliers = step.multipliers + (sign * length) * dy
            best = Step(move, _kept_or_entered(model, step.multipliers, multipliers, move))
    return best


def _minimise_shifted(
    model: QuadraticModel, faces: Faces, radius: float, estimate: Vector, residual: Vector
) -> Step:
    guessed = model.origin
    try:
        if faces.exact:
            step, optimal = _guess_active_set(model, faces, estimate, residual)
            if optimal:
                return step
            guessed = step.move
        start = _cauchy_point(model, radius, faces.shift)
        start = min(start, guessed, key=lambda move: move.shifted(faces.shift))
        return _descend(model, faces, start, estimate)
    except NoDirection:
        faces.shift = 0.0
        return _with_multipliers(model, _cauchy_point(model, radius, 0.0))


def _guess_active_set(
    model: QuadraticModel, faces: Faces, estimate: Vector, residual: Vector
) -> tuple[Step, bool]:
    """The primal-dual active set method. Returns its best step, and whether that is optimal."""
    move = best = model.origin
    guess = np.where(estimate != 0, estimate, model.penalty.multipliers())
    held, failures = model.blocked(move.d, residual), 0
    for _ in range(MAX_GUESSES):
        p, multipliers, _ = faces.direction(model, move, guess, held)
        target = model.move(move.d + p)
        outside = (target.d < model.lower) | (target.d > model.upper)
        pressed = model.blocked(target.d, model.gradient(target, multipliers, faces.shift))
        following = _kept_or_entered(model, guess, multipliers, target)
        rows_moved = _sides_differ(model, guess, following)
        projected = model.space.any(outside.any())
        if not (projected or rows_moved or model.space.any((held & ~pressed).any())):
            if target.value <= best.value or target.square <= NEGLIGIBLE_LENGTH**2:
                return Step(target, following), True
            break
        move = model.move(model.project(move.d, p)) if projected else target
        guess, held = following, outside | (held & pressed)
        if move.shifted(faces.shift) < best.shifted(faces.shift):
            best, failures = move, 0
        elif (failures := failures + 1) >= PATIENCE:
            break
    return _with_multipliers(model, best), False


def _kept_or_entered(model: QuadraticModel, guess: Vector, solved: Vector, move: Move) -> Vector:
    """The multipliers of the active rows that stay so, and of those that have become so."""
    penalty = model.penalty
    inactive = (guess == 0) & ~penalty.equality
    return np.where(inactive, penalty.multipliers(move.jd), penalty.on_side(guess, solved))


def _sides_differ(model: QuadraticModel, old: Vector, new: Vector) -> bool:
    return model.space.any(((np.sign(old) != np.sign(new)) & ~model.penalty.equality).any())


def _cauchy_point(model: QuadraticModel, radius: float, shift: float) -> Move:
    """Projected gradient steps, for as long as they change the face and gain well."""
    move = model.origin
    for _ in range(MAX_PROJECTIONS):
        gradient = model.gradient(move, model.penalty.multipliers(move.jd), shift)
        direction = np.where(model.blocked(move.d, gradient), 0.0, -gradient / model.metric)
        length, room = model.length(direction), radius - math.sqrt(move.square)
        if not (0 < length < math.inf and room > 0):
            break
        direction *= room / length
        previous, (move, _) = move, model.search(move, gradient, direction, shift)
        if not move.value < previous.value:
            return previous
        moved = _on_bound(model, move) != _on_bound(model, previous)
        if previous.value - move.value < -SMALL_GAIN * move.value or not model.space.any(
            moved.any()
        ):
            break
    return move


def _descend(model: QuadraticModel, faces: Faces, move: Move, estimate: Vector) -> Step:
    """Lower the model face by face. Variables are released only at the minimiser on a face."""
    held: Mask | None = None
    for _ in range(MAX_FACES if faces.exact else MAX_INEXACT_FACES):
        forces = model.penalty.multipliers(move.jd)
        if held is None:
            held = model.blocked(move.d, model.gradient(move, forces, faces.shift))
        guess = np.where(forces * estimate > 0, estimate, forces)
        p, estimate, truncated = faces.direction(model, move, guess, held)
        gradient, wanted = model.gradient(move, forces, faces.shift), p != 0
        previous, (move, step) = move, model.search(move, gradient, p, faces.shift)
        if not move.shifted(faces.shift) <= previous.shifted(faces.shift):
            move = previous
        stopped = wanted & (p == 0) | ((p != 0) & _on_bound(model, move))
        if truncated:
            break
        if model.space.any(stopped.any()):
            held = held | stopped
        elif step < 1 and _sides_differ(model, forces, model.penalty.multipliers(move.jd)):
            continue
        elif step < 1 or not faces.exact:
            break
        else:
            following = _kept_or_entered(model, guess, estimate, move)
            pressed = model.blocked(move.d, model.gradient(move, following, faces.shift))
            if not (
                _sides_differ(model, guess, following) or model.space.any((held > pressed).any())
            ):
                return Step(move, following)
            held = pressed
    return _with_multipliers(model, move)


def _on_bound(model: QuadraticModel, move: Move) -> Mask:
    return (move.d <= model.lower) | (move.d >= model.upper)


def _with_multipliers(model: QuadraticModel, move: Move) -> Step:
    return Step(move, model.penalty.multipliers(move.jd))
