"""Steer the mu of an exact penalty, as Byrd, Nocedal and Waltz do (2008)."""

import numpy as np

from largepen.arrays import Vector
from largepen.methods.linearised.elastic import FULL_PRICE, ElasticStep
from largepen.methods.linearised.penalty_model import (
    STEERING_SHARE,
    PenaltyModel,
    is_irreducible,
)
from largepen.methods.penalties import FIRST_PENALTY, GROWTH, PRICE_LIMITS
from largepen.methods.run import Run
from largepen.problem.model import Point

MARGIN = 1.5  # of mu over the dual norm of the multipliers
MOST_CUTS = 20  # of mu, which must settle for the method to converge


class Steering:
    """Chooses mu. One that the user chose is `held` until its penalty function is minimised."""

    def __init__(self, run: Run, start: Point, y: Vector) -> None:
        self._run, self._cuts = run, 0
        self.mu = run.first_penalty(start.model, max(FIRST_PENALTY, MARGIN * run.space.max_norm(y)))
        self.held = run.options.penalty is not None

    def step(self, model: PenaltyModel, y: Vector | None = None) -> tuple[ElasticStep, bool]:
        """The model's minimiser, and whether no step at all can reduce the violation.

        mu is raised if the step gains little of the feasibility that the region allows.
        """
        step = model.minimiser(y)
        violation = model.norm(model.rows.point.excess)
        gain = model.gain(step)
        if self.held or gain >= STEERING_SHARE * violation or not _pays(model, step):
            return step, False
        attainable = model.attainable_gain()
        if is_irreducible(model.rows, attainable):
            return step, True
        if gain < STEERING_SHARE * attainable and self.mu < PRICE_LIMITS[1]:
            self._run.end_outer_iteration()
            model.mu = self.mu = GROWTH * self.mu
            step = model.minimiser()
        return step, False

    def follow_multipliers(
        self, model: PenaltyModel, step: ElasticStep, least: float = 0.0
    ) -> None:
        """After a step that met its linearised constraints, whose y therefore mean something.

        Their norm counts as no smaller than `least`.
        """
        if self.held or _pays(model, step):
            return
        wanted = float(np.clip(MARGIN * max(model.dual_norm(step.y), least), *PRICE_LIMITS))
        if wanted > self.mu:
            self.mu = wanted
        elif MARGIN * wanted < self.mu and self._cuts < MOST_CUTS:
            self.mu, self._cuts = max(wanted, self.mu / GROWTH**2), self._cuts + 1

    def release(self, is_flat: bool, ran_away: bool) -> None:
        """Stop holding the user's mu once its function is minimised, or proves unbounded."""
        if self.held and (is_flat or ran_away):
            if not ran_away:
                self._run.end_outer_iteration()
            self.held = False

    def restart(self) -> None:
        self.mu = float(np.clip(GROWTH * self.mu, FIRST_PENALTY, PRICE_LIMITS[1]))


def _pays(model: PenaltyModel, step: ElasticStep) -> bool:
    """Whether the step leaves a linearised constraint broken, at the full price of mu."""
    return model.dual_norm(step.y) > FULL_PRICE * model.mu
