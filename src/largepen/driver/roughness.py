"""Tell a kink or noise from mere difficulty, by how second differences shrink with their spacing.

Bisection follows the largest second difference along a segment. With each halving it falls to a
quarter if the functions are smooth, to a half at a kink, and not at all in noise.
"""

from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.methods.run import Run

SHORTEST = 1e-2  # the relative length of the segment
DIRECTIONS = 3  # random ones, which show the size of each function
HALVINGS, COMPARED = 16, 8  # in all, and at the end
ROUNDING = 1e-12  # of a function's size: a smaller second difference is none
NOISE, KINK = 0.8, 0.37  # the least factor for each halving that shows either


class Roughness(NamedTuple):
    """A function that is not smooth, by name."""

    function: str
    noisy: bool

    @property
    def detail(self) -> str:
        return f"{self.function} {'is noisy' if self.noisy else 'has a kink near this point'}"

    @property
    def remedy(self) -> str:
        if self.noisy:
            return "Compute it more accurately, give its derivatives, or raise tol."
        return "Write abs, max or min with extra variables and constraints, or smooth them."


def roughness_between(run: Run, start: Vector, end: Vector) -> Roughness | None:
    """Look along a step, lengthened if it is short."""
    model, space = run.unscaled, run.space
    centre, half = (start + end) / 2, (end - start) / 2
    size = np.maximum(np.abs(centre), 1.0)
    if space.max_norm(half / size) < SHORTEST:
        half = SHORTEST * size * space.random(model.n, seed=0)
    room = np.minimum(centre - model.lower, model.upper - centre)
    half = np.clip(half, -room / 2, room / 2)  # a logarithm looks like a kink from close by

    def values(t: float) -> Vector:
        point = model.evaluate(centre + t * half)
        return np.append(point.f, point.c)

    middle, spacing, line = 0.0, 1.0, [values(t) for t in (-1.0, 0.0, 1.0)]
    # Along a step, a constraint may be all but zero. Among many, so is one in any other direction.
    aside = [model.near(centre, SHORTEST, seed) for seed in range(1, 1 + DIRECTIONS)]
    slopes = np.abs([np.append(at.f, at.c) - line[1] for at in aside]).max(axis=0) / SHORTEST
    sizes = np.fmax(np.abs(line).max(axis=0), slopes) + 1e-300
    floor = max(
        ROUNDING, NOISE * COMPARED * space.max(run.problem.rounding("objective", "constraints"))
    )
    largest = []
    for _ in range(HALVINGS):
        spacing /= 2
        line = [line[0], values(middle - spacing), line[1], values(middle + spacing), line[2]]
        bends = np.abs(np.diff(line, 2, axis=0)) / sizes
        worst = space.maxima(*bends.max(axis=1).tolist())
        place = int(np.argmax(worst))
        if not floor < worst[place] < np.inf:
            return None
        middle, line = middle + (place - 1) * spacing, line[place : place + 3]
        largest.append(worst[place])
    factor = (largest[-1] / largest[-1 - COMPARED]) ** (1 / COMPARED)
    if factor < KINK:
        return None
    row, names = int(bends[place].argmax()) - 1, run.problem.constraint_names
    name = "the objective" if row < 0 else f"c[{row}]" if names is None else names[row]
    return Roughness(max(space.gather((bends[place].max(), name)))[1], factor > NOISE)
