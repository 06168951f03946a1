"""Notice that a method of linearised subproblems is stuck, and restart it or end the solve."""

from typing import NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.methods.infeasibility import MAX_RESTORATIONS, restore_feasibility
from largepen.methods.penalties import PATIENCE
from largepen.methods.run import Run
from largepen.problem.model import Point
from largepen.stalling import Stall

DIVERGED_OBJECTIVE, DIVERGED_X = -1e14, 1e12  # together; further out, steps drown in round-off


class Setback(NamedTuple):
    """Where a method got stuck, and whether no step there reduces the linearised violation."""

    point: Point
    y: Vector
    mu: float
    irreducible: bool


class Setbacks:
    """Counts idle subproblems. `solver` is the direct solver, or None for CG."""

    def __init__(self, run: Run, start: Point, solver: AugmentedSolver | None) -> None:
        self._run, self._start, self._model = run, start.x, start.model
        self._solver = solver or CondensedSolver(run.space, run.work, run.options.preconditioner)
        self._stall, self._restarts = Stall(PATIENCE), 0

    @property
    def error(self) -> float:
        """The error of the latest iterate."""
        assert self._run.latest is not None
        return self._run.latest.errors.worst

    def is_stuck(self, descended: bool) -> bool:
        """Count a subproblem, which lowered the method's own measure of progress or did not."""
        if self._has_diverged():
            raise Halt(Status.UNBOUNDED)
        return self._stall.observe(self.error, descended)

    def restart(self, setback: Setback) -> Point:
        """A feasible point to go on from. Halts with the verdict if there is no use in one."""
        run, (point, y, mu, irreducible) = self._run, setback
        if self._restarts >= MAX_RESTORATIONS or run.at_round_off():
            raise Halt(Status.STALLED)
        self._stall, self._restarts = Stall(PATIENCE), self._restarts + 1
        was_feasible = run.has_been_feasible()
        found, status = restore_feasibility(run, self._solver, point, self._start, mu)
        if status is None:
            return found
        if status is Status.SOLVED:
            raise Halt(status)
        if was_feasible:
            raise Halt(Status.STALLED)
        if irreducible:
            run.record(point, y, mu)
        raise Halt(Status.INFEASIBLE if irreducible else status)

    def _has_diverged(self) -> bool:
        """Whether f is very low at a feasible x, far out where no bound will stop it."""
        run, model, latest = self._run, self._model, self._run.latest
        assert latest is not None
        if not run.has_plunged(DIVERGED_OBJECTIVE):
            return False
        unchecked = latest.x * np.isinf(np.where(latest.x > 0, model.upper, model.lower))
        return run.space.max_norm(unchecked, run.derivatives.to_user(unchecked)) > DIVERGED_X
