"""The state that the barrier method's steps advance, and the test that ends them."""

import math

from largepen.linalg.matrices import Matrix
from largepen.methods.barrier.interior import NEGLIGIBLE, Interior
from largepen.methods.barrier.newton import NewtonSystem
from largepen.methods.barrier.quadratic import is_quadratic_between
from largepen.methods.run import ROUND_OFF, Run
from largepen.problem.model import Point
from largepen.stalling import Stall

TAU_SHARE = 1e-5  # of tol: the least tau before the first-order test passes
STEP_ACCURACY = 3.0  # times tol: leeway for a distance judged by the rate, which overstates it
POLISH_PATIENCE = 3  # steps that may fail to cut the error, once the duality gap is closed


class CentralPath:
    """The current point, the parameters tau and sigma, and how near a solution is.

    A first-order test can pass far from the solution: where there are many bounds, each of which
    adds to the duality gap, or where curvature is weak, as with a tiny control cost. So the path
    goes on until the gap is closed and the distance left, estimated from the last step and the
    rate of convergence, is small too.

    Attributes
    ----------
    solved : bool
        Whether some point has passed the first-order test.
    arrived : bool
        Whether such a point is accurate too, or as accurate as round-off allows.
    only_feasibility : bool
        Whether there is no objective. If so, the first Hessian given is zero.
    negligible : float
        A residual of the constraints that does not matter, in any row's units.
    funnel : float
        A violation, in the 1-norm, that a step against the filter must stay well under.
    constant_hessian : matrix or None
        For as long as the problem has behaved as a quadratic program.
    relative_step : float
        The length of the latest step, relative to x.
    affine_length : float
        The length of the latest step with tau = 0, which aims at the solution itself.
    """

    def __init__(
        self,
        run: Run,
        here: Interior,
        newton: NewtonSystem,
        hessian: Matrix | None,
        tau: float,
        only_feasibility: bool,
    ) -> None:
        self.run, self.newton, self.only_feasibility = run, newton, only_feasibility
        self.space, self.model = run.space, here.bounds.model
        least_scale = self.space.min(self.model.row_scale.min(initial=1.0))
        self.negligible = NEGLIGIBLE * run.options.tol * least_scale
        self.relative_step = self.sigma = math.inf
        self.affine_length = self._largest_x = 0.0
        self.funnel = here.theta
        self.constant_hessian: Matrix | None = None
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

    def stays_quadratic(self, new: Point) -> bool:
        """Whether H and J have been constant, and explain a new point too. It then shares J."""
        old, hessian = self.here.point, self.constant_hessian
        if hessian is None or not is_quadratic_between(old, new, hessian):
            self.constant_hessian = None
            return False
        new.jacobian = old.jacobian
        return True

    def jump(self, new: Interior) -> None:
        """Change the point without counting an iteration."""
        self.here, self._hessian = new, self.constant_hessian

    def resume(self, new: Interior, tau: float) -> None:
        """Go on from a new point, as if no solution had been found."""
        self.jump(new)
        self.tau, self.solved, self.arrived = tau, False, False
        self._polish = Stall(POLISH_PATIENCE)

    def record(self) -> bool:
        """Report the current point, and say whether it passes the first-order test."""
        here = self.here
        passed = self.run.record(here.point, here.y, 1 / self.sigma, here.lagrangian_gradient)
        self.solved |= passed
        return passed

    def advance(self, new: Interior) -> None:
        """Take a step."""
        old, x = self.here, new.point.x
        if self.constant_hessian is not None and new.point.jacobian is not old.point.jacobian:
            self.stays_quadratic(new.point)
        self.jump(new)
        change = x - old.point.x
        length, size = map(math.sqrt, self.space.dots((change, change), (x, x)))
        self._largest_x = max(self._largest_x, size, length)
        size = size + 1e-3 * self._largest_x or 1.0  # the solution may be the origin
        self.relative_step = length / size
        # While tau rests, the steps are short although the solution may be far.
        distance, self.affine_length = max(length, self.affine_length), 0.0
        passed = self.record()
        if self.solved:
            self.arrived = (
                passed and self._is_accurate(old, distance, size)
            ) or self._is_exhausted()
        if self.run.derivatives.hessian_kind == "exact":
            old.point.release()  # the callers may still hold the first point

    def is_feasible(self) -> bool:
        """Whether the constraints hold with a margin, both scaled and in the user's units."""
        excess = self.here.point.excess
        violation = self.space.max_norm(excess, excess / self.model.row_scale)
        return violation <= 0.1 * self.run.options.tol

    def least_tau(self) -> float:
        """A barrier parameter small enough for the stopping test and the duality gap.

        Until the test passes, a far smaller one would only spoil the conditioning.
        """
        gradient = self.space.max_norm(self.here.point.gradient)
        needed = self.run.options.tol * min(1.0, max(self.model.objective_scale, gradient))
        return needed * (ROUND_OFF if self.solved else TAU_SHARE)

    def _open_gap(self, more: float = 0.0) -> bool:
        """Whether the bounds' duality gap, and `more`, exceed tol times the larger of 1 and f.

        An f that was scaled up is held to its own size too, within a factor of ten.
        """
        here, f, unit = self.here, abs(self.here.point.f), self.model.objective_scale
        scale = min(max(f, unit), 10 * max(f, min(1.0, unit)))
        return here.dual.mean_product * here.bounds.count + more > self.run.options.tol * scale

    def _is_accurate(self, old: Interior, distance: float, size: float) -> bool:
        here = self.here
        if self.only_feasibility or self.space.max_norm(here.point.gradient) == 0:
            return True
        rate = here.error / old.error if old.error else 0.0
        if before := old.dual.largest_product:
            # At a degenerate bound gap * z lags behind tau, and x converges like its root.
            now = here.dual.largest_product
            rate = max(rate, math.sqrt(now / before) if now > 2 * self.tau else now / before)
        if self._open_gap(abs(self.space.dot(here.y, here.residual))):
            return False
        near = self.run.options.tol * size
        if distance * min(rate, 1.0) <= STEP_ACCURACY * near:
            return True
        return self.newton.distance_left(here) <= near

    def _is_exhausted(self) -> bool:
        """An open gap is never given up here, but only when the steps themselves stall."""
        error = self.here.dual.mean_product or self.here.error
        return self._polish.observe(error, descended=self._open_gap())
