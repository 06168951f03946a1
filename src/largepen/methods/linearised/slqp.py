"""Sequential linear-quadratic programming on the l1 penalty function.

See Byrd, Gould, Nocedal and Waltz, An algorithm for nonlinear optimization using linear programming
and equality constrained subproblems (2004), and Nocedal and Wright, Numerical Optimization, 18.5.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.methods.linear_solvers import direct_solver
from largepen.methods.linearised.elastic import ElasticStep, Linearisation
from largepen.methods.linearised.entries import JacobianEntries
from largepen.methods.linearised.linear_program import LinearModel, Simplex, WorkingSet
from largepen.methods.linearised.penalty_model import PenaltyModel, Quadratic
from largepen.methods.linearised.penalty_region import PenaltyRegion
from largepen.methods.linearised.setbacks import Setback, Setbacks
from largepen.methods.linearised.steering import Steering
from largepen.methods.linearised.working_set import QuadraticPhase, cauchy_step
from largepen.methods.run import ROUND_OFF, Run
from largepen.problem.model import Point
from largepen.problem.optimality import kkt_errors
from largepen.trust_region.radius import EXPAND, SHRINK

BOX_MARGIN = 1.2  # of the box over the last step: in a wider one, far constraints seem active


def solve_slqp(run: Run, point: Point, y: Vector | None) -> Status:
    """A linear program picks the working set and steers mu; a quadratic step on the set follows."""
    space, warm, y = run.space, y is not None, np.zeros(point.model.m) if y is None else y
    hessian = point.model.hessian(point, y)
    direct = direct_solver(run, point, hessian)
    phase = QuadraticPhase(direct or CondensedSolver(space, run.work, run.options.preconditioner))
    simplex, entries, setbacks = Simplex(run), JacobianEntries(run), Setbacks(run, point, direct)
    steering, region = Steering(run, point, y), PenaltyRegion(run, point)
    if run.record(point, y, steering.mu):
        return Status.SOLVED
    box = region.radius
    while True:
        point = entries.stored(point, y)
        box = max(min(box, region.radius), ROUND_OFF * max(1.0, space.max_norm(point.x)))
        quadratic = Quadratic(space, point.gradient, hessian)
        rows = Linearisation(run, point, point.c, box)
        linear = LinearModel(quadratic, rows, 1, steering.mu, simplex)
        if warm:  # the multipliers name a working set, which is likelier than a linear program's
            vertex, irreducible = ElasticStep(np.zeros_like(point.x), y, point.excess), False
            linear.working_set, warm = WorkingSet.at(point, y), False
        else:
            vertex, irreducible = steering.step(linear)
        trial = None
        if not irreducible:
            model = PenaltyModel(quadratic, replace(rows, radius=region.radius), 1, steering.mu)
            cauchy, share = cauchy_step(model, vertex)
            step = phase.improved(model, cauchy, linear.working_set, y)
            trial = region.advance(model, step, partial(phase.corrected, point, step))
            length = space.max_norm(step.d)
            if trial is None:
                box = min(box, max(length / 2, SHRINK * box))
            else:
                wanted = max(BOX_MARGIN * max(length, space.max_norm(cauchy.d)), SHRINK * box)
                box = min(wanted, EXPAND * box if share == 1 else box)
        if trial is not None:
            point, y = trial, min(step.y, vertex.y, key=partial(_error, trial))
            # With no active row y says nothing, and too low a mu lets the vertices run off.
            least = max(space.max_norm(y), min(space.max_norm(point.gradient), steering.mu / 2))
            steering.follow_multipliers(linear, vertex, least)
            if run.record(point, y, steering.mu):
                run.end_outer_iteration(solved=True)
                return Status.SOLVED
            hessian = point.model.hessian(point, y)
        steering.release(region.is_flat, region.ran_away)
        if irreducible or region.has_collapsed or setbacks.is_stuck(not region.is_flat):
            point = setbacks.restart(Setback(point, vertex.y, steering.mu, irreducible))
            y, region = np.zeros_like(y), PenaltyRegion(run, point)
            box, hessian = region.radius, point.model.hessian(point, y)
            steering.restart()


def _error(point: Point, y: Vector) -> float:
    return kkt_errors(point, y, point.lagrangian_gradient(y)).worst
