"""``Opti.solve()`` by largepen. The answer goes into the Opti, where CasADi's own code reads it."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from largepen.interfaces.casadi import Solver
from largepen.interfaces.casadi_problem import ca, changed, parts_of
from largepen.result import Progress

FAILURE = (
    "Solver failed. You may use opti.debug.value to investigate the latest values of variables. "
    "return_status is '{}'"
)


class Session:
    """What stands between ``opti.solver("ipopt", ...)`` and the solves that follow."""

    def __init__(self, own: Mapping[str, Any] | None = None, inner: Any = None) -> None:
        self._options = dict(own or {}) | {f"ipopt.{k}": v for k, v in (inner or {}).items()}
        self.solver: Solver | None = None
        self._parts: list[Any] = []
        self._stats: dict[str, Any] = {}

    def copy(self) -> "Session":
        """For a copy of the Opti, whose statistics later solves of this one must not change."""
        return copy.copy(self)

    def stats(self) -> dict[str, Any]:
        return dict(self._stats)

    def solve(self, opti: Any, limited: bool) -> "Solution":
        """If `limited`, reaching a limit is no failure."""
        inside = ca.OptiAdvanced(opti)  # the same Opti, where `opti.advanced` is a copy
        if inside.problem_dirty():
            inside.bake()
        if any(inside.get_meta_con(row).type == ca.OPTI_PSD for row in inside.constraints()):
            raise RuntimeError("an Opti takes no matrix inequalities; use vec() for entrywise ones")
        if any(getattr(inside.get_meta(v), "domain", 0) for v in ca.symvar(inside.x)):
            raise ValueError("the Opti has integer variables, which are not supported")
        nlp, scales = _scaled_nlp(inside)
        parts = [*parts_of(opti), ca.MX(scales)]
        if self.solver is None or changed(parts, self._parts):
            self.solver, self._parts = Solver("solver", nlp, self._options), parts
        function = getattr(opti, "_fh", None)

        def watch(now: Progress) -> None:
            inside.res({"x": ca.DM(now.x), "lam_g": ca.DM(now.y)})
            function(now.iteration)  # type: ignore[misc]

        self.solver.problem.monitor = function and watch  # type: ignore[attr-defined]
        inside.res(self.solver.call(_inputs(opti)))
        self._stats = stats = self.solver.stats()
        at_limit = limited and stats["unified_return_status"] == "SOLVER_RET_LIMITED"
        if not (stats["success"] or at_limit):
            assert self.solver.result is not None
            raise RuntimeError(
                f"{FAILURE.format(stats['return_status'])}\n{self.solver.result.message}"
            )
        return Solution(opti.copy(), stats)

    def show_violations(self, opti: Any, tol: float = 0.0, *_: Any) -> None:
        lower, g, upper = (np.ravel(opti.value(part)) for part in (opti.lbg, opti.g, opti.ubg))
        excess = np.maximum(lower - g, g - upper)
        print(f"Violated constraints (tol {tol:g}), in order of declaration:")
        for i in np.flatnonzero(~(excess <= tol)).tolist():
            print(f"------- i = {i}/{len(g)} ------")
            print(f"{lower[i]:g} <= {g[i]:g} <= {upper[i]:g} (viol {excess[i]:g})")
            print(opti.g_describe(i))


class Solution(ca.OptiSol):  # type: ignore[misc, name-defined]
    """An OptiSol, which only CasADi's own solve can construct. Like it, it holds a copy."""

    def __init__(self, opti: Any, stats: dict[str, Any]) -> None:
        vars(self).update(
            _opti=lambda: opti,
            value=opti.value,
            value_variables=opti.value_variables,
            value_parameters=opti.value_parameters,
            stats=stats.copy,
            str=lambda *_: f"OptiSol({opti})",
            type_name=lambda: "OptiSol",
        )

    def __repr__(self) -> str:
        return self.str()

    __str__ = __repr__

    def __copy__(self) -> "Solution":
        return self  # it never changes

    def __deepcopy__(self, memo: Any = None) -> "Solution":
        return self


def _scaled_nlp(opti: Any) -> tuple[dict[str, Any], Any]:
    """The problem in the scaling that the Opti's user chose, and all the factors."""
    x, f, g = opti.x, opti.f, opti.g
    if not hasattr(opti, "x_linear_scale"):  # before CasADi 3.7
        return {"x": x, "p": opti.p, "f": f, "g": g}, 0
    scales = opti.x_linear_scale, opti.g_linear_scale, opti.f_linear_scale
    offset = opti.x_linear_scale_offset
    if not (ca.veccat(*scales).is_one() and offset.is_zero()):
        f, g = ca.substitute([f / scales[2], g / scales[1]], [x], [scales[0] * x + offset])
    return {"x": x, "p": opti.p, "f": f, "g": g}, ca.veccat(*scales, offset)


def _inputs(opti: Any) -> dict[str, Any]:
    """The start, the parameters and the bounds, as the Opti would hand them to its solver."""
    twin = opti.advanced
    ca.Opti.callback_class(twin)  # preparing would reset a callback that was never built
    if twin.problem_dirty():
        twin.bake()
    twin.solve_prepare()
    return twin.arg()
