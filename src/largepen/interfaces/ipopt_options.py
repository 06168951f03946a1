"""Ipopt's options and statuses, for every interface that stands in for it."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from largepen.halt import Status
from largepen.options import HESSIANS, LINEAR_SOLVERS, Options
from largepen.problem.problem import Problem
from largepen.result import Result

RENAMED = {
    "max_iter": "max_iterations",
    "max_cpu_time": "time_limit",
    "max_wall_time": "time_limit",
}
#: Ipopt's number and name for each status.
RETURN_STATUS = {
    Status.SOLVED: (0, "Solve_Succeeded"),
    Status.INFEASIBLE: (2, "Infeasible_Problem_Detected"),
    Status.STALLED: (3, "Search_Direction_Becomes_Too_Small"),
    Status.UNBOUNDED: (4, "Diverging_Iterates"),
    Status.INTERRUPTED: (5, "User_Requested_Stop"),
    Status.ITERATION_LIMIT: (-1, "Maximum_Iterations_Exceeded"),
    Status.TIME_LIMIT: (-4, "Maximum_CpuTime_Exceeded"),
    Status.EVALUATION_ERROR: (-13, "Invalid_Number_Detected"),
}
# How the names of Ipopt's other options start. They tune its inner workings.
_TUNING = """
    accept adaptive_mu alpha_ barrier_tol bound_ check_derivatives compl_inf_tol constr_ corrector_
    delta dependency_ derivative_test diverging_ dual_inf_tol eta_phi evaluate_orig expect_infeas
    fast_step file_ filter_ findiff_ first_hessian fixed_ gamma_ grad_f_ gradient_approx
    halt_on_ampl hessian_ honor_original hsllib inf_pr_ jac_ jacobian_ kappa_ least_square_
    limited_memory_ line_search linear_s ma27_ ma28_ ma57_ ma77_ ma86_ ma97_ max_filter max_hessian
    max_refinement max_resto max_soc max_soft mehrotra min_hessian min_refinement mu_ mumps_
    neg_curv nlp_ nu_ obj_max obj_scaling option_file output_file pardiso perturb_ point_perturb
    print_ quality_function recalc_y replace_bounds required_infeas residual_ resto rho s_max s_phi
    s_theta sb sigma_ skip_ slack_ soc_method soft_resto spral_ start_with_resto tau_min theta_
    timing_statistics tiny_step warm_start_ watchdog_ wsmp_
"""
TUNING = tuple(_TUNING.split())


def translated(options: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The options of `solve`, and the names of those that have no counterpart."""
    ours = {field.name for field in fields(Options)}
    # Ipopt has these names too, with values of its own.
    shared = {"linear_solver": LINEAR_SOLVERS, "hessian_approximation": HESSIANS}
    settings: dict[str, Any] = {}
    ignored = []
    for given, value in options.items():
        name = RENAMED.get(given, given)
        if name == "print_level":
            settings["verbose"] = value > 0
        elif name == "hessian_approximation" and value == "limited-memory":
            settings[name] = "bfgs"
        elif name == "time_limit" and None not in (value, settings.get(name)):
            settings[name] = min(value, settings[name])
        elif name in ours and (name not in shared or value in shared[name]):
            settings[name] = value
        elif name != "constr_viol_tol":
            ignored.append(given)
    if "constr_viol_tol" in options:
        settings["tol"] = min(options["constr_viol_tol"], settings.get("tol") or Options.tol)
    return settings, ignored


def checked(options: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """As `translated`, but a bad value, or a name that neither solver has, is a ValueError."""
    try:
        settings, ignored = translated(options)
        unknown = {name: None for name in ignored if not name.startswith(TUNING)}
        Options.from_keywords(settings | unknown)
    except TypeError as error:
        raise ValueError(f"bad options {dict(options)}: {error}") from None
    return settings, ignored


def note_on(ignored: list[str]) -> list[str]:
    return [f"ignored Ipopt's options {', '.join(ignored)}"] if ignored else []


def info_of(problem: Problem, result: Result, sense: float) -> dict[str, Any]:
    """cyipopt's dictionary, for a problem that minimises `sense` times the user's objective."""
    problem.objective(result.x)  # a stateful model expects this call first
    return {
        "x": result.x,
        "g": problem.constraints(result.x),
        "obj_val": sense * result.fun,
        "mult_g": sense * result.y,
        "mult_x_L": sense * np.maximum(-result.z, 0.0),
        "mult_x_U": sense * np.maximum(result.z, 0.0),
        "status": RETURN_STATUS[result.status][0],
        "status_msg": result.message.encode(),
        "result": result,
    }
