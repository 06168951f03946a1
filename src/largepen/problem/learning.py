"""When to learn the structure of a problem's operators, and at which point."""

from collections.abc import Callable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import Work
from largepen.linalg.probing.inverse import ModelInverse
from largepen.linalg.probing.sketch import EASY_STEPS
from largepen.linalg.probing.structure import Structure
from largepen.problem.box import NEARBY
from largepen.problem.model import Model

# Probing costs about as many products as this many steps of CG. One run that needs them shows ill
# conditioning. Shorter runs must spend more, and their first steps count for less.
HARD_STEPS, TOTAL_STEPS, EASY_SHARE = 25, 75, 0.25


class Learner:
    """Lets plain CG go on until it has spent what a model of the operators would cost.

    Attributes
    ----------
    price : float
        The count of CG steps from which the structure is used.
    structure : Structure or None
    listener : callable or None
        Called when a model is about to take over from plain CG.
    """

    def __init__(self, work: Work, backend: str) -> None:
        self._backend = backend
        self._work = work
        self.listener: Callable[[], None] | None = None
        self.structure: Structure | None = None
        self.price, self._spent = 0.0, 0.0

    def is_due(self, step: int) -> bool:
        """Count that step of a run of CG. Say whether to learn the structure, or then to use it."""
        if self.structure is not None:
            return self._work.cg_iterations >= self.price
        self._spent += 1.0 if step >= EASY_STEPS else EASY_SHARE
        return step >= HARD_STEPS or self._spent >= TOTAL_STEPS

    def learn(self, model: Model, x: Vector, y: Vector) -> Structure:
        """Probe near (x, y), where no entry vanishes by accident. y is in the user's units."""
        point, y = model.near(x, NEARBY, seed=0), model.scaled_multipliers(y)
        if not point.smooth:
            point = model.evaluate(x)
        pull = np.abs(model.space.random(model.m, seed=0)) * (1 + np.abs(y)) * NEARBY
        y = y + np.where((y < 0) | np.isinf(model.c_upper), -pull, pull)
        approximation = model.derivatives.approximation
        updated = None if approximation is None else approximation.updated
        hessian = model.hessian(point, y) if updated is None else updated
        inverse = ModelInverse(model.space, self._work, model.fixed, self._backend)
        patterns = model.problem.hessian_pattern, model.problem.jacobian_pattern
        self.structure = Structure(
            model.space, inverse, ~model.fixed, hessian, point.jacobian, patterns
        )
        return self.structure
