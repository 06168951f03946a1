"""Run what was written for CasADi.

`from_casadi` turns an nlp dictionary or an Opti into a `largepen.Problem`. Or replace
``casadi.nlpsol`` by this module's `nlpsol`, and change nothing else.
"""

from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.driver.solving import solve
from largepen.halt import Status
from largepen.interfaces.casadi_problem import INPUTS, CasadiProblem, ca, flat, from_casadi
from largepen.interfaces.ipopt_options import RETURN_STATUS, checked, note_on
from largepen.options import Options
from largepen.result import Progress, Result

__all__ = ["Solver", "from_casadi", "nlpsol"]

ARGUMENTS = (*INPUTS, "lam_x0", "lam_g0")
OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
SOLVER_SECTIONS = ("ipopt", "largepen")
UNIFIED_STATUS = {
    Status.SOLVED: "SOLVER_RET_SUCCESS",
    Status.INFEASIBLE: "SOLVER_RET_INFEASIBLE",
    Status.ITERATION_LIMIT: "SOLVER_RET_LIMITED",
    Status.TIME_LIMIT: "SOLVER_RET_LIMITED",
    Status.EVALUATION_ERROR: "SOLVER_RET_NAN",
}


def nlpsol(name: str, solver: str, nlp: Any, opts: Mapping[str, Any] | None = None) -> "Solver":
    """A stand-in for ``casadi.nlpsol``, with the same arguments.

    Parameters
    ----------
    name : str
    solver : str
        Ignored, so "ipopt" may stay.
    nlp : dict or casadi.Function
    opts : dict, optional
        CasADi's `expand`, `error_on_fail`, `calc_lam_p` and `iteration_callback`; Ipopt's options
        under "ipopt"; and those of `largepen.solve` under "largepen". "ipopt.tol" is short
        for ``{"ipopt": {"tol": ...}}``. Each result's notes list the options that were ignored.
    """
    return Solver(name, nlp, opts or {})


class Solver:
    """What `nlpsol` returns.

    Attributes
    ----------
    problem : Problem
    result : Result or None
        That of the latest call.
    """

    def __init__(self, name: str, nlp: Any, options: Mapping[str, Any]) -> None:
        own, inner = _sections(options)
        if any(own.pop("discrete", ())):
            raise ValueError("integer variables are not supported: leave out the option discrete")
        self._strict, self._lam_p = own.pop("error_on_fail", False), own.pop("calc_lam_p", True)
        self._warm = inner.pop("warm_start_init_point", "yes") == "yes"
        if inner.get("obj_scaling_factor", 1.0) <= 0:
            raise ValueError("obj_scaling_factor must be positive; negate f to maximise it")
        self._settings, ignored = checked(inner)
        self._watcher = own.pop("iteration_callback", None)
        if self._watcher is not None:
            self._settings["callback"] = self._watch
        exact = self._settings.get("hessian_approximation", "auto") == "auto"
        self.problem = CasadiProblem(nlp, expand=own.pop("expand", False), hessian=exact)
        self.problem.name, self._ignored = name, [*ignored, *own]
        self.result: Result | None = None

    def __call__(self, *positional: Any, **named: Any) -> Any:
        """Solve. Named inputs give a dictionary of DM, and all eight in order give a tuple."""
        if not positional:
            return self.call(named)
        if named:
            raise TypeError("give the inputs either by name or in order, not both")
        return tuple(self.call(positional))

    def call(self, inputs: Any) -> Any:
        """Solve, for a dictionary or a list of the inputs; the outputs are of the same kind."""
        if not isinstance(inputs, Mapping):
            if len(inputs) != len(ARGUMENTS):
                raise TypeError(f"expected the inputs {', '.join(ARGUMENTS)}")
            return list(self.call(dict(zip(ARGUMENTS, inputs, strict=True))).values())
        problem, given = self.problem, dict.fromkeys(INPUTS) | dict(inputs)
        given.pop("lam_x0", None)  # it follows from the others
        y0 = flat(given.pop("lam_g0", None), "lam_g0", problem.m)
        problem.update(**given)
        problem.y0 = y0 if self._warm and y0.any() else None
        self.result = result = solve(problem, **self._settings)
        result.notes += note_on(self._ignored)
        if self._strict and not result.success:
            raise RuntimeError(f"{problem.name}: {result.status}: {result.message}")
        return self._outputs(result, result.z)

    def stats(self) -> dict[str, Any]:
        """CasADi's statistics of the latest call, with Ipopt's names for the statuses."""
        if (result := self.result) is None:
            raise RuntimeError("there are no statistics before the first call")
        calls = result.evaluations
        return {
            "success": result.success,
            "return_status": RETURN_STATUS[result.status][1],
            "unified_return_status": UNIFIED_STATUS.get(result.status, "SOLVER_RET_UNKNOWN"),
            "iter_count": result.iterations,
            "iterations": {
                key: [getattr(row, field) for row in result.history]
                for key, field in (
                    ("obj", "fun"),
                    ("inf_pr", "violation"),
                    ("inf_du", "optimality"),
                )
            },
            "n_call_nlp_f": calls.objective,
            "n_call_nlp_g": calls.constraints,
            "n_call_nlp_grad_f": calls.gradient,
            "n_call_nlp_jac_g": calls.jacobian,
            "n_call_nlp_hess_l": calls.hessian,
            "t_wall_total": result.seconds,
        }

    def _outputs(self, at: Result | Progress, z: Vector) -> dict[str, Any]:
        problem = self.problem
        lam_p = np.zeros(len(problem.p))
        if self._lam_p and len(lam_p):
            lam_p = -self._parameter_gradient(at.x, 1.0, at.y)
        vectors = at.x, np.array([at.fun]), problem.constraints(at.x), z, at.y, lam_p
        return {key: ca.DM(vector.tolist()) for key, vector in zip(OUTPUTS, vectors, strict=True)}

    def _watch(self, progress: Progress) -> bool:
        """Call CasADi's `iteration_callback`, which stops the solve by any value but zero."""
        watcher, values = self._watcher, self._outputs(progress, np.zeros(self.problem.n)).values()
        inputs = [value if watcher.numel_in(k) else ca.DM() for k, value in enumerate(values)]
        return bool(watcher.call(inputs)[0].full().any())

    @cached_property
    def _parameter_gradient(self) -> Any:
        return self.problem.part("densify:grad:L:p", "lam:f", "lam:g")


def _sections(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """CasADi's own options, and those for the solver."""
    ours = {field.name for field in fields(Options)}
    own: dict[str, Any] = {}
    inner: dict[str, Any] = {}
    for key, value in options.items():
        section, _, name = key.partition(".")
        if section in SOLVER_SECTIONS:
            inner |= {name: value} if name else value
        elif key in ours:
            inner[key] = value
        else:
            own[key] = value
    return own, inner
