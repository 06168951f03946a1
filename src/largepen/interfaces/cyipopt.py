"""Run what was written for cyipopt.

`from_cyipopt` turns an object with cyipopt's callbacks into a `largepen.Problem`. Or replace
``import cyipopt`` by ``from largepen.interfaces import cyipopt``, and change nothing else.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from largepen.arrays import Vector
from largepen.driver.solving import solve
from largepen.interfaces.cyipopt_minimize import minimize_ipopt
from largepen.interfaces.ipopt_options import info_of, note_on, translated
from largepen.problem import problem as core
from largepen.problem.conversion import as_bound, as_vector, real_array
from largepen.result import Progress

__all__ = ["CyIpoptEvaluationError", "Problem", "from_cyipopt", "minimize_ipopt"]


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
    return _Adapter(problem_obj, x0, (lb, ub, cl, cu), sense=1.0)


class _Adapter(core.Problem):
    """Minimises `sense` times the object's objective."""

    def __init__(self, source: Any, x0: ArrayLike, bounds: tuple[Any, ...], sense: float) -> None:
        self._source, self._sense = source, sense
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
        return self._sense * self._call("objective", 1, x)[0]

    def _gradient(self, x: Vector) -> Vector:
        return self._sense * self._call("gradient", self.n, x)

    def _constraints(self, x: Vector) -> Vector:
        return self._call("constraints", getattr(self, "m", None), x)  # m may be being counted

    def _jacobian(self, x: Vector) -> scipy.sparse.csr_array:
        rows, columns = self._jacobian_at
        values = self._call("jacobian", len(rows), x)
        return scipy.sparse.coo_array((values, (rows, columns)), (self.m, self.n)).tocsr()

    def _hessian(self, x: Vector, y: Vector) -> scipy.sparse.csr_array:
        # As in Ipopt, an entry stands for its mirror image too, and repeated entries add up.
        rows, columns = self._hessian_at
        values, off = self._call("hessian", len(rows), x, y, self._sense), rows != columns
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
        state = now.iteration, self._sense * now.fun, now.violation, now.optimality
        # The barrier parameter, regularisation, step lengths and trial count are not reported.
        answer = self._source.intermediate(0, *state, 0.0, np.abs(step).max(), 0.0, 0.0, 0.0, 0)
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
        self.__scaling = 1.0

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """Set an option of Ipopt or of `largepen.solve`. The result's notes list those ignored."""
        name, value = (
            word.decode() if isinstance(word, bytes) else word for word in (keyword, val)
        )
        self.__options[name] = value

    def set_problem_scaling(
        self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None
    ) -> None:
        """Only the sign of `obj_scaling` matters: scaling is automatic."""
        self.__scaling = obj_scaling

    def close(self) -> None:
        """Do nothing: there is nothing to free."""

    def solve(
        self, x: ArrayLike, lagrange: ArrayLike = (), zl: ArrayLike = (), zu: ArrayLike = ()
    ) -> tuple[Vector, dict[str, Any]]:
        """Solve from x, and return the point and cyipopt's dictionary.

        Its extra key "result" holds the `largepen.Result`. `lagrange` is used if the option
        ``warm_start_init_point`` is "yes"; the bound multipliers follow from it.
        """
        options = dict(self.__options)
        user_scaled = options.get("nlp_scaling_method") == "user-scaling"
        factor = options.pop("obj_scaling_factor", 1.0) * (self.__scaling if user_scaled else 1.0)
        sense = -1.0 if factor < 0 else 1.0
        x0 = as_vector(x, "x", len(self.__bounds[0]))
        problem = _Adapter(self.__source, x0, self.__bounds, sense)
        if options.pop("warm_start_init_point", "no") == "yes" and np.size(lagrange):
            options["y0"] = sense * as_vector(lagrange, "lagrange", problem.m)
        settings, ignored = translated(options)
        result = solve(problem, **settings)
        result.notes += note_on(ignored)
        return result.x, info_of(problem, result, sense)
