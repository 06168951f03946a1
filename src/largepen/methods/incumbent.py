"""The points that a solve may return, and the only code that compares one with another."""

import math
from typing import Any, NamedTuple

from largepen.arrays import Vector
from largepen.problem.optimality import Errors
from largepen.problem.semidefinite.optimality import MatrixRecord
from largepen.stalling import HALF
from largepen.trust_region.loop import NOISE

NEARLY_FEASIBLE = 100.0  # times tol
REAL_GAIN = 1e-5  # of f, relative to f or, if that is less, to all that it has fallen


class Iterate(NamedTuple):
    """A recorded point. f and the rows are in the user's units, and x is in those of `units`."""

    x: Vector
    y: Vector
    fun: float
    c: Vector
    residual: Vector  # g + J^T y
    errors: Errors
    penalty: float
    method: str
    linear_solver: str
    matrices: MatrixRecord | None = None
    units: Vector | None = None

    def in_units(self, units: Vector | None) -> "Iterate":
        """The same iterate for other units of the variables. None stands for the user's."""
        if units is self.units:
            return self
        ratio = (1.0 if self.units is None else self.units) / (1.0 if units is None else units)
        return self._replace(x=self.x * ratio, residual=self.residual / ratio, units=units)

    @property
    def user_x(self) -> Vector:
        return self.x if self.units is None else self.x * self.units


class Incumbent:
    """Is offered every iterate, and the last one of each failed attempt.

    Attributes
    ----------
    best : Iterate or None
        The one nearest to passing the test; of distinct solutions, the lowest.
    lowest : Iterate or None
        The nearly feasible one of least f.
    feasible : Iterate or None
        The feasible one of least f.
    least_violated : Iterate or None
        Of those at which an attempt ended `infeasible`, until a feasible point is found.
    descents : int
        How often `lowest` has fallen by an amount that matters.
    """

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self.best: Iterate | None = None
        self.lowest: Iterate | None = None
        self.feasible: Iterate | None = None
        self.least_violated: Iterate | None = None
        self.descents = 0
        self._rounded: Iterate | None = None  # a minimiser that only rounding keeps from the test
        self._first_fun = math.nan
        self._lowest_since_best = math.inf  # f, at feasible points
        self._left_solution = self._passed_by = False

    def offer(self, new: Iterate, feasible: bool) -> None:
        """Take in an iterate, which is `feasible` if its rows hold, both scaled and not."""
        if self.best is None:
            self._first_fun = new.fun
        if self._improves(new):
            self.accept(new)
        if feasible:
            self._lowest_since_best = min(self._lowest_since_best, new.fun)
            self.least_violated = None
            if self.feasible is None or new.fun <= self.feasible.fun:
                self.feasible = new
        if new.errors.violation <= NEARLY_FEASIBLE * self._tol:
            gain = math.inf if self.lowest is None else self.lowest.fun - new.fun
            self.lowest = new if gain >= 0 else self.lowest
            self.descents += gain > REAL_GAIN * min(abs(self._first_fun - new.fun), abs(new.fun))

    def offer_failure(self, last: Iterate, infeasible: bool) -> None:
        """Take in the end of an attempt that found no solution."""
        best, least = self.best, self.least_violated
        assert best is not None
        if max(best.errors.scaled, best.errors.violation) <= self._tol < best.errors.optimality:
            self._rounded = best
        if infeasible and self.feasible is None:
            lower = least is None or last.errors.violation < least.errors.violation
            self.least_violated = last if lower else least

    def accept(self, new: Iterate) -> None:
        """Make it the best, as it is known to be more accurate."""
        self.best, self._left_solution, self._lowest_since_best = new, False, math.inf
        self._passed_by = False

    def pass_by(self) -> None:
        """Say that the steps went on from the best point, and never settled.

        The floor of a steep valley may pass the test anywhere. So it is no solution, if a feasible
        point lies far lower.
        """
        assert self.best is not None
        lowest = self.feasible
        self._passed_by = lowest is not None and self._is_far_above(self.best, lowest.fun)

    def rejudge(self, **errors: Any) -> None:
        """Give the best iterate the errors that it has under a new scaling or new differences."""
        assert self.best is not None
        self.best = self.best._replace(errors=self.best.errors._replace(**errors))

    def leave_solution(self) -> None:
        """Say that the search moves on from a solution, which only a lower one may replace."""
        self._left_solution = True

    @property
    def unfinished(self) -> Iterate | None:
        """The point to return without a solution: the best, unless a feasible one is lower.

        "lbfgs" is often stopped on purpose, for a design that can be used: any feasible one wins.
        """
        best, feasible = self.best, self.feasible
        if best is None or feasible is None or self.at_round_off():
            return best
        if best.method == "lbfgs":
            return feasible
        return feasible if best.fun - feasible.fun > self._tol * abs(best.fun) else best

    @property
    def is_rounded(self) -> bool:
        """Whether the best point is a minimiser that only rounding keeps from the user's test."""
        return self._rounded is not None and not self.at_round_off()

    @property
    def standing(self) -> tuple[float, int]:
        """The best error and the count of descents, for `has_gained_on`."""
        return math.inf if self.best is None else self.best.errors.worst, self.descents

    def has_gained_on(self, standing: tuple[float, int]) -> bool:
        """Whether the error has halved since then, or f has fallen."""
        (error, descents), (old_error, old_descents) = self.standing, standing
        return error < HALF * old_error or descents > old_descents

    def to_resume(self, latest: Iterate) -> Iterate:
        """Where to go on from: the best point, unless the latest is far nearer feasibility."""
        best = self.best
        assert best is not None
        nearer = best.errors.violation > max(2 * latest.errors.violation, self._tol)
        return latest if nearer else best

    def at_round_off(self) -> bool:
        """Whether the best point passes the user's test, and nearly passes the scaled one.

        Round-off may keep a scaled-up problem from the full tolerance, so once no method can
        make progress such a point is a solution, unless it is `left_behind`.
        """
        best, tol = self.best, self._tol
        near = best is not None and best.errors.unscaled <= tol and best.errors.scaled**2 <= tol
        return near and not self.left_behind()

    def left_behind(self) -> bool:
        """Whether the best point was passed by, or fails the scaled test far above a later one."""
        best = self.best
        assert best is not None
        if self._passed_by:
            return True
        return best.errors.scaled > self._tol and self._is_far_above(best, self._lowest_since_best)

    def _is_far_above(self, iterate: Iterate, fun: float) -> bool:
        return iterate.fun - fun > math.sqrt(self._tol) * max(1.0, abs(iterate.fun))

    def _improves(self, new: Iterate) -> bool:
        old, tol = self.best, self._tol
        if old is None:
            return True
        if self._rounded is not None and self._is_far_above(new, self._rounded.fun):
            return False
        if new.errors.worst <= tol:
            # Of two distinct solutions keep the lower; of one, the later and so more accurate.
            higher = new.fun - old.fun > tol * max(1.0, abs(old.fun))
            return old.errors.worst > tol or not (higher and self._left_solution)
        if old.errors.unscaled <= tol:
            return new.errors.unscaled <= tol and new.errors.scaled < old.errors.scaled
        lower = new.fun < old.fun - NOISE * abs(old.fun)  # by more than rounding
        dominates = lower and new.errors.violation <= max(old.errors.violation, tol)
        return dominates or new.errors.unscaled <= old.errors.unscaled
