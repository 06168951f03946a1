"""The exact penalty ``f + mu |violation|``, by trust-region steps on its elastic quadratic model.

For the l1 norm this is Fletcher's Sl1QP. See Nocedal and Wright, Numerical Optimization, sections
17.2 and 18.5.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.linear_solvers import direct_solver
from largepen.methods.linearised.elastic import ElasticStep, Linearisation
from largepen.methods.linearised.penalty_model import (
    Convexifier,
    PenaltyModel,
    Quadratic,
)
from largepen.methods.linearised.penalty_region import PenaltyRegion
from largepen.methods.linearised.setbacks import Setback, Setbacks
from largepen.methods.linearised.steering import Steering
from largepen.methods.run import Run
from largepen.problem.model import Point


def solve_exact_penalty(run: Run, point: Point, y: Vector | None) -> Status:
    """Take trust-region steps, and steer mu to just above the dual norm of the multipliers."""
    y = np.zeros(point.model.m) if y is None else y
    solver = direct_solver(run, point, point.model.hessian(point, y))
    convexifier, setbacks = Convexifier(solver), Setbacks(run, point, solver)
    steering, region = Steering(run, point, y), PenaltyRegion(run, point)
    if run.record(point, y, steering.mu):
        return Status.SOLVED
    hessian = convexifier.hessian(point, y)
    while True:
        quadratic = Quadratic(run.space, point.gradient, hessian)
        rows = Linearisation(run, point, point.c, region.radius)
        model = PenaltyModel(quadratic, rows, run.options.norm, steering.mu)
        step, irreducible = steering.step(model, y if region.settled else None)
        trial = (
            None if irreducible else region.advance(model, step, partial(_corrected, model, step))
        )
        if trial is not None:
            point, y = trial, step.y
            steering.follow_multipliers(model, step)
            if run.record(point, y, steering.mu):
                run.end_outer_iteration(solved=True)
                return Status.SOLVED
            hessian = convexifier.hessian(point, y)
        steering.release(region.is_flat, region.ran_away)
        if irreducible or region.has_collapsed or setbacks.is_stuck(not region.is_flat):
            point = setbacks.restart(Setback(point, step.y, steering.mu, irreducible))
            y, region = np.zeros_like(y), PenaltyRegion(run, point)
            hessian = convexifier.hessian(point, y)
            steering.restart()


def _corrected(model: PenaltyModel, step: ElasticStep, trial: Point) -> Point:
    """Solve again, with c shifted by the error that the linearisation made at the trial point."""
    point = model.rows.point
    rows = replace(model.rows, c=trial.c - point.jacobian.dot(step.d))
    return point.model.evaluate(point.x + replace(model, rows=rows).minimiser(step.y).d)
