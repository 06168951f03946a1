"""largepen and its peers behind one signature, ``solve(problem, time_limit) -> Run``.

The peers get exact sparse derivatives from the same functions as largepen, and tolerances that
aim at the test in optimality.py.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

import largepen

MAX_ITERATIONS = 1_000_000  # the time limit decides
TRUST_CONSTR_TOLERANCE = 1e-7
IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": MAX_ITERATIONS,
    # Its default `tol` holds for a scaled problem; these three keep it honest in the user's units.
    "constr_viol_tol": 1e-6,
    "dual_inf_tol": 1e-6,
    "bound_relax_factor": 1e-10,
}
UNO_OPTIONS = {"linear_solver": "MUMPS", "logger": "SILENT", "max_iterations": MAX_ITERATIONS}


@dataclass
class Run:
    """Where a solver stopped. `callback_seconds` is the part of `seconds` spent in the problem."""

    x: np.ndarray
    y: np.ndarray
    iterations: int
    seconds: float
    callback_seconds: float | None = None


class Stopwatch:
    """Times a run from now, and the calls of the functions that it wraps."""

    def __init__(self) -> None:
        self._start, self._inside = time.perf_counter(), 0.0

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def wrap(self, function: Callable) -> Callable:
        def timed(*arguments: Any) -> Any:
            start = time.perf_counter()
            value = function(*arguments)
            self._inside += time.perf_counter() - start
            return value

        return timed

    def finish(self, x: np.ndarray, y: np.ndarray, iterations: int) -> Run:
        return Run(x, y, iterations, self.elapsed(), self._inside)


def solve_with_largepen(problem: Any, time_limit: float, **options: Any) -> Run:
    """largepen, with its defaults unless `options` say otherwise."""
    watch = Stopwatch()
    result = largepen.solve(problem, time_limit=time_limit, **options)
    return Run(result.x, result.y, result.iterations, watch.elapsed())


def _ipopt_callbacks(problem: Any, watch: Stopwatch) -> SimpleNamespace:
    csr = scipy.sparse.csr_array
    x = np.clip(problem.x0, problem.lower, problem.upper)
    pattern = csr(problem.hessian(x, np.ones(problem.m))).tocoo()
    triangle = np.flatnonzero(pattern.row >= pattern.col)

    def entries(matrix: Any) -> np.ndarray:
        return matrix.data if getattr(matrix, "format", None) == "csr" else csr(matrix).data

    def hessian(x: np.ndarray, y: np.ndarray, objective_weight: float) -> np.ndarray:
        if objective_weight == 0.0:  # in the restoration phase
            both, objective = (entries(problem.hessian(x, w)) for w in (y, np.zeros_like(y)))
            return (both - objective)[triangle]
        return objective_weight * entries(problem.hessian(x, y / objective_weight))[triangle]

    callbacks = SimpleNamespace(
        objective=watch.wrap(problem.objective),
        gradient=watch.wrap(problem.gradient),
        hessian=watch.wrap(hessian),
        hessianstructure=lambda: (pattern.row[triangle], pattern.col[triangle]),
        iterations=0,
    )
    callbacks.intermediate = lambda _, count, *rest: setattr(callbacks, "iterations", count)
    if problem.m:
        jacobian = csr(problem.jacobian(x)).tocoo()
        callbacks.constraints = watch.wrap(problem.constraints)
        callbacks.jacobian = watch.wrap(lambda x: entries(problem.jacobian(x)))
        callbacks.jacobianstructure = lambda: (jacobian.row, jacobian.col)
    return callbacks


def solve_with_ipopt(problem: Any, time_limit: float, **options: Any) -> Run:
    """Ipopt with MUMPS. The Jacobian and the Hessian must be sparse and keep one pattern."""
    import cyipopt

    return _solve_as_ipopt(cyipopt.Problem, problem, time_limit, options)


def solve_with_pounce(problem: Any, time_limit: float, **options: Any) -> Run:
    """POUNCE, which takes Ipopt's callbacks and options."""
    import pounce

    def build(n: int, m: int, callbacks: Any, *limits: np.ndarray) -> Any:
        named = dict(zip(("lb", "ub", "cl", "cu"), limits, strict=True))
        return pounce.Problem(n=n, m=m, problem_obj=callbacks, **named)

    return _solve_as_ipopt(build, problem, time_limit, options)


def _solve_as_ipopt(build: Callable, problem: Any, time_limit: float, options: dict) -> Run:
    watch = Stopwatch()
    callbacks = _ipopt_callbacks(problem, watch)
    limits = problem.lower, problem.upper, problem.c_lower, problem.c_upper
    ipopt = build(problem.n, problem.m, callbacks, *limits)
    for name, value in (IPOPT_OPTIONS | {"max_wall_time": float(time_limit)} | options).items():
        ipopt.add_option(name, value)
    x, info = ipopt.solve(problem.x0)
    return watch.finish(x, info["mult_g"], callbacks.iterations)


def solve_with_uno(problem: Any, time_limit: float) -> Run:
    """Uno's interior-point preset, with MUMPS."""
    import unopy

    watch = Stopwatch()
    callbacks = _ipopt_callbacks(problem, watch)

    def filling(function: Callable) -> Callable:
        def call(x: Any, out: Any) -> None:
            out[:] = function(np.array(x))

        return call

    def hessian(x: Any, objective_weight: float, y: Any, out: Any) -> None:
        out[:] = callbacks.hessian(np.array(x), np.array(y), objective_weight)

    model = unopy.Model(unopy.PROBLEM_NONLINEAR, problem.n, unopy.ZERO_BASED_INDEXING)
    model.set_variables_lower_bounds(problem.lower.tolist())
    model.set_variables_upper_bounds(problem.upper.tolist())
    model.set_initial_primal_iterate(problem.x0.tolist())
    model.set_objective(
        unopy.MINIMIZE, lambda x: callbacks.objective(np.array(x)), filling(callbacks.gradient)
    )
    if problem.m:
        rows, columns = (index.tolist() for index in callbacks.jacobianstructure())
        ranges = problem.c_lower.tolist(), problem.c_upper.tolist()
        values, entries = filling(callbacks.constraints), filling(callbacks.jacobian)
        model.set_constraints(problem.m, values, *ranges, len(rows), rows, columns, entries)
    rows, columns = (index.tolist() for index in callbacks.hessianstructure())
    model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    solver = unopy.UnoSolver()
    solver.set_preset("ipopt")
    for name, value in (UNO_OPTIONS | {"time_limit": float(time_limit)}).items():
        solver.set_option(name, value)
    result = solver.optimize(model)
    x, y = np.array(result.primal_solution), np.array(result.constraint_dual_solution)
    return watch.finish(x[: problem.n], y[: problem.m], result.number_iterations)


def solve_with_trust_constr(problem: Any, time_limit: float) -> Run:
    """SciPy's trust-constr. It can only be stopped between iterations."""
    watch = Stopwatch()
    no_multipliers = np.zeros(problem.m)
    hessian = watch.wrap(problem.hessian)
    constraints = []
    if problem.m:
        rows = scipy.optimize.NonlinearConstraint(
            watch.wrap(problem.constraints),
            problem.c_lower,
            problem.c_upper,
            jac=watch.wrap(problem.jacobian),
            hess=lambda x, y: hessian(x, y) - hessian(x, no_multipliers),
        )
        constraints.append(rows)
    bounded = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()

    # In place of its `gtol` test, which ignores complementarity and so stops too soon.
    def should_stop(_: np.ndarray, state: Any) -> bool:
        errors = state.optimality, state.constr_violation, state.get("barrier_parameter", 0.0)
        return max(errors) < TRUST_CONSTR_TOLERANCE or watch.elapsed() > time_limit

    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            watch.wrap(problem.objective),
            np.clip(problem.x0, problem.lower, problem.upper),
            method="trust-constr",
            jac=watch.wrap(problem.gradient),
            hess=lambda x: hessian(x, no_multipliers),
            bounds=scipy.optimize.Bounds(problem.lower, problem.upper) if bounded else None,
            constraints=constraints,
            callback=should_stop,
            options={"maxiter": MAX_ITERATIONS, "gtol": 0.0, "xtol": 1e-12},
        )
    return watch.finish(result.x, result.v[0] if problem.m else no_multipliers, result.nit)


SOLVERS = {
    "largepen": solve_with_largepen,
    "ipopt": solve_with_ipopt,
    "uno": solve_with_uno,
    "pounce": solve_with_pounce,
    "trust-constr": solve_with_trust_constr,
}
MODULES = {"ipopt": "cyipopt", "uno": "unopy", "pounce": "pounce"}  # that each peer needs
