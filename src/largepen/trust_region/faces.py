"""Newton directions on a face of the model: some variables held, some rows active."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import AugmentedSolver, NotConvex
from largepen.linalg.cg import Exit, Region
from largepen.linalg.cg.condensed import CondensedSolver, MayTruncate
from largepen.linalg.shifts import FIRST_SHIFT, SHIFT_DECAY, NoDirection, Shifts
from largepen.problem.box import NUDGE
from largepen.trust_region.quadratic import MAX_NEWTON_STEPS, Move, QuadraticModel
from largepen.trust_region.radius import OVERSHOOT

EXACT_TOLERANCE = 1e-8
ROUGH_TOLERANCE = 1e-2  # of a solve that only steers the shift, corrects a step or is the first
MAX_DECAY = 1e3  # of the shift, in one step


class Direction(NamedTuple):
    """The way to the minimiser on a face, and the multipliers there."""

    p: Vector
    multipliers: Vector
    truncated: bool


class Faces:
    """Solves for Newton directions, and keeps them in the trust region.

    With an exact solver it does so as More and Sorensen do, by a shift of the Hessian, which it
    carries from step to step. Otherwise CG is truncated at the boundary.

    Attributes
    ----------
    shift : float
        The multiple of the metric that is added to H.
    limited : bool
        Whether the shift had to be raised for the radius since `begin`.
    jammed : bool
        Whether a step has been cut short for needing too many faces.
    """

    def __init__(self, solver: AugmentedSolver) -> None:
        self.solver = solver
        self.shift, self.limited, self.jammed = 0.0, False, False
        self.forcing = ROUGH_TOLERANCE  # the relative residual at which an inexact CG stops
        self._truncating: CondensedSolver | None = None
        self._decay = SHIFT_DECAY
        self._shifts: Shifts | None = None
        self._radius = 0.0
        self._noise: Vector | None = None
        self._since_indefinite = math.inf  # in steps
        self._active: Mask | None = None  # the rows of the system that is prepared
        self._diagonal: Vector

    @property
    def exact(self) -> bool:
        return self._truncating is None

    @property
    def indefinite(self) -> bool:
        """Whether the shift is there, as far as is known, to make the model convex."""
        return self.exact and self._since_indefinite <= 2

    def begin(self, model: QuadraticModel, radius: float) -> None:
        """Start on a new step."""
        if isinstance(self.solver, MayTruncate):
            self._truncating = self.solver.truncating(model.hessian, model.jacobian)
        if not self.exact:
            self.shift = 0.0
        self._radius, self.limited, self._active = radius, False, None
        self._since_indefinite += 1

    def relax(self) -> None:
        """Lower the shift after a good step, and ever faster while it need not be raised."""
        self.shift /= self._decay
        self._decay = min(self._decay * SHIFT_DECAY, MAX_DECAY)

    def direction(self, model: QuadraticModel, start: Move, guess: Vector, held: Mask) -> Direction:
        """From `start` to the minimiser on the face whose rows are those where `guess` is not 0.

        The unknown is the change of the multipliers from `guess`, which keeps the right-hand side
        small near a solution, however large mu is.
        """
        penalty = model.penalty
        active = (guess != 0) | penalty.equality
        side = np.where(guess > 0, penalty.above, penalty.below)
        ry = np.where(active, (guess - side) / penalty.mu - start.jd, 0.0)
        e = np.where(active, 1 / penalty.mu, math.inf)
        self._active = None
        for _ in range(MAX_NEWTON_STEPS):
            model.space.poll()
            rx = -model.gradient(start, guess, self.shift)
            try:
                self._diagonal = np.where(held, math.inf, self.shift * model.metric)
                self.solver.prepare(model.hessian, model.jacobian, self._diagonal, e)
                p, dy, truncated = self._solve(model, rx, ry, self.forcing)
                if not self.exact or self._fits(model, start, p):
                    self._active = active
                    return Direction(p, guess + dy, truncated)
            except NotConvex:
                if not self.exact:
                    break
                self._convexify(model)
        raise NoDirection

    def correction(
        self, model: QuadraticModel, error: Vector, forces: Vector
    ) -> tuple[Vector, Vector] | None:
        """The changes of d and the multipliers on the latest face, if c is off by `error`.

        Rows that have left their range meanwhile, as `forces` shows, join the face.
        """
        if self._active is None:
            return None
        mu, entering = model.penalty.mu, (forces != 0) & ~self._active
        ry = -np.where(self._active, error, forces / mu)
        try:
            if model.space.any(entering.any()):
                active, self._active = self._active | entering, None
                e = np.where(active, 1 / mu, math.inf)
                self.solver.prepare(model.hessian, model.jacobian, self._diagonal, e)
                self._active = active
            return self._solve(model, model.origin.d, ry, ROUGH_TOLERANCE)[:2]
        except NotConvex:
            return None

    def stiff_correction(self, model: QuadraticModel, error: Vector, shift: float) -> Vector | None:
        """The change of d that cancels an `error` in the gradient, under a further `shift`."""
        if self._active is None or not self.exact:
            return None
        e = np.where(self._active, 1 / model.penalty.mu, math.inf)
        try:
            d = self._diagonal + shift * model.metric
            self.solver.prepare(model.hessian, model.jacobian, d, e)
            return self.solver.solve(-error, model.origin.jd, ROUGH_TOLERANCE)[0]
        except NotConvex:
            self._active = None
            return None

    def softest(self, model: QuadraticModel, d: Vector) -> Iterator[tuple[Vector, Vector]]:
        """Inverse iteration from d on the latest face, with the changes of the multipliers.

        The directions tend to that of least curvature. Each is one radius long.
        """
        if self._noise is None:
            self._noise = model.space.random(len(d), seed=0)
        noise = self._noise / np.sqrt(model.metric)
        p = d + (NUDGE * model.length(d) / model.length(noise)) * noise
        with suppress(NotConvex):
            while self._active is not None:
                p, dy = self.solver.solve(model.metric * p, model.origin.jd, ROUGH_TOLERANCE)
                if not 0 < (length := model.length(p)) < math.inf:
                    return
                p *= self._radius / length
                yield p, dy * (self._radius / length)

    def _solve(
        self, model: QuadraticModel, rx: Vector, ry: Vector, forcing: float
    ) -> tuple[Vector, Vector, bool]:
        if self._truncating is None:
            return *self.solver.solve(rx, ry, EXACT_TOLERANCE), False
        region = Region(model.metric, self._radius)
        p, dy, exit_ = self._truncating.solve_within(region, rx, ry, forcing)
        return p, dy, exit_ is not Exit.CONVERGED

    def _fits(self, model: QuadraticModel, start: Move, p: Vector) -> bool:
        """Whether the direction ends in the region. If not, raise the shift by Hebden's rule."""
        length = model.length(model.project(start.d, p))
        if length <= OVERSHOOT * max(self._radius, math.sqrt(start.square)):
            return True
        whole = start.d + p
        weighted = model.metric * whole
        response, _ = self.solver.solve(weighted, model.origin.jd, ROUGH_TOLERANCE)
        square, compliance = model.space.dots((whole, weighted), (response, weighted))
        if not 0 < compliance < math.inf:
            raise NotConvex("the system is singular")
        self.shift += square / compliance * (math.sqrt(square) / self._radius - 1)
        self.limited, self._decay = True, SHIFT_DECAY
        return False

    def _convexify(self, model: QuadraticModel) -> None:
        if self._shifts is None:  # start from a share of what would cut a gradient step to fit
            gradient = model.gradient(model.origin, model.penalty.multipliers(), 0.0)
            steepest = model.space.max_norm(gradient / np.sqrt(model.metric))
            self._shifts = Shifts(FIRST_SHIFT**2 * (steepest or 1.0) / self._radius)
        self.shift = self._shifts.last = self._shifts.above(self.shift)
        self._decay, self._since_indefinite = SHIFT_DECAY, 0
