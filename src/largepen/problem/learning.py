"""When to learn the structure of a problem's operators, and at which point."""

from collections.abc import Callable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import Work
from largepen.linalg.probing.inverse import ModelInverse
from largepen.linalg.probing.sketch import EASY_STEPS
from largepen.linalg.probing.structure import Structure
from largepen.problem.account import Account
from largepen.problem.box import NEARBY
from largepen.problem.model import Model

# A first probe costs about as much as this many steps of CG. A run that needs as many shows ill
# conditioning, so that a model is known to pay. Otherwise the account must afford it.
HARD_STEPS = 25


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

    def __init__(self, work: Work, account: Account, backend: str) -> None:
        self._backend = backend
        self._work, self._account = work, account
        self.listener: Callable[[], None] | None = None
        self.structure: Structure | None = None
        self.price = 0.0

    def is_due(self, step: int) -> bool:
        """At that step of a run of CG, whether to learn the structure, or then to use it."""
        if self.structure is not None:
            return self._work.cg_iterations >= self.price
        if not EASY_STEPS <= step < HARD_STEPS:
            return step >= HARD_STEPS
        return self._account.affords(HARD_STEPS * self._account.products / self._work.cg_iterations)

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
