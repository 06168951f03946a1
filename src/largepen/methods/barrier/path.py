"""The state that both phases of the barrier method advance, and the test that ends them."""

import math

from largepen.linalg.matrices import Matrix
from largepen.methods.barrier.interior import Interior
from largepen.methods.barrier.newton import NewtonSystem
from largepen.methods.run import Run

STEP_ACCURACY = 3.0  # times tol: the relative distance to the solution that is close enough
GAP_ACCURACY = 10.0  # times tol: and the relative duality gap
POLISH_GAIN = 0.7  # a step past the first solution must cut the error by this factor,
POLISH_PATIENCE = 3  # at least once in this many
POLISH_LIMIT = 40
TINY_STEP = 1e-14  # relative to x


class Arrived(Exception):
    """The path has reached an accurate solution."""


class CentralPath:
    """The current point, the barrier parameter tau, and the record of progress.

    A first-order test can pass far from the solution of an ill-conditioned problem, such as one
    with a tiny control cost. So the path goes on until the distance left, estimated from the
    last step and the rate of convergence, is small too, or until round-off stops it.

    Attributes
    ----------
    solved : bool
        Whether some point has passed the first-order test.
    only_feasibility : bool
        Whether there is no objective. If so, the first Hessian given is zero.
    negligible : float
        A residual of the constraints that does not matter, in any row's units.
    affine_length : float
        The length of the latest step with tau = 0, which aims at the solution itself.
    """

    def __init__(
        self,
        run: Run,
        here: Interior,
        newton: NewtonSystem,
        hessian: Matrix,
        tau: float,
        only_feasibility: bool,
    ) -> None:
        self.run, self.newton, self.only_feasibility = run, newton, only_feasibility
        self.space, self.model = run.space, here.bounds.model
        least_scale = self.space.min(self.model.row_scale.min(initial=1.0))
        self.negligible = 1e-3 * run.options.tol * least_scale
        self.relative_step = math.inf
        self.affine_length = self._largest_x = 0.0
        self.resume(here, tau)
        self._hessian: Matrix | None = None if only_feasibility else hessian
        self._zero = hessian if only_feasibility else None

    def hessian(self) -> Matrix:
        """The Hessian at the current point."""
        if self._hessian is None:
            self._hessian = self.model.hessian(self.here.point, self.here.y)
        return self._hessian

    def newton_hessian(self) -> Matrix:
        """The Hessian for Newton steps. With no objective y tends to zero, so it is left out."""
        return self._zero or self.hessian()

    def jump(self, new: Interior) -> None:
        """Change the point without counting an iteration."""
        self.here, self._hessian = new, None

    def resume(self, new: Interior, tau: float) -> None:
        """Go on from a new point, as if no solution had been found."""
        self.jump(new)
        self.tau, self.solved = tau, False
        self._least_error, self._polished, self._idle = math.inf, 0, 0

    def record(self, sigma: float) -> bool:
        """Report the current point, and say whether it passes the first-order test."""
        here = self.here
        passed = self.run.record(here.point, here.y, 1 / sigma, here.lagrangian_gradient)
        self.solved |= passed
        return passed

    def advance(self, new: Interior, sigma: float) -> None:
        """Take a step. Raises `Arrived` at an accurate solution."""
        old, x = self.here, new.point.x
        self.jump(new)
        change = x - old.point.x
        length, size = map(math.sqrt, self.space.dots((change, change), (x, x)))
        self._largest_x = max(self._largest_x, size, length)
        size = size + 1e-3 * self._largest_x or 1.0  # the solution may be the origin
        self.relative_step = length / size
        # While tau rests, the steps are short although the solution may be far.
        distance, self.affine_length = max(length, self.affine_length) / size, 0.0
        passed = self.record(sigma)
        if self.solved and (self._exhausted() or (passed and self._accurate(old, distance))):
            raise Arrived
        if self.run.derivatives.hessian_kind == "exact":
            old.point.release()  # the callers may still hold the first point

    def is_feasible(self) -> bool:
        """Whether the constraints hold with a margin, both scaled and in the user's units."""
        excess = self.here.point.excess
        violation = self.space.max_norm(excess, excess / self.model.row_scale)
        return violation <= 0.1 * self.run.options.tol

    def least_tau(self) -> float:
        """A barrier parameter small enough for the stopping test, with a wide margin."""
        gradient = self.space.max_norm(self.here.point.gradient)
        needed = self.run.options.tol * min(1.0, max(self.model.objective_scale, gradient))
        return needed * (1e-14 if self.solved else 1e-6)

    def _accurate(self, old: Interior, distance: float) -> bool:
        here, tol = self.here, self.run.options.tol
        if self.only_feasibility or self.space.max_norm(here.point.gradient) == 0:
            return True
        rate = here.error / old.error if old.error else 0.0
        if old.complementarity:  # at a degenerate bound, x converges like the root of gap * z
            now, before = (self.space.max_norm(at.gap * at.z) for at in (here, old))
            rate = max(rate, math.sqrt(now / before))
        gap = here.complementarity * here.bounds.count + abs(self.space.dot(here.y, here.residual))
        scale = max(abs(here.point.f), min(1.0, self.model.objective_scale))
        near = distance * min(rate, 1.0) <= STEP_ACCURACY * tol
        return near and gap <= GAP_ACCURACY * tol * scale

    def _exhausted(self) -> bool:
        error = self.here.complementarity or self.here.error
        self._idle = 0 if error < POLISH_GAIN * self._least_error else self._idle + 1
        self._least_error = min(self._least_error, error)
        self._polished += 1
        return self._idle >= POLISH_PATIENCE or self._polished >= POLISH_LIMIT
