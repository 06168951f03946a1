"""``import cyipopt`` gives the stand-in."""

import sys
from functools import partial
from importlib import import_module
from typing import Any

from largepen.interfaces.replacement.patches import Patches

SUBMODULES = ("exceptions", "ipopt_wrapper", "scipy_interface", "version")
SOLVERS = ("Problem", "minimize_ipopt")


def install(patches: Patches) -> None:
    for name in ("cyipopt", *(f"cyipopt.{part}" for part in SUBMODULES)):
        if (module := sys.modules.get(name)) is None:
            patches.supply(name, partial(_fill, with_submodules=name == "cyipopt"))
            continue
        for solver in vars(module).keys() & SOLVERS:  # the program may hold the real module
            patches.set(module, solver, getattr(_stand_in(), solver))


def _fill(module: Any, with_submodules: bool) -> None:
    stand_in = _stand_in()
    for name in {*stand_in.__all__, "__version__"} - {"from_cyipopt"}:
        setattr(module, name, getattr(stand_in, name))
    for part in SUBMODULES if with_submodules else ():
        import_module(f"cyipopt.{part}")


def _stand_in() -> Any:
    return import_module("largepen.interfaces.cyipopt")
