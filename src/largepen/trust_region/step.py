"""One trust-region step: an approximate minimiser of the model within the bounds.

The safe way is that of Lin and More: a projected search to the Cauchy point, then Newton
directions on the free variables, each with a projected search. When systems are solved exactly,
full steps that guess the whole active set at once are tried first, and an interior method takes
the place of the safe way once that has run out of faces.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.shifts import NoDirection
from largepen.trust_region.faces import Faces
from largepen.trust_region.interior import predict_face
from largepen.trust_region.quadratic import Move, QuadraticModel
from largepen.trust_region.radius import NEAR_BOUNDARY

PATIENCE = 4  # guesses in a row that may fail to lower the model
MAX_FACES, MAX_INEXACT_FACES = 20, 8  # that one step may guess, or search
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
    step = Step(model.origin, estimate)
    try:
        if faces.exact:
            guess = np.where(estimate != 0, estimate, model.penalty.multipliers())
            held = model.blocked(model.origin.d, residual)
            step, optimal = _guess_active_set(model, faces, Step(model.origin, guess), held)
            if optimal:
                return step
            if faces.jammed and (inside := _from_inside(model, faces, radius, step, estimate)):
                return inside
        return _descend(model, faces, radius, Step(step.move, estimate))
    except NoDirection:
        faces.shift = 0.0
        return _with_multipliers(model, _cauchy_point(model, radius, 0.0, model.origin))


def _from_inside(
    model: QuadraticModel, faces: Faces, radius: float, rival: Step, estimate: Vector
) -> Step | None:
    """The step by way of the interior, unless that does no better than `rival`."""
    move, guess, low, high = predict_face(model, faces.solver, radius, faces.shift, estimate)
    snapped = model.move(np.where(low, model.lower, np.where(high, model.upper, move.d)))
    held = low | high | model.point.model.fixed
    step, optimal = _guess_active_set(model, faces, Step(snapped, guess), held)
    if optimal:
        return step
    if move.square > radius**2:
        move = model.move(move.d * (radius / math.sqrt(move.square)))
    best = min(Step(move, guess), step, key=lambda candidate: candidate.move.value)
    if best.move.value < rival.move.value:
        return best
    faces.jammed = False
    return None


def _guess_active_set(
    model: QuadraticModel, faces: Faces, start: Step, held: Mask
) -> tuple[Step, bool]:
    """The primal-dual active set method. Returns its best step, and whether that is optimal."""
    (move, guess), best, failures = start, model.origin, 0
    for _ in range(MAX_FACES):
        p, multipliers, _ = faces.direction(model, move, guess, held)
        target = model.move(move.d + p)
        outside = (target.d < model.lower) | (target.d > model.upper)
        pressed = _pressed(model, faces, Step(target, multipliers))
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


def _cauchy_point(model: QuadraticModel, radius: float, shift: float, rival: Move) -> Move:
    """Projected gradient steps, while they change the face and gain well; or `rival` if lower."""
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
            move = previous
            break
        moved = _on_bound(model, move) != _on_bound(model, previous)
        gained = previous.value - move.value >= -SMALL_GAIN * move.value
        if not (gained and model.space.any(moved.any())):
            break
    return move if move.shifted(shift) <= rival.shifted(shift) else rival


def _descend(model: QuadraticModel, faces: Faces, radius: float, step: Step) -> Step:
    """Lower the model face by face. Variables are released only at the minimiser on a face."""
    step = Step(_cauchy_point(model, radius, faces.shift, step.move), step.multipliers)
    held = _pressed(model, faces, _with_multipliers(model, step.move))
    for _ in range(MAX_FACES if faces.exact else MAX_INEXACT_FACES):
        step, following = _search_face(model, faces, radius, step, held)
        if following is None:
            return step
        held = following
    faces.jammed = True
    return _with_multipliers(model, step.move)


def _search_face(
    model: QuadraticModel, faces: Faces, radius: float, start: Step, held: Mask
) -> tuple[Step, Mask | None]:
    """Search along a Newton direction. Returns also what to hold next, or None if all is done."""
    space, forces = model.space, model.penalty.multipliers(start.move.jd)
    guess = np.where(forces * start.multipliers > 0, start.multipliers, forces)
    p, solved, truncated = faces.direction(model, start.move, guess, held)
    wanted, gradient = p != 0, model.gradient(start.move, forces, faces.shift)
    move, share = model.search(start.move, gradient, p, faces.shift)
    if not move.shifted(faces.shift) <= start.move.shifted(faces.shift):
        move = start.move
    reached = _with_multipliers(model, move)
    if truncated and move.square >= (NEAR_BOUNDARY * radius) ** 2:
        return reached, None
    stopped = wanted & _on_bound(model, move)
    if space.any(stopped.any()) or (
        share < 1 and _sides_differ(model, forces, reached.multipliers)
    ):
        return Step(move, solved), held | stopped
    if truncated and move.value < start.move.value:
        return Step(move, solved), _pressed(model, faces, reached)
    if share < 1 or not faces.exact:
        return reached, None
    minimiser = Step(move, _kept_or_entered(model, guess, solved, move))
    pressed = _pressed(model, faces, minimiser)
    changed = _sides_differ(model, guess, minimiser.multipliers) or space.any(
        (held > pressed).any()
    )
    return minimiser, pressed if changed else None


def _pressed(model: QuadraticModel, faces: Faces, step: Step) -> Mask:
    return model.blocked(step.move.d, model.gradient(*step, faces.shift))


def _on_bound(model: QuadraticModel, move: Move) -> Mask:
    return (move.d <= model.lower) | (move.d >= model.upper)


def _with_multipliers(model: QuadraticModel, move: Move) -> Step:
    return Step(move, model.penalty.multipliers(move.jd))
