"""Pyomo's "ipopt" and "ipopt_v2" solve within the process.

The classes themselves are patched, and not the factories, which leaves no way round: IDAES keeps
the classes that it finds there, and WaterTAP derives its own.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NoReturn

from largepen.interfaces.ipopt_names import IPOPT_VERSION
from largepen.interfaces.ipopt_statuses import STATUS_MESSAGES, WALL_TIME
from largepen.interfaces.replacement.patches import Patches


def install(patches: Patches) -> None:
    for name, patch in (
        ("pyomo.solvers.plugins.solvers.IPOPT", _patch_legacy),
        ("pyomo.solvers.plugins.solvers.ASL", _patch_asl),
        ("pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver", _add_wall_time),
        ("pyomo.contrib.solver.solvers.ipopt", _patch_v2),
        ("pyomo.contrib.solver.ipopt", _refuse_early_v2),
        ("pyomo.contrib.appsi.solvers.ipopt", _refuse_appsi),
    ):
        patches.on_import(name, partial(patch, patches))
    patches.on_import("pyomo.environ", lambda _: _interface())  # which registers "largepen"


def _interface() -> Any:
    return import_module("largepen.interfaces.pyomo")


def _patch_legacy(patches: Patches, module: Any) -> None:
    # Pyomo wants an executable, which is never run.
    patches.set(module.IPOPT, "_default_executable", lambda _: sys.executable)
    patches.wrap(module.IPOPT, "set_executable", _set_executable)
    patches.set(module.IPOPT, "version", lambda _: (*IPOPT_VERSION, 0))
    # A subclass with an executable of its own, as IDAES's "ipopt_l1", is another program.
    apply = partial(_apply_if, lambda solver: solver._default_executable() == sys.executable)
    patches.wrap(module.IPOPT, "_apply_solver", apply)


def _patch_asl(patches: Patches, module: Any) -> None:
    """For "asl:ipopt", the general interface to AMPL solvers."""

    def is_ipopt(solver: Any) -> bool:
        return solver.options.solver == "ipopt"

    def for_ipopt(answer: Any) -> Any:
        return lambda original, solver: answer if is_ipopt(solver) else original(solver)

    patches.wrap(module.ASL, "_default_executable", for_ipopt(sys.executable))
    patches.wrap(module.ASL, "_get_version", for_ipopt((*IPOPT_VERSION, 0)))
    patches.wrap(module.ASL, "_apply_solver", partial(_apply_if, is_ipopt))


def _apply_if(is_ipopt: Callable[[Any], bool], original: Any, solver: Any) -> Any:
    return _interface().apply_legacy(solver, True)[1] if is_ipopt(solver) else original(solver)


def _add_wall_time(patches: Patches, module: Any) -> None:
    """Pyomo looks up cyipopt's text in a table that lacks this one."""
    more = {STATUS_MESSAGES[WALL_TIME.code]: "Maximum_CpuTime_Exceeded"}
    patches.set(module, "_cyipopt_status_enum", module._cyipopt_status_enum | more)


def _set_executable(original: Any, solver: Any, name: Any = None, validate: bool = True) -> None:
    """The path to an Ipopt need not lead anywhere."""
    original(solver, name, validate=False)


def _patch_v2(patches: Patches, module: Any) -> None:
    if not hasattr(module.Ipopt, "_run_ipopt"):
        return _refuse_early_v2(patches, module)
    patches.set(module.Ipopt, "version", lambda _: IPOPT_VERSION)
    patches.set(module.Ipopt, "_run_ipopt", lambda *given: _interface().run_v2(True, *given))


def _refuse_early_v2(patches: Patches, module: Any) -> None:
    if "Ipopt" in vars(module):  # later versions keep the module as a pointer to the new one
        patches.set(module.Ipopt, "solve", _refusal('"ipopt_v2" in this version: upgrade Pyomo'))


def _refuse_appsi(patches: Patches, module: Any) -> None:
    patches.set(module.Ipopt, "solve", _refusal('"appsi_ipopt": ask for "ipopt" or "ipopt_v2"'))


def _refusal(what: str) -> Any:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(f"largepen replaces Ipopt, and cannot serve Pyomo's {what}")

    return refuse
