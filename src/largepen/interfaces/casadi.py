"""Run what was written for CasADi.

`from_casadi` turns an nlp dictionary or an Opti into a `largepen.Problem`. Or replace
``casadi.nlpsol`` by this module's `nlpsol`, and change nothing else.
"""

import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from largepen.halt import Status
from largepen.interfaces.casadi_problem import INPUTS, CasadiProblem, ca, flat, from_casadi
from largepen.interfaces.ipopt_options import OURS, IpoptOptions, warn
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
    Status.SMALL_PROGRESS: "SOLVER_RET_LIMITED",
    Status.EVALUATION_ERROR: "SOLVER_RET_NAN",
}

OWN_DERIVATIVES = ("grad_f", "jac_g", "hess_lag")  # options that replace CasADi's derivatives
#: The functions that CasADi's solver derives: their inputs after x and p, and their outputs.
FUNCTIONS = {
    "nlp_f": ([], ["f"]),
    "nlp_g": ([], ["g"]),
    "nlp_grad_f": ([], ["f", "grad:f:x"]),
    "nlp_jac_g": ([], ["g", "jac:g:x"]),
    "nlp_grad": (["lam:f", "lam:g"], ["f", "g", "grad:gamma:x", "grad:gamma:p"]),
    "nlp_hess_l": (["lam:f", "lam:g"], ["triu:hess:gamma:x:x"]),
}
#: How the names start of those methods of a Function that only describe its inputs and outputs.
DESCRIPTIONS = ("name", "n_in", "n_out", "size", "sparsity_in", "sparsity_out", "nnz_", "numel_")


def not_a_function(use: str) -> NotImplementedError:
    """The error for what only a solver within CasADi's own library can do."""
    return NotImplementedError(
        f"largepen cannot serve {use}: its solver runs in Python, and so cannot be part of a "
        "CasADi expression graph or of generated code. Call the solver with numbers, in a loop"
    )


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
        for option in own.keys() & OWN_DERIVATIVES:
            warn(f"CasADi's option {option} is ignored: the model's own derivatives are used")
        self._strict, self._lam_p = own.pop("error_on_fail", False), own.pop("calc_lam_p", True)
        self._timed = own.pop("print_time", True) or own.pop("record_time", False)
        self._watcher = own.pop("iteration_callback", None)
        self._watch_interval = own.pop("iteration_callback_step", 1)
        if self._watcher is not None:
            inner["callback"] = self._watch
        self._options = IpoptOptions({"warm_start_init_point": True} | inner)
        exact = self._options.settings.get("hessian_approximation", "auto") == "auto"
        self.problem = CasadiProblem(nlp, expand=own.pop("expand", False), hessian=exact)
        self._options.ignored += own
        self.problem.name, self._given = name, dict(options)
        self.result: Result | None = None
        self._sense, self._cpu_seconds = 1.0, 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem.name, self.problem.oracle, self._given)

    def __repr__(self) -> str:
        return f"{str(self._signature).rpartition(' ')[0]} largepen"

    def __getattr__(self, name: str) -> Any:
        if name.startswith(DESCRIPTIONS) or name in ("index_in", "index_out"):
            return getattr(self._signature, name)
        if name.startswith("_") or not hasattr(ca.Function, name):
            raise AttributeError(f"the solver has no attribute {name!r}")

        def refuse(*_: Any, **__: Any) -> None:
            raise not_a_function(f"the solver's method {name}")

        return refuse

    def oracle(self) -> Any:
        """Return the function from x and p to f and g."""
        return self.problem.oracle

    def get_function(self, name: str | None = None) -> Any:
        """Return one of the model's functions or derivatives, or the names of them all."""
        if name is None:
            return sorted(FUNCTIONS)
        more, outputs = FUNCTIONS[name]
        return self.oracle().factory(name, ["x", "p", *more], outputs, {"gamma": ["f", "g"]})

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
        if any(isinstance(getattr(v, "cat", v), ca.SX | ca.MX) for v in inputs.values()):
            raise not_a_function("a call of the solver with symbols")
        started = time.process_time()
        problem, given = self.problem, dict.fromkeys(INPUTS) | dict(inputs)
        given.pop("lam_x0", None)  # it follows from the others
        y0 = flat(given.pop("lam_g0", None), "lam_g0", problem.m)
        problem.update(**given)
        problem.y0 = y0 if y0.any() else None
        posed = self._options.posed(problem)
        self._sense = posed.sense
        self.result = result = self._options.solve(posed)
        self._cpu_seconds = time.process_time() - started
        if self._strict and not result.success:
            raise RuntimeError(f"{problem.name}: {result.status}: {result.message}")
        return self._outputs(result)

    def stats(self) -> dict[str, Any]:
        """CasADi's statistics of the latest call, with Ipopt's names for the statuses."""
        if (result := self.result) is None:
            raise RuntimeError("there are no statistics before the first call")
        calls = result.evaluations
        return {
            "success": result.success,
            "return_status": self._options.status(result).name,
            "unified_return_status": UNIFIED_STATUS.get(result.status, "SOLVER_RET_UNKNOWN"),
            "message": result.message,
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
        } | ({"t_proc_total": self._cpu_seconds} if self._timed else {})

    def _outputs(self, at: Result | Progress) -> dict[str, Any]:
        problem, y, z = self.problem, self._sense * at.y, self._sense * at.z
        lam_p = np.zeros(len(problem.p))
        if self._lam_p and len(lam_p):
            lam_p = -self._parameter_gradient(at.x, 1.0, y)
        vectors = at.x, np.array([at.fun]), problem.constraints(at.x), z, y, lam_p
        return {key: ca.DM(vector.tolist()) for key, vector in zip(OUTPUTS, vectors, strict=True)}

    def _watch(self, progress: Progress) -> bool:
        """Call CasADi's `iteration_callback`, which stops the solve by any value but zero."""
        if progress.iteration % self._watch_interval:
            return False
        watcher, values = self._watcher, self._outputs(progress).values()
        inputs = [value if watcher.numel_in(k) else ca.DM() for k, value in enumerate(values)]
        return bool(watcher.call(inputs)[0].full().any())

    @cached_property
    def _signature(self) -> Any:
        """A Function with the solver's inputs and outputs."""
        n, m, p = self.problem.n, self.problem.m, len(self.problem.p)
        inputs = [ca.MX.sym("in", size) for size in (n, p, n, n, m, m, n, m)]
        outputs = [ca.MX.zeros(size) for size in (n, 1, m, n, m, p)]
        return ca.Function(self.problem.name, inputs, outputs, ARGUMENTS, OUTPUTS)

    @cached_property
    def _parameter_gradient(self) -> Any:
        return self.problem.part("densify:grad:L:p", "lam:f", "lam:g")


def _sections(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """CasADi's own options, and those for the solver."""
    own: dict[str, Any] = {}
    inner: dict[str, Any] = {}
    for key, value in options.items():
        section, _, name = key.partition(".")
        if section in SOLVER_SECTIONS:
            inner |= {name: value} if name else value
        elif key in OURS:
            inner[key] = value
        else:
            own[key] = value
    return own, inner
