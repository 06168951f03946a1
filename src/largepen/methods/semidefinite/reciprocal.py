"""The reciprocal penalty of Kocvara and Stingl, by primal-dual Newton steps.

With ``S = A(x) + p I`` and ``Z = S^-1``, a subproblem minimises::

    f + p^2 <U, Z> + u.c + mu/2 |c|^2 - tau sum(log(gaps to the bounds))

where c stands for the equalities. The multiplier ``Y = p^2 Z U Z`` is an unknown of its own,
because the linearised ``S Y S = p^2 U`` foresees the effect of a smaller p, and the primal Hessian
does not. See Kocvara and Stingl, PENNON: a code for convex nonlinear and semidefinite programming
(2003).
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.probing.probe import EPSILON
from largepen.linalg.shifts import NoDirection
from largepen.methods.lagrangian.subproblems import CONTRACTION
from largepen.methods.penalties import GROWTH, MAX_PENALTY, RUNAWAY, SHORTEST_STEP
from largepen.methods.run import ROUND_OFF, Run
from largepen.methods.semidefinite.cone_form import ConeForm, Parts, Site
from largepen.methods.semidefinite.formed import FormedSystem
from largepen.methods.semidefinite.state import State
from largepen.problem.box import BOUND_PUSH, interior_step, pushed_inside
from largepen.trust_region.quadratic import SUFFICIENT_DECREASE

FIRST_MULTIPLIER = 100.0  # times the gradient: U can fall far faster than it can rise
CLEARANCE = 2.0  # p stays this many times above the violation, and so the pole at a distance
CENTRING = 0.15  # tau, relative to the mean complementarity
CAREFUL_WIDTH, CAREFUL_ACCURACY = 20.0, 1e-4  # of the first p and of subproblems, relatively
LONG_STEP, LONG_DUAL_STEP = 0.5, 0.2  # only after such steps may a subproblem end
TO_CONE, DUAL_BACKTRACK = 0.9, 0.75
LONGEST_STEP = 1e3  # relative to max(1, |x|)
BLUR = 1e-6  # of the Lagrangian's gradient, that rounding may cause


class Reciprocal:
    """Iterating over this yields the state after each step, until no step can be found.

    Parameters
    ----------
    distance : float
        The error of the start if its multipliers are worth keeping, or else infinity.
    careful : bool
        Whether to keep close to the path of minimisers, as a nonconvex problem may need.
    """

    def __init__(
        self,
        run: Run,
        start: State,
        weights: Vector,
        system: FormedSystem,
        distance: float = math.inf,
        careful: bool = False,
    ) -> None:
        self._run, self._system, self._form = run, system, ConeForm(start, weights)
        self._cone, model, near = self._form.cone, start.point.model, min(distance, 1.0)
        x = pushed_inside(start.point.x, model.lower, model.upper, BOUND_PUSH * near)
        self._site = site = self._form.site(x)
        violation = self._form.violation(site) if site.finite else 0.0
        self._p = max(near, CLEARANCE * violation * (CAREFUL_WIDTH if careful else 1))
        self._accuracy = CAREFUL_ACCURACY if careful else 1.0
        floor = max(1.0, _largest(start.point.gradient))
        floor *= distance if distance < 1 else FIRST_MULTIPLIER
        self._mu, self._tau, given = start.mu, self._p * floor, self._form.duals(start)
        blocks = self._cone.shifted(given.blocks, floor)
        self._u = self._duals = Parts(blocks, given.equalities, self._tau / site.parts.gaps)
        self._infeasibility = _largest(site.parts.equalities)
        self._z: Vector

    def __iter__(self) -> Iterator[State]:
        with suppress(NoDirection):
            while (z := self._inverse(self._site)) is not None:
                self._z, converged, origin = z, False, (self._site, self._duals)
                ceiling = RUNAWAY * max(1.0, self._infeasibility)
                while not converged:
                    converged = self._step()
                    if _largest(self._site.parts.equalities) > ceiling and self._mu < MAX_PENALTY:
                        (self._site, self._duals), self._mu = origin, GROWTH * self._mu
                        break
                    yield replace(self._state(), ends_subproblem=converged)
                else:
                    self._next_subproblem()

    def _next_subproblem(self) -> None:
        """Lower p and take the new multipliers.

        U gets a multiple of I besides, as a direction that it had forgotten would meet the pole
        unwarned.
        """
        cone, parts, duals = self._cone, self._site.parts, self._duals
        infeasibility = _largest(parts.equalities)
        if infeasibility > CONTRACTION * max(
            self._infeasibility, CONTRACTION * self._run.options.tol
        ):
            self._mu = min(GROWTH * self._mu, MAX_PENALTY)
        self._infeasibility = infeasibility
        products = cone.shifted(parts.blocks, self._p) @ duals.blocks + parts.gaps @ duals.gaps
        tau = CENTRING * float(products) / (cone.order + len(parts.gaps))
        violation = max(CLEARANCE * self._form.violation(self._site), infeasibility)
        p = max(CONTRACTION * self._p, violation, ROUND_OFF)
        # The rounding of A reaches Y divided by p. Once that matters, only tau goes on falling.
        tolerance = BLUR * max(1.0, _largest(self._site.point.gradient))
        least = EPSILON * _largest(duals.blocks) * _largest(parts.blocks) / tolerance
        self._tau = min(tau, CONTRACTION * self._tau) if p < least else tau
        self._p = min(self._p, max(p, least))
        self._u = duals._replace(blocks=cone.shifted(duals.blocks, self._tau / self._p))

    def _step(self) -> bool:
        """Take a step, and say whether the subproblem is now solved well enough."""
        form, site, cone, z, u = self._form, self._site, self._cone, self._z, self._u
        self._factorise()
        target = Parts(
            cone.plus_transpose(cone.product(cone.product(z, u.blocks), z)) * (self._p**2 / 2),
            u.equalities + self._mu * site.parts.equalities,
            self._tau / site.parts.gaps,
        )
        gradient = site.point.gradient + form.pull(site, target)
        d = self._system.solve(-gradient)
        decrement = float(-gradient @ d)
        corrected = self._corrected(target, form.rates(site, d))
        better = self._system.solve(-site.point.gradient - form.pull(site, corrected))
        if decrement / 3 < -gradient @ better < 3 * decrement:
            d, target = better, corrected

        rates = form.rates(site, d)
        predicted = self._predicted(target, rates)
        size = self._p**2 * (u.blocks @ z) + self._tau * len(u.gaps)
        length = self._advance(d, rates, float(-gradient @ d))
        dual_length = self._advance_duals(predicted)
        size += CENTRING * self._mu * np.sum(self._site.parts.equalities**2)
        long = length >= LONG_STEP and dual_length >= LONG_DUAL_STEP
        return bool(long and decrement < self._accuracy * size)

    def _factorise(self) -> None:
        form, y, z = self._form, self._duals.blocks, self._z
        singles, gaps = 2 * form.singles(y) * form.singles(z), self._site.parts.gaps
        diagonal, rows = form.stiffnesses(singles, self._mu, self._duals.gaps / gaps)
        self._system.factorise(self._state(), form.unscaled(z), diagonal, rows)

    def _predicted(self, target: Parts, rates: Parts) -> Parts:
        """The multipliers, to first order, once the constraints have changed by `rates`."""
        cone, duals = self._cone, self._duals
        response = cone.product(duals.blocks, cone.sparse_product(rates.blocks, self._z))
        return Parts(
            target.blocks - cone.plus_transpose(response),
            target.equalities + self._mu * rates.equalities,
            target.gaps - duals.gaps * rates.gaps / self._site.parts.gaps,
        )

    def _corrected(self, target: Parts, rates: Parts) -> Parts:
        """The target less the terms of second order along a step, as in Mehrotra's corrector."""
        cone, duals = self._cone, self._duals
        relative = cone.sparse_product(rates.blocks, self._z)
        response = cone.product(duals.blocks, relative)
        change = target.blocks - duals.blocks - cone.plus_transpose(response) + response / 2
        second = cone.plus_transpose(cone.product(relative, change, transposed=True))
        opening = rates.gaps / self._site.parts.gaps
        gaps = target.gaps - (target.gaps - duals.gaps * (1 + opening)) * opening
        return Parts(target.blocks - second, target.equalities, gaps)

    def _advance(self, d: Vector, rates: Parts, decrement: float) -> float:
        """Backtrack along an arc, which bends as the constraints do over the first trial step."""
        x, terms = self._site.point.x, self._terms(self._site, self._z)
        allowance = ROUND_OFF * np.abs(terms).sum()
        reach = LONGEST_STEP * max(1.0, _largest(x)) / max(_largest(d), ROUND_OFF)
        first = length = min(_longest(self._site.parts.gaps, rates.gaps), reach)
        bend, tried_bending = np.zeros_like(d), False
        while length > SHORTEST_STEP * first:
            trial = self._form.site(x + length * d + (length / first) ** 2 * bend)
            if (z := self._inverse(trial)) is not None:
                change = (self._terms(trial, z) - terms).sum()
                acceptable = change <= allowance - SUFFICIENT_DECREASE * length * decrement
                if acceptable and trial.point.smooth and not trial.values.culprit():
                    self._site, self._z = trial, z
                    return length
            if trial.finite and not tried_bending:
                tried_bending, found = True, self._bend(trial, rates, length)
                if 0 < _largest(found) < length * _largest(d):
                    bend = found
                    continue
            length /= 2
        raise NoDirection

    def _bend(self, trial: Site, rates: Parts, length: float) -> Vector:
        """The step that undoes the error of the linearised constraints at the trial point."""
        site = self._site
        error = trial.parts.plus(site.parts, -1).plus(rates, -length)
        if max(map(_largest, error)) <= ROUND_OFF * max(map(_largest, (*trial.parts, *site.parts))):
            return np.zeros_like(site.point.x)
        forces = self._predicted(Parts(*map(np.zeros_like, error)), error)
        return self._system.solve(-self._form.pull(site, forces))

    def _advance_duals(self, new: Parts) -> float:
        """Move the multipliers as far towards `new` as keeps them well inside their cones."""
        old = self._duals
        change = new.plus(old, -1)
        length = _longest(old.gaps, change.gaps)
        if not all(np.isfinite(part).all() for part in change):
            raise NoDirection
        while not self._cone.is_definite(old.blocks + (length / TO_CONE) * change.blocks):
            if (length := length * DUAL_BACKTRACK) < SHORTEST_STEP:
                raise NoDirection
        self._duals = old.plus(change, length)
        return length

    def _terms(self, site: Site, z: Vector) -> Vector:
        """Those of the merit function."""
        _, c, gaps = site.parts
        equalities = (self._u.equalities + self._mu / 2 * c) @ c
        blocks, barrier = self._p**2 * (self._u.blocks @ z), -self._tau * np.log(gaps).sum()
        return np.array([site.point.f, blocks, equalities, barrier])

    def _inverse(self, site: Site) -> Vector | None:
        """Z, or None outside the penalty's domain."""
        if not (site.finite and (site.parts.gaps > 0).all()):
            return None
        return self._cone.inverse(self._cone.shifted(site.parts.blocks, self._p))

    def _state(self) -> State:
        return self._form.state(self._site, self._duals, self._mu)


def _longest(positive: Vector, change: Vector) -> float:
    """The step, up to 1, that leaves a little of every entry."""
    return interior_step(float((-change / positive).max(initial=0.0)))


def _largest(v: Vector) -> float:
    return float(np.abs(v).max(initial=0.0))
