"""Turn the state of a run into a Result, with a message that says what to try next."""

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from largepen.arrays import Vector
from largepen.driver.verdict import Verdict
from largepen.halt import Status
from largepen.linalg.threads import kernel
from largepen.methods.incumbent import Iterate
from largepen.methods.run import Run, first_x
from largepen.output.storage import signature_of
from largepen.problem.box import room_ahead
from largepen.problem.optimality import Errors
from largepen.problem.problem import Problem
from largepen.result import Result, Share

WORST_CONSTRAINTS_NAMED = 3
COMPLETE_FACTORS = "the preconditioner was a complete factorisation, so CG only refined its steps"

MESSAGES = {
    Status.SOLVED: "The first-order optimality conditions hold",
    Status.INFEASIBLE: "No feasible point was found: the violation is at a local minimum",
    Status.UNBOUNDED: "The objective falls without limit",
    Status.ITERATION_LIMIT: "The iteration limit was reached",
    Status.TIME_LIMIT: "The time limit was reached",
    Status.STALLED: "No further progress is possible",
    Status.EVALUATION_ERROR: "A function could not be evaluated",
    Status.INTERRUPTED: "The solve was interrupted",
    Status.SMALL_PROGRESS: "The objective changes by less than ftol, but the point is not optimal",
}
REMEDIES = {
    Status.INFEASIBLE: "Check those constraints and the bounds, or try another x0.",
    Status.UNBOUNDED: "Check the objective's sign, and look for a missing bound or constraint.",
    Status.ITERATION_LIMIT: "Raise the limit, or continue with warm_start=result.",
    Status.TIME_LIMIT: "Raise time_limit, or continue with warm_start=result.",
    Status.STALLED: "Run check_derivatives, give x_scale, or try a larger tol.",
    Status.EVALUATION_ERROR: "Choose an x0 and bounds at which every function is finite.",
    Status.INTERRUPTED: "Continue with warm_start=result.",
    Status.SMALL_PROGRESS: "To go further, lower ftol and continue with warm_start=result.",
}


def result_of(run: Run, verdict: Verdict) -> Result:
    """The result at the verdict's iterate, or at the start if no point could be recorded."""
    status, iterate, detail, remedy, conflict = verdict
    if iterate is None:
        iterate = _unevaluated_start(run)
    else:
        iterate = iterate.in_units(None)
        if status is Status.INFEASIBLE:
            detail = "; ".join(filter(None, [detail, _worst_constraints(run, iterate)]))
    problem, comm = run.problem, run.problem.comm
    share = None if comm is None else Share(comm.rank, comm.size, problem.total_n, problem.total_m)
    z, error = bound_multipliers(problem, iterate.x, iterate.residual), math.inf
    if status is Status.SOLVED:
        error = _objective_error(run, iterate, z)
        if error > run.options.tol * max(1.0, abs(iterate.fun)):
            detail = f"but the objective may be off by {error:.1e}, which a smaller tol may mend"
    message = MESSAGES[status] + (f" ({detail})" if detail else "")
    return Result(
        x=iterate.x.copy(),
        y=iterate.y.copy(),
        z=z,
        fun=problem.sense * iterate.fun,
        status=status,
        message=f"{message}. {remedy or REMEDIES.get(status, '')}".strip(),
        violation=iterate.errors.violation,
        optimality=iterate.errors.optimality,
        method=iterate.method,
        linear_solver=iterate.linear_solver,
        penalty=iterate.penalty,
        iterations=run.iterations,
        outer_iterations=run.outer_iterations,
        cg_iterations=run.work.cg_iterations,
        factorizations=run.work.factorizations,
        preconditioner_factorizations=run.work.preconditioner_factorizations,
        evaluations=replace(run.evaluator.counts),
        seconds=run.seconds,
        notes=run.notes + [COMPLETE_FACTORS] * run.work.complete_factors,
        history=list(run.history),
        signature=signature_of(problem),
        share=share,
        matrix_multipliers=iterate.matrices.user_multipliers() if iterate.matrices else [],
        objective_error=error,
        x_scale=run.derivatives.units,
        attempts=list(run.attempts),
        quasi_newton=_updates_behind(run, iterate),
        conflict=conflict,
    )


def _updates_behind(run: Run, returned: Iterate) -> dict[str, np.ndarray] | None:
    memory = run.quasi_newton
    return memory | {"returned": returned.x} if memory and run.method == "lbfgs" else None


def _unevaluated_start(run: Run) -> Iterate:
    problem, earlier = run.problem, run.options.warm_start
    return Iterate(
        x=np.clip(first_x(problem, run.options), problem.lower, problem.upper),
        y=np.zeros(problem.m) if earlier is None else earlier.y,
        fun=math.nan,
        c=np.full(problem.m, math.nan),
        residual=np.zeros(problem.n),
        errors=Errors(math.inf, math.inf, math.inf),
        penalty=math.nan,
        method=run.method,
        linear_solver=run.linear_solver,
    )


def bound_multipliers(problem: Problem, x: Vector, residual: Vector) -> Vector:
    """z, from x and ``g + J^T y`` in the user's units."""
    z = np.zeros(problem.n)
    _set_bound_multipliers(x, problem.lower, problem.upper, residual, z)
    return z


@kernel
def _set_bound_multipliers(
    x: Vector, lower: Vector, upper: Vector, residual: Vector, z: Vector
) -> None:
    """What balances ``g + J^T y``, wherever a bound is near enough to hold it back."""
    for j in range(len(x)):
        if room_ahead(x[j], lower[j], upper[j], residual[j]) < 1:
            z[j] = -residual[j]


def _objective_error(run: Run, iterate: Iterate, z: Vector) -> float:
    """The duality gap: how much f would change if every multiplier's bound held exactly."""
    if iterate.matrices is not None:
        return iterate.matrices.gap
    problem = run.problem
    of_bounds = _priced_room(z, iterate.x, problem.lower, problem.upper)
    of_rows = _priced_room(iterate.y, iterate.c, problem.c_lower, problem.c_upper)
    return abs(run.space.sum(of_bounds + of_rows))


@kernel
def _priced_room(multipliers: Vector, values: Vector, lower: Vector, upper: Vector) -> float:
    total = 0.0
    for i in range(len(values)):
        room = (upper[i] if multipliers[i] > 0 else lower[i]) - values[i]
        if math.isfinite(room):
            total += multipliers[i] * room
    return total


def _worst_constraints(run: Run, iterate: Iterate) -> str:
    problem, c = run.problem, iterate.c
    excess = np.maximum(problem.c_lower - c, c - problem.c_upper)
    names, place = problem.constraint_names, f" of rank {run.space.rank}" * run.space.distributed
    own = [
        (excess[i], f"c[{i}]{place}" if names is None else names[i])
        for i in np.argsort(-excess)[:WORST_CONSTRAINTS_NAMED]
        if excess[i] > run.options.tol
    ]
    if iterate.matrices is not None:
        own += [
            k for k in iterate.matrices.worst(WORST_CONSTRAINTS_NAMED) if k[0] > run.options.tol
        ]
    worst = sorted(chain(*run.space.gather(own)), key=lambda row: -row[0])
    listed = (f"{name} by {amount:.3g}" for amount, name in worst[:WORST_CONSTRAINTS_NAMED])
    return "most violated: " + ", ".join(listed) if worst else ""
