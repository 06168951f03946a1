"""A stand-in for `cyipopt.minimize_ipopt`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from largepen.arrays import Vector
from largepen.interfaces.ipopt_log import STEP_LEVEL
from largepen.interfaces.ipopt_options import IpoptOptions, decoded
from largepen.interfaces.scipy import adapted_callback
from largepen.interfaces.scipy_problem import ScipyProblem

SCIPY_NAMES = {"disp": "print_level", "maxiter": "max_iter"}


def minimize_ipopt(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[Any, Any] | None = None,
) -> OptimizeResult:
    """Minimise a function, with the arguments of `cyipopt.minimize_ipopt`.

    A constraint's dictionary may have "hess", "kwargs" and ``"jac": True``. Of a Hessian's matrix
    only the lower triangle is read. `method` is ignored; `hessp` and `callback` work as in SciPy.

    Returns
    -------
    OptimizeResult
        With `x`, `fun`, `success`, `status`, `message`, `nit`, `nfev`, `njev`, and `info`, the
        dictionary of `Problem.solve`.
    """
    given = {decoded(key): value for key, value in (options or {}).items()}
    given.pop("eps", None)  # the step of cyipopt's own differences
    renamed = {new: given.pop(old) for old, new in SCIPY_NAMES.items() if old in given}
    if renamed.get("print_level") is True:
        renamed["print_level"] = STEP_LEVEL
    watch = None if callback is None else adapted_callback(callback)
    settings = IpoptOptions({"tol": tol, "callback": watch} | renamed | given, lenient=True)
    settings.ignored += ["method"] * (method is not None)

    extra = args if isinstance(args, tuple) else (args,), kwargs or {}
    value, gradient, hessian = _functions(fun, jac, hess, *extra)
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    rows = [_constraint(each, k) for k, each in enumerate(listed) if each is not None]
    derivatives = gradient, hessian, _bound(hessp, *extra)
    problem = settings.posed(ScipyProblem(value, x0, (), derivatives, _box(bounds), rows))

    result = settings.solve(problem)
    info = settings.info(problem, result)
    return OptimizeResult(
        x=result.x,
        fun=info["obj_val"],
        success=result.success,
        status=info["status"],
        message=info["status_msg"],
        info=info,
        nfev=result.evaluations.objective,
        njev=result.evaluations.gradient,
        nit=result.iterations,
    )


def _box(bounds: Any) -> Bounds | None:
    """None and NaN are no bound, and one pair may stand for all the variables."""
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        lower, upper = (np.array(side, dtype=float) for side in (bounds.lb, bounds.ub))
    else:
        pairs = np.atleast_2d(np.array(bounds, dtype=float))
        if pairs.shape[1] != 2:
            raise ValueError(f"bounds must be pairs (lower, upper), not of shape {pairs.shape}")
        lower, upper = pairs.reshape(-1, 2).T
    return Bounds(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))


def _bound(function: Any, args: Any, kwargs: Mapping[str, Any]) -> Any:
    """None for anything but a function."""
    return (lambda *given: function(*given, *args, **kwargs)) if callable(function) else None


def _functions(fun: Any, jac: Any, hess: Any, *extra: Any) -> tuple[Any, Any, Any]:
    """The value and its two derivatives, as functions without extra arguments."""
    value, first, second = (_bound(function, *extra) for function in (fun, jac, hess))
    if jac is True and value is not None:
        both = _Both(value)
        value, first = (lambda x: both(x)[0]), (lambda x: both(x)[1])
    return value, first, second and (lambda *given: _mirrored(second(*given)))


class _Both:
    """Remembers the latest call of a function that returns a value and its derivative."""

    def __init__(self, function: Callable[[Vector], Any]) -> None:
        self._function, self._key, self._pair = function, b"", (None, None)

    def __call__(self, x: Vector) -> Any:
        if (key := x.tobytes()) != self._key:
            self._pair, self._key = self._function(x), key
        return self._pair


def _mirrored(matrix: Any) -> Any:
    if scipy.sparse.issparse(matrix):
        return (scipy.sparse.tril(matrix) + scipy.sparse.tril(matrix, -1).T).tocsr()
    matrix = np.atleast_2d(matrix)
    return np.tril(matrix) + np.tril(matrix, -1).T


def _constraint(given: Any, number: int) -> Any:
    """SciPy's class for a dictionary, which here may hold more than SciPy's does."""
    if not isinstance(given, dict):
        return given
    extra = given.get("args", ()), given.get("kwargs", {})
    value, jacobian, hessian = _functions(*map(given.get, ("fun", "jac", "hess")), *extra)
    if given.get("type") not in ("eq", "ineq") or value is None:
        raise ValueError(
            f"constraints[{number}] needs a function 'fun', and a 'type' of 'eq' or 'ineq'"
        )
    upper = 0.0 if given["type"] == "eq" else np.inf
    return NonlinearConstraint(value, 0.0, upper, jacobian or "2-point", hessian)
