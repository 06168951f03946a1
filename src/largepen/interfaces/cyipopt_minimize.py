"""A stand-in for `cyipopt.minimize_ipopt`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import NonlinearConstraint, OptimizeResult

from largepen.arrays import Vector
from largepen.driver.solving import solve
from largepen.interfaces.ipopt_options import info_of, note_on, translated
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
    given = {_text(key): _text(value) for key, value in (options or {}).items()}
    given = {"tol": tol} | {SCIPY_NAMES.get(key, key): value for key, value in given.items()}
    sense = -1.0 if given.pop("obj_scaling_factor", 1.0) < 0 else 1.0
    settings, ignored = translated(given)
    if callback is not None:
        settings["callback"] = adapted_callback(callback)

    extra = args if isinstance(args, tuple) else (args,), kwargs or {}
    value, gradient, hessian = _functions(fun, jac, hess, *extra)
    functions = [value, gradient, hessian, _bound(hessp, *extra)]
    objective, *derivatives = functions if sense > 0 else map(_negated, functions)
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    rows = [_constraint(each, k) for k, each in enumerate(listed) if each is not None]
    if np.shape(np.asarray(bounds, object)) == (2,) and np.ndim(bounds[0]) == 0:
        bounds = [bounds]  # one pair for all the variables
    problem = ScipyProblem(objective, x0, (), (*derivatives,), bounds, rows)  # type: ignore[arg-type]

    result = solve(problem, **settings)
    result.notes += note_on(ignored + ["method"] * (method is not None))
    info = info_of(problem, result, sense)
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


def _text(word: Any) -> Any:
    return word.decode() if isinstance(word, bytes) else word


def _bound(function: Any, args: Any, kwargs: Mapping[str, Any]) -> Any:
    """None for anything but a function."""
    return (lambda *given: function(*given, *args, **kwargs)) if callable(function) else None


def _negated(function: Any) -> Any:
    def negated(*given: Any) -> Any:
        value = function(*given)
        return np.negative(value) if isinstance(value, list | tuple) else -value

    return function and negated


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
