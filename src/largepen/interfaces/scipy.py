"""Solve what `scipy.optimize.minimize` gives to trust-constr or SLSQP."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from largepen.arrays import Vector
from largepen.driver.solving import solve
from largepen.halt import Status
from largepen.interfaces.scipy_problem import ScipyProblem
from largepen.result import Progress, Result

# They tune the inner workings of trust-constr or SLSQP, and have no counterpart here.
IGNORED_OPTIONS = frozenset(
    {
        "barrier_tol",
        "eps",
        "factorization_method",
        "finite_diff_rel_step",
        "initial_barrier_parameter",
        "initial_barrier_tolerance",
        "initial_constr_penalty",
        "initial_tr_radius",
        "iprint",
        "sparse_jacobian",
        "workers",
        "xtol",
    }
)
SMALLEST_FTOL = 1e-8  # f converges as the square of the gradient, so this is ftol at round-off
# SLSQP's exit modes where it has one of the same meaning, and SciPy's 99 for a callback.
STATUS_CODES = {
    Status.SOLVED: 0,
    Status.INFEASIBLE: 4,
    Status.STALLED: 8,
    Status.ITERATION_LIMIT: 9,
    Status.TIME_LIMIT: 10,
    Status.UNBOUNDED: 11,
    Status.EVALUATION_ERROR: 12,
    Status.SMALL_PROGRESS: 13,
    Status.INTERRUPTED: 99,
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a function, with the arguments of `scipy.optimize.minimize`.

    `method` is one of `largepen.solve`'s; "trust-constr" and "SLSQP" both mean "auto". See
    `scipy_method` for the options and the result.
    """
    options = dict(options or {})
    if method is not None and str(method).lower() not in ("trust-constr", "slsqp"):
        options["method"] = method
    return scipy.optimize.minimize(
        fun, x0, args, scipy_method, jac, hess, hessp, bounds, constraints, tol, callback, options
    )


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """The solver, as a method for ``scipy.optimize.minimize(..., method=scipy_method)``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints
        As for trust-constr or SLSQP.
    callback : callable, optional
        ``callback(intermediate_result)``, ``callback(x)`` or ``callback(x, state)``, called after
        each step. Return True, or raise StopIteration, to stop.
    **options
        Those of `largepen.solve`, and SciPy's `maxiter`, `gtol`, `ftol`, `disp` and `verbose`.
        The other options of trust-constr and SLSQP are accepted and ignored.

    Returns
    -------
    OptimizeResult
        `status` is 0 on success. `v` holds the multipliers as trust-constr gives them,
        `multipliers` as SLSQP does, and `largepen` the full `Result`.
    """
    summary = bool(options.pop("disp", False)) or options.get("verbose") == 1
    settings = _translated(options)
    problem = ScipyProblem(fun, x0, args, (jac, hess, hessp), bounds, constraints)
    result = solve(
        problem, callback=None if callback is None else adapted_callback(callback), **settings
    )
    if summary and not settings["verbose"]:
        print(result)
    return _optimize_result(problem, result, bounded=bounds is not None)


def _translated(options: dict[str, Any]) -> dict[str, Any]:
    settings = {name: value for name, value in options.items() if name not in IGNORED_OPTIONS}
    if (limit := settings.pop("maxiter", None)) is not None:
        settings["max_iterations"] = limit
    if settings.get("tol") == 0:
        settings["tol"] = SMALLEST_FTOL
    if (ftol := settings.pop("ftol", None)) is not None:
        settings["tol"] = max(ftol, SMALLEST_FTOL)
    if gtol := settings.pop("gtol", None):
        settings["tol"] = gtol
    level = settings.get("verbose") or 0
    settings["verbose"] = level is True or level > 1
    if isinstance(earlier := settings.get("warm_start"), OptimizeResult):
        settings["warm_start"] = earlier.get("largepen", earlier)
    return settings


def adapted_callback(callback: Callable[..., Any]) -> Callable[[Progress], bool]:
    """A callback for `solve`, from one with any of SciPy's three signatures."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some built-ins have no signature
        parameters = inspect.Signature().parameters
    positional = [p for p in parameters.values() if p.kind < p.VAR_POSITIONAL]
    # A default other than None, as in ``lambda x, log=log: ...``, is the caller's own.
    takes_state = len(positional) > 1 and any(
        positional[1].default is unset for unset in (None, inspect.Parameter.empty)
    )

    def adapted(progress: Progress) -> bool:
        if progress.iteration == 0:
            return False
        state = _state(progress, progress.iteration)
        if set(parameters) == {"intermediate_result"}:
            return callback(intermediate_result=state)
        return callback(state.x.copy(), state) if takes_state else callback(state.x)

    return adapted


def _state(at: Progress | Result, iterations: int) -> OptimizeResult:
    return OptimizeResult(
        x=at.x,
        fun=at.fun,
        nit=iterations,
        niter=iterations,
        cg_niter=at.cg_iterations,
        optimality=at.optimality,
        constr_violation=at.violation,
        constr_penalty=at.penalty,
        execution_time=at.seconds,
        method=at.method,
    )


def _optimize_result(problem: ScipyProblem, result: Result, bounded: bool) -> OptimizeResult:
    gradient, c = _final_values(problem, result)
    answer = _state(result, result.iterations)
    answer.update(
        success=result.success,
        status=STATUS_CODES[result.status],
        message=result.message,
        jac=gradient,
        grad=gradient,
        nfev=result.evaluations.objective,
        njev=result.evaluations.gradient,
        nhev=result.evaluations.hessian,
        constr=problem.split(c) + [result.x] * bounded,
        v=problem.split(result.y) + [result.z] * bounded,
        multipliers=_slsqp_multipliers(problem, result.y),
        largepen=result,
    )
    return answer


def _slsqp_multipliers(problem: ScipyProblem, y: Vector) -> Vector:
    """The equalities, and then each constraint's finite lower sides and finite upper sides.

    SciPy moves the inequalities of a constraint that also has equalities to the very end.
    """
    equalities, sides, moved = [np.zeros(0)], list[Vector](), list[Vector]()
    for block, own in zip(problem.blocks, problem.split(y), strict=True):
        equal = block.lower == block.upper
        below, above = (np.isfinite(bound) & ~equal for bound in (block.lower, block.upper))
        equalities.append(-own[equal])
        (moved if equal.any() else sides).append(np.append(-own[below], own[above]).clip(min=0.0))
    return np.concatenate(equalities + sides + moved)


def _final_values(problem: ScipyProblem, result: Result) -> tuple[Vector, Vector]:
    """The gradient and the constraints at the result, unless the solve found no finite point."""
    if not np.isfinite(result.fun):
        return np.full(problem.n, np.nan), np.full(problem.m, np.nan)
    with np.errstate(all="ignore"):
        problem.objective(result.x)
        c = problem.constraints(result.x)
        return problem.gradient(result.x), c
