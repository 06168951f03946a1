"""Pyomo's "ipopt" and "ipopt_v2" solve within the process.

The classes themselves are patched, and not the factories, which leaves no way round: IDAES keeps
the classes that it finds there, and WaterTAP derives its own.
"""

import sys
from functools import partial
from importlib import import_module
from typing import Any, NoReturn

from largepen.interfaces.ipopt_names import IPOPT_VERSION
from largepen.interfaces.replacement.patches import Patches


def install(patches: Patches) -> None:
    for name, patch in (
        ("pyomo.solvers.plugins.solvers.IPOPT", _patch_legacy),
        ("pyomo.contrib.solver.solvers.ipopt", _patch_v2),
        ("pyomo.contrib.solver.ipopt", _refuse_early_v2),
        ("pyomo.contrib.appsi.solvers.ipopt", _refuse_appsi),
    ):
        patches.on_import(name, partial(patch, patches))
    patches.on_import("pyomo.environ", lambda _: _interface())  # which registers "largepen"


def _interface() -> Any:
    return import_module("largepen.interfaces.pyomo")


def _patch_legacy(patches: Patches, module: Any) -> None:
    def apply_solver(original: Any, solver: Any) -> Any:
        if solver._default_executable() != sys.executable:  # a subclass runs another program
            return original(solver)
        return _interface().apply_legacy(solver, as_ipopt=True)[1]

    # Pyomo wants an executable, which is never run.
    patches.set(module.IPOPT, "_default_executable", lambda _: sys.executable)
    patches.wrap(module.IPOPT, "set_executable", _set_executable)
    patches.set(module.IPOPT, "version", lambda _: (*IPOPT_VERSION, 0))
    patches.wrap(module.IPOPT, "_apply_solver", apply_solver)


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
