"""A Newton step and its tau, by Mehrotra's predictor and corrector and Gondzio's centring."""

import math

import numpy as np

from largepen.arrays import Vector
from largepen.methods.barrier import kernels
from largepen.methods.barrier.interior import Direction
from largepen.methods.barrier.newton import LOOSE_TOLERANCE, PREDICTOR_TOLERANCE, TOLERANCE
from largepen.methods.barrier.path import CentralPath
from largepen.methods.barrier.start import FIRST_TAU, LARGEST_TAU
from largepen.methods.penalties import GROWTH, TOLERANCE_DECAY
from largepen.methods.run import ROUND_OFF
from largepen.trust_region.radius import GOOD_RATIO

TAU_FLOOR = 1e-3  # of the residual: were tau to fall much sooner, the iterates would jam
FREE_CUTS = 0.02, 0.2  # the range of tau over the mean of gap * z, after a full step
CENTRINGS = 2  # of one step, which bring every gap * z within a factor GROWTH of tau
FORCING = 0.1  # the corrector's error, beside the share of the complementarity that it leaves


def predict_and_correct(path: CentralPath, after_full_step: bool) -> tuple[Direction, Vector]:
    """Set tau by how far an affine step gets. Return the step, and its target for ``gap * z``."""
    here, newton = path.here, path.newton
    zero = np.zeros(len(here.z))
    if not here.bounds.count:
        return newton.direction(zero, here.residual, TOLERANCE), zero
    if _bounds_are_ahead(path):
        tau = _limited_tau(path, 0.0, after_full_step)
        target = zero + tau
        step = newton.direction(target, here.residual, TOLERANCE)
        if min(step.longest()) == 1:
            path.tau = tau
            return step, target
    affine = newton.direction(zero, here.residual, PREDICTOR_TOLERANCE)
    path.affine_length = path.space.norm(affine.x)
    path.tau = tau = _limited_tau(path, _mehrotras_tau(path, affine), after_full_step)
    # The rule for tau takes an exact solver at its word, so only the others may be looser.
    loosest = TOLERANCE if newton.solver.abilities.exact else LOOSE_TOLERANCE
    tolerance = min(max(FORCING * tau / here.dual.mean_product, TOLERANCE), loosest)

    def is_better(step: Direction, rival: Direction) -> bool:
        turned_uphill = step.slope(tau) > 0 > affine.slope(tau)
        return min(step.longest()) >= min(rival.longest()) and not turned_uphill

    target = tau - math.sqrt(math.prod(affine.longest())) * affine.gap * affine.z
    step = newton.direction(target, here.residual, tolerance)
    if not is_better(step, affine):
        target = np.full(len(target), tau)
        step = newton.direction(target, here.residual, tolerance)
    # Only factors make a further solve cheap, and a shifted step is not worth lengthening.
    for _ in range(CENTRINGS if newton.solver.abilities.knows_inertia and not newton.delta else 0):
        if min(step.longest()) > GOOD_RATIO:
            break
        primal, dual = (min(1.5 * length + 0.2, 1.0) for length in step.longest())
        centred, low, high = target.copy(), tau / GROWTH, tau * GROWTH
        kernels.centre_outliers(
            here.gap, here.z, step.gap, step.z, primal, dual, low, high, centred
        )
        corrected = newton.direction(centred, here.residual, tolerance)
        if not is_better(corrected, step):
            break
        step, target = corrected, centred
    return step, target


def _bounds_are_ahead(path: CentralPath) -> bool:
    """Whether ``gap * z`` is so far below the residual, as at a warm start, that tau must wait."""
    here, newton = path.here, path.newton
    settled = here.dual.largest_product <= min(TAU_FLOOR * here.error, path.run.options.tol)
    return settled and newton.solver.abilities.exact and not newton.delta


def _mehrotras_tau(path: CentralPath, affine: Direction) -> float:
    here, mean = path.here, path.here.dual.mean_product
    reached = kernels.products_after(here.gap, here.z, affine.gap, affine.z, *affine.longest())
    return mean * min(max(path.space.sum(reached) / (mean * here.bounds.count), 0.0), 1.0) ** 2


def _limited_tau(path: CentralPath, tau: float, after_full_step: bool) -> float:
    here, newton, mean = path.here, path.newton, path.here.dual.mean_product
    floor = TAU_FLOOR * min(mean, 1.0) ** 1.5
    if newton.solver.abilities.exact:  # else the residual is mostly the last solve's own error
        held = path.tau
        if after_full_step and not newton.delta:  # nothing is near jamming
            held, tau = FREE_CUTS[0] * mean, min(tau, FREE_CUTS[1] * mean)
        residual = max(here.infeasibility, here.dual.infeasibility)
        floor = max(floor, min(held, TAU_FLOOR * residual))
    if newton.delta and not path.solved:  # being short, it gets far without nearing a solution
        unsolved = min(path.tau, FIRST_TAU, here.dual.infeasibility)
        floor = max(floor, TOLERANCE_DECAY * min(mean, path.tau), unsolved)
    ceiling = min(path.tau / TAU_FLOOR, max(LARGEST_TAU, path.tau))
    if path.relative_step < ROUND_OFF:
        ceiling = path.tau / GROWTH
    return max(min(max(tau, floor), ceiling), path.least_tau())
