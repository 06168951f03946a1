"""Run what was written for cyipopt.

`from_cyipopt` turns an object with cyipopt's callbacks into a `largepen.Problem`. Or replace
``import cyipopt`` by ``from largepen.interfaces import cyipopt``, and change nothing else.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from largepen.arrays import Vector
from largepen.interfaces.cyipopt_minimize import minimize_ipopt
from largepen.interfaces.ipopt_names import IPOPT_VERSION
from largepen.interfaces.ipopt_options import IpoptOptions, decoded, point_info, unknown
from largepen.interfaces.ipopt_statuses import STATUS_MESSAGES
from largepen.interfaces.replacement import is_active
from largepen.problem import problem as core
from largepen.problem.conversion import as_bound, as_pattern, as_vector, real_array
from largepen.result import Progress

__all__ = [
    "INF",
    "IPOPT_VERSION",
    "STATUS_MESSAGES",
    "CyIpoptEvaluationError",
    "Problem",
    "from_cyipopt",
    "minimize_ipopt",
    "set_logging_level",
]
__version__ = "1.7.0"  # of the cyipopt that this stands in for
INF = 1e19


def set_logging_level(level: int | None = None) -> None:
    """Do nothing: the stand-in logs nothing."""


class CyIpoptEvaluationError(ArithmeticError):
    """A callback raises this, or cyipopt's class of the same name, to reject a point."""


def from_cyipopt(
    problem_obj: Any,
    x0: ArrayLike,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    cl: ArrayLike | None = None,
    cu: ArrayLike | None = None,
) -> core.Problem:
    """Adapt an object that has cyipopt's callbacks.

    Parameters
    ----------
    problem_obj : object
        Has `objective` and any of `gradient`, `constraints`, `jacobian`, `jacobianstructure`,
        `hessian`, `hessianstructure` and `intermediate`. Without its structure, a Jacobian is
        dense by rows, and a Hessian is the lower triangle by rows.
    x0 : array_like
    lb, ub, cl, cu : array_like, optional
        Bounds on the variables and the constraints. Give at least one of `cl` and `cu` if the
        object has constraints.

    Returns
    -------
    Problem
    """
    if cl is None and cu is None and getattr(problem_obj, "constraints", None) is not None:
        raise ValueError("the object has constraints, so give cl or cu; cl=[] if there are none")
    return _Adapter(problem_obj, x0, (lb, ub, cl, cu))


class _Adapter(core.Problem):
    """The problem of an object with cyipopt's callbacks.

    Attributes
    ----------
    now : Progress or None
        The iterate, while the object's `intermediate` runs.
    """

    _may_be_empty = True

    def __init__(
        self, source: Any, x0: ArrayLike, bounds: tuple[Any, ...], differenced: Sequence[str] = ()
    ) -> None:
        self._source = source
        self.now: Progress | None = None
        self._previous: Vector | None = None
        lower, upper, c_lower, c_upper = bounds
        if not self._has("objective"):
            raise TypeError(f"{type(source).__name__} has no method objective(x)")
        callbacks: dict[str, Any] = {"gradient": self._gradient, "hessian": self._hessian}
        rows = {}
        if any(bound is not None and np.size(bound) for bound in (c_lower, c_upper)):
            callbacks |= {"constraints": self._constraints, "jacobian": self._jacobian}
            rows = {"c_lower": c_lower, "c_upper": c_upper}
        given = {name: callback for name, callback in callbacks.items() if self._has(name)}
        name = type(source).__name__
        super().__init__(self._objective, x0, lower=lower, upper=upper, name=name, **given, **rows)
        n, m = self.n, self.m
        if "jacobian" in given:
            self._jacobian_at = self._structure(
                "jacobian", m, lambda: np.divmod(np.arange(m * n), n)
            )
        if m and self._has("jacobianstructure") and "jacobian" in differenced:
            places = self._structure("jacobian", m, list)
            pattern = scipy.sparse.coo_array((np.ones(len(places[0])), places), (m, n))
            self.jacobian_pattern = as_pattern(pattern, "jacobianstructure()", (m, n))
        if "hessian" in given:
            self._hessian_at = self._structure("hessian", n, lambda: np.tril_indices(n))
        self.monitor = self._intermediate if self._has("intermediate") else None

    def _has(self, name: str) -> bool:
        return getattr(self._source, name, None) is not None

    def _call(self, name: str, size: int | None, *arguments: Any) -> Vector:
        """A callback's result, flattened, or NaN if it rejected the point."""
        try:
            values = getattr(self._source, name)(*arguments)
        except ArithmeticError as error:
            if all(k.__name__ != CyIpoptEvaluationError.__name__ for k in type(error).__mro__):
                raise
            return np.full(size or 1, np.nan)
        return as_vector(real_array(values, name).ravel(), f"the result of {name}", size)

    def _objective(self, x: Vector) -> float:
        return self._call("objective", 1, x)[0]

    def _gradient(self, x: Vector) -> Vector:
        return self._call("gradient", self.n, x)

    def _constraints(self, x: Vector) -> Vector:
        return self._call("constraints", getattr(self, "m", None), x)  # m may be being counted

    def _jacobian(self, x: Vector) -> scipy.sparse.csr_array:
        rows, columns = self._jacobian_at
        values = self._call("jacobian", len(rows), x)
        return scipy.sparse.coo_array((values, (rows, columns)), (self.m, self.n)).tocsr()

    def _hessian(self, x: Vector, y: Vector) -> scipy.sparse.csr_array:
        # As in Ipopt, an entry stands for its mirror image too, and repeated entries add up.
        rows, columns = self._hessian_at
        values, off = self._call("hessian", len(rows), x, y, 1.0), rows != columns
        places = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        entries = np.concatenate([values, values[off]])
        return scipy.sparse.coo_array((entries, places), (self.n, self.n)).tocsr()

    def _structure(self, name: str, height: int, dense: Callable[[], Any]) -> list[np.ndarray]:
        method = f"{name}structure"
        given = getattr(self._source, method)() if self._has(method) else dense()
        indices = [np.array(part, dtype=np.intp).ravel() for part in given]
        if len(indices) != 2 or len(indices[0]) != len(indices[1]):
            raise ValueError(f"{method}() must return rows and columns, of equal length")
        for part, limit in zip(indices, (height, self.n), strict=True):
            if (outside := part[(part < 0) | (part >= limit)]).size:
                raise ValueError(f"{method}() holds {outside[0]}, outside 0 to {limit - 1}")
        return indices

    def _intermediate(self, now: Progress) -> bool:
        """Call the object's `intermediate`, which returns False to stop."""
        step = now.x - self._previous if now.iteration and self._previous is not None else 0.0
        self._previous = now.x
        state = now.iteration, now.fun, now.violation, now.optimality
        self.now = now
        try:  # the barrier parameter, regularisation, step lengths and trial count are not reported
            answer = self._source.intermediate(0, *state, 0.0, np.abs(step).max(), 0.0, 0.0, 0.0, 0)
        finally:
            self.now = None
        return answer is not None and not answer


class Problem:
    """A stand-in for `cyipopt.Problem`, with the same arguments. It may be subclassed too."""

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        cl: ArrayLike | None = None,
        cu: ArrayLike | None = None,
    ) -> None:
        if m and cl is None and cu is None:
            raise ValueError(f"there are {m} constraints, so give cl or cu")
        # Mangled names, because a subclass owns the rest of this namespace.
        self.__source = self if problem_obj is None else problem_obj
        self.__bounds = (
            as_bound(lb, "lb", n, -np.inf),
            as_bound(ub, "ub", n, np.inf),
            as_bound(cl if m else None, "cl", m, -np.inf),
            as_bound(cu if m else None, "cu", m, np.inf),
        )
        self.__options: dict[str, Any] = {}
        self.__scaling: tuple[float, Any, Any] = 1.0, None, None
        self.__solving: tuple[_Adapter, core.Problem] | None = None

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """Set an option of Ipopt or of `largepen.solve`. The result's notes list those ignored."""
        if is_active() and (complaint := unknown(decoded(keyword))):
            raise TypeError(complaint)  # as cyipopt does
        self.__options[decoded(keyword)] = val

    def set_problem_scaling(
        self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None
    ) -> None:
        """Set the factors that apply if the option ``nlp_scaling_method`` is "user-scaling"."""
        self.__scaling = obj_scaling, x_scaling, g_scaling

    def close(self) -> None:
        """Do nothing: there is nothing to free."""

    def solve(
        self, x: ArrayLike, lagrange: ArrayLike = (), zl: ArrayLike = (), zu: ArrayLike = ()
    ) -> tuple[Vector, dict[str, Any]]:
        """Solve from x, and return the point and cyipopt's dictionary.

        Its extra key "result" holds the `largepen.Result`. `lagrange` is used if the option
        ``warm_start_init_point`` is "yes"; the bound multipliers follow from it.
        """
        options = IpoptOptions(self.__options, lenient=True)
        x0 = as_vector(x, "x", len(self.__bounds[0]))
        adapter = _Adapter(self.__source, x0, self.__bounds, options.differenced)
        if lagrange is not None and np.size(lagrange):
            adapter.y0 = as_vector(lagrange, "lagrange", adapter.m)
        objective, variables, rows = self.__scaling
        adapter.scaling_factors = core.ScalingFactors(
            abs(objective) if objective != 1 else 0.0,
            as_bound(rows, "g_scaling", adapter.m, 0.0),
            as_bound(variables, "x_scaling", adapter.n, 0.0),
        )
        problem = options.posed(adapter, objective)
        self.__solving = adapter, problem
        try:
            result = options.solve(problem)
        finally:
            self.__solving = None
        return result.x, options.info(problem, result)

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Vector]:
        """Return x, g and the multipliers, within `intermediate`. They are never scaled."""
        problem, now = self.__current("get_current_iterate")
        return point_info(problem.sense, now, now.c)

    def get_current_violations(self, scaled: bool = False) -> dict[str, Vector]:
        """Return each first-order error, within `intermediate`. They are never scaled."""
        problem, now = self.__current("get_current_violations")
        low, high = _products(now.z, now.x, problem.lower, problem.upper)
        rows = sum(_products(now.y, now.c, problem.c_lower, problem.c_upper))
        excess = np.maximum(problem.c_lower - now.c, now.c - problem.c_upper)
        return {
            "x_L_violation": np.maximum(problem.lower - now.x, 0.0),
            "x_U_violation": np.maximum(now.x - problem.upper, 0.0),
            "compl_x_L": low,
            "compl_x_U": high,
            "grad_lag_x": problem.sense * now.residual,
            "g_violation": np.maximum(excess, 0.0),
            "compl_g": np.where(problem.c_lower < problem.c_upper, rows, 0.0),
        }

    def __current(self, caller: str) -> tuple[core.Problem, Progress]:
        if self.__solving is None or (now := self.__solving[0].now) is None:
            raise RuntimeError(f"{caller} can only be called during a call to intermediate")
        return self.__solving[1], now


def _products(
    multipliers: Vector, values: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    """Each side's multiplier times the distance to its bound; zero where there is none."""
    below, above = (np.nan_to_num(gap, posinf=0.0) for gap in (values - lower, upper - values))
    return np.maximum(-multipliers, 0.0) * below, np.maximum(multipliers, 0.0) * above
