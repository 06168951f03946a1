"""Choose the penalty, record its steps, and decide how the solve ends."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import takewhile

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.methods.penalties import FIRST_PENALTY
from largepen.methods.run import Run
from largepen.methods.semidefinite.formed import FormedSystem
from largepen.methods.semidefinite.projection import projection_steps
from largepen.methods.semidefinite.reciprocal import Reciprocal
from largepen.methods.semidefinite.state import State
from largepen.methods.semidefinite.verdicts import NearestPoint, proves_infeasible, proves_unbounded
from largepen.problem.semidefinite.matrices import Matrices
from largepen.problem.semidefinite.optimality import matrix_record
from largepen.problem.semidefinite.scaling import congruence_weights
from largepen.problem.undefined import START_REMEDY, other_starts
from largepen.stalling import HALF, Stall

METHOD = "multipliers"
PATIENCE = {"ldl": 50, "cg": 200}  # steps in a row that lower neither the error nor f
PATIENCE_AT_ROUND_OFF = 10
DESCENT = 1e-3  # of f, relatively, that counts as lowering it
USUAL_STEPS = 25  # of the reciprocal penalty
USUAL_PRODUCTS = 1000  # of the projection penalty, where it does well
FLOPS_PER_ENTRY, FLOPS_PER_CALL = 500, 1e7  # what a product takes besides its multiplications


def solve_semidefinite(run: Run, x: Vector, y: Vector | None) -> Status:
    """Solve a problem that has matrix constraints."""
    if run.options.method not in ("auto", METHOD):
        raise ValueError(
            f"method={run.options.method!r} cannot take matrix constraints: "
            f"use 'auto' or {METHOD!r}"
        )
    run.method = METHOD
    return _Search(run, _start(run, x, y)).solve()


def _start(run: Run, x: Vector, y: Vector | None) -> State:
    matrices, point = Matrices(run.problem, run.space), run.start_at(x)
    model, values = point.model, matrices.at(point.x)
    if culprit := values.culprit():
        detail, others = f"{culprit} is NaN or infinite at the starting point", other_starts(point)
        for point in others:
            if point.smooth and not (values := matrices.at(point.x)).culprit():
                break
        else:
            raise Halt(Status.EVALUATION_ERROR, detail, START_REMEDY)
        run.note(f"{detail}; so a point nearby was taken")
    earlier, multipliers = run.options.warm_start, np.zeros(matrices.stacks.size)
    if earlier is not None and earlier.matrix_multipliers:
        multipliers = model.objective_scale * matrices.packed(earlier.matrix_multipliers)
    y = np.zeros(model.m) if y is None else model.scaled_multipliers(y)
    y = np.where(np.isfinite(np.where(y > 0, model.c_upper, model.c_lower)), y, 0.0)
    return State(point, values, y, multipliers, run.first_penalty(model, FIRST_PENALTY))


class _Search:
    """Tries the penalties in turn."""

    def __init__(self, run: Run, start: State) -> None:
        self._run, self._start, self._model = run, start, start.point.model
        self._weights = np.ones(len(start.values.a))
        if run.options.scaling:
            self._weights = congruence_weights(start.values, run.space)
        self._system = run.uses(_formed_system(run, start))
        self._ignoring_objective = False

    def solve(self) -> Status:
        run, start = self._run, self._start
        if self._record(start):
            return Status.SOLVED
        assert run.latest is not None
        distance = run.latest.errors.worst if start.multipliers.any() else math.inf
        status = self._minimise(start, distance)
        if status not in (Status.UNBOUNDED, Status.STALLED) or run.has_been_feasible():
            return status
        # Neither verdict stands until some point is known to be feasible.
        run.note(f"from step {run.iterations} on, the aim is only a feasible point")
        last, self._ignoring_objective = run.latest, True
        point = NearestPoint(start.point).evaluate(start.point.x)
        outcome = self._minimise(replace(start.cold(), point=point), math.inf)
        if outcome is not Status.SOLVED:
            return outcome
        run.return_to(last)
        return status

    def _minimise(self, start: State, distance: float) -> Status:
        run, infeasible = self._run, None
        for steps in self._attempts(start, distance):
            try:
                status = self._follow(steps, start)
            except Halt as halt:
                if halt.status is not Status.UNBOUNDED:
                    raise
                status = halt.status
            if status is Status.INFEASIBLE and not start.values.matrices.affine:
                infeasible = run.latest  # only locally, so another path may do better
            elif status is not Status.STALLED or run.at_round_off():
                return status
        if infeasible is None:
            return Status.STALLED
        run.return_to(infeasible)
        return Status.INFEASIBLE

    def _attempts(self, start: State, distance: float) -> Iterator[Iterable[State]]:
        run, system, weights = self._run, self._system, self._weights
        if (products := self._affordable_products()) >= USUAL_PRODUCTS:
            run.uses(None)
            last = run.work.cg_iterations + products
            run.note("linear solver: CG, on the projection penalty")
            steps = projection_steps(run, start, weights)
            yield takewhile(lambda _: run.work.cg_iterations <= last, steps)
        if system is not None:
            run.uses(system)
            run.note("linear solver: LDL^T, on the reciprocal penalty")
            yield Reciprocal(run, start, weights, system, distance)
            run.note(f"no progress by step {run.iterations}: starting again, with slower updates")
            yield Reciprocal(run, start.cold(), weights, system, careful=True)

    def _affordable_products(self) -> float:
        """How many products take as long as the dense factorisations of a usual solve."""
        if self._system is None:
            return math.inf
        if not self._system.dense or self._run.options.linear_solver == "ldl":
            return 0.0
        n, shapes = self._model.n, self._start.values.matrices.stacks.shapes
        if self._system.from_products:
            return USUAL_STEPS * n
        product = sum(count * k**2 * (4 * k + FLOPS_PER_ENTRY) for count, k, _ in shapes)
        return USUAL_STEPS * n**3 / 3 / (product + FLOPS_PER_CALL)

    def _follow(self, steps: Iterable[State], start: State) -> Status:
        """Record states until one settles the solve, or they make no more progress."""
        run, lowest = self._run, math.inf
        stall = Stall(PATIENCE[run.linear_solver], HALF)
        for state in steps:
            solved = self._record(state)
            if solved or state.ends_subproblem:
                run.end_outer_iteration(solved)
            if solved:
                return Status.SOLVED
            if not run.has_been_feasible() and proves_infeasible(state, self._weights):
                return Status.INFEASIBLE
            if proves_unbounded(state, start.point, self._weights):
                return Status.UNBOUNDED
            assert run.latest is not None
            if descended := state.point.f < lowest - DESCENT * abs(state.point.f):
                lowest = state.point.f
            if stall.observe(run.latest.errors.worst, descended):
                break
            if run.at_round_off() and stall.idle > PATIENCE_AT_ROUND_OFF:
                break
        return Status.STALLED

    def _record(self, state: State) -> bool:
        """Whether the state is a solution, or is feasible where that is all that is sought."""
        run, point, values = self._run, state.point, state.values
        if self._ignoring_objective:
            point = self._model.evaluate(point.x)
        violation = values.scaled_violation(self._weights)
        if max(violation, run.space.max_norm(point.excess)) <= run.options.tol:
            # With nothing to minimise, any feasible point is a solution.
            state = state if point.gradient.any() else state.cold()
        residual = point.gradient + state.pull
        record = matrix_record(point, state.y, residual, values, state.multipliers, violation)
        solved = run.record(point, state.y, state.mu, residual, record)
        return run.has_been_feasible() if self._ignoring_objective else solved


def _formed_system(run: Run, start: State) -> FormedSystem | None:
    if run.options.linear_solver == "cg":
        return None
    system = FormedSystem(run, start)
    if not system.obstacle:
        return system
    if run.options.linear_solver == "ldl":
        raise ValueError(f"linear_solver='ldl' cannot be used: {system.obstacle}")
    run.note(f"linear solver: CG ({system.obstacle})")
    return None
