"""When to learn the structure of a problem's operators, and at which point."""

from collections.abc import Callable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import Work
from largepen.linalg.probing.inverse import ModelInverse
from largepen.linalg.probing.structure import Structure
from largepen.problem.box import NEARBY
from largepen.problem.model import Model

# Probing costs about as many products as this many steps of CG. One system that needs them shows
# ill conditioning; easy systems must spend several times as much, so that they pay little for it.
HARD_STEPS, TOTAL_STEPS = 25, 100


class Learner:
    """Lets plain CG go on until it has spent what a model of the operators would cost.

    Attributes
    ----------
    price : float
        The count of CG steps at which the structure is learnt, and after that, at which it is used.
    structure : Structure or None
    listener : callable or None
        Called when a model is about to take over from plain CG.
    """

    def __init__(self, work: Work, backend: str) -> None:
        self._backend = backend
        self._work = work
        self.price: float = work.cg_iterations + TOTAL_STEPS
        self.structure: Structure | None = None
        self.listener: Callable[[], None] | None = None

    def is_due(self, step: int) -> bool:
        """Whether CG has paid the price, at that step of a run."""
        if self.structure is None and step >= HARD_STEPS:
            self.price = 0
        return self._work.cg_iterations >= self.price

    def learn(self, model: Model, x: Vector, y: Vector) -> Structure:
        """Probe near (x, y), where no entry vanishes by accident. y is in the user's units."""
        point, y = model.near(x, NEARBY, seed=0), model.from_user(y)
        if not point.smooth:
            point = model.evaluate(x)
        pull = np.abs(model.space.random(model.m, seed=0)) * (1 + np.abs(y)) * NEARBY
        y = y + np.where((y < 0) | np.isinf(model.c_upper), -pull, pull)
        hessian = model.derivatives.updated_hessian or model.hessian(point, y)
        inverse = ModelInverse(model.space, self._work, model.fixed, self._backend)
        patterns = model.problem.hessian_pattern, model.problem.jacobian_pattern
        self.structure = Structure(
            model.space, inverse, ~model.fixed, hessian, point.jacobian, patterns
        )
        return self.structure
