"""Keep the module names of release 0.1 importable, as other names for today's modules."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "largepen."
MODULES = {  # a package stands for the modules in it too
    "files": "output.files",
    "log": "output.log",
    "observers": "driver.observers",
    "outcome": "driver.outcome",
    "plot": "output.plot",
    "ranks": "driver.ranks",
    "storage": "output.storage",
    "subproblem": "trust_region",
    "subproblem.trust_region": "trust_region.loop",
    "interfaces.sparse_differences": "linalg.probing.colouring",
    "linalg.bands": "linalg.cg.bands",
    "linalg.communication": "mpi.communication",
    "linalg.condensed": "linalg.cg.condensed",
    "linalg.condensed_matrix": "linalg.cg.condensed_matrix",
    "linalg.distributed": "mpi.space",
    "linalg.distributed_matrix": "mpi.matrix",
    "linalg.preconditioners": "linalg.cg.preconditioners",
    "driver.auto": "driver.rules",
    "driver.restarts": "driver.supervisor",
    "methods.auto": "driver.rules",
    "methods.bcl": "methods.lagrangian.bcl",
    "methods.elastic": "methods.linearised.elastic",
    "methods.exact_penalty": "methods.linearised.exact_penalty",
    "methods.lcl": "methods.linearised.lcl",
    "methods.least_squares": "methods.fletcher.least_squares",
    "methods.multipliers": "methods.lagrangian.multipliers",
    "methods.penalty_model": "methods.linearised.penalty_model",
    "methods.quadratic_penalty": "methods.lagrangian.quadratic_penalty",
    "methods.registry": "driver.registry",
    "methods.rescaling": "driver.rescaling",
    "methods.setbacks": "methods.linearised.setbacks",
    "methods.subproblems": "methods.lagrangian.subproblems",
    "methods.watchdog": "stalling",
    "mpi.ranks": "driver.ranks",
    "problem.guarded": "mpi.guards",
    "problem.petsc": "mpi.petsc",
    "sif.differentiation": "elements.differentiation",
    "sif.graph": "elements.graph",
    "sif.tape": "elements.tape",
}


def install() -> None:
    """Come before Python's own finders, which would load a moved package's files a second time."""
    sys.meta_path.insert(0, _Redirection())


def _new_name(name: str) -> str | None:
    if not name.startswith(PACKAGE):
        return None
    old = name.removeprefix(PACKAGE)
    if old in MODULES:
        return PACKAGE + MODULES[old]
    parent, _, last = old.rpartition(".")
    return f"{PACKAGE}{MODULES[parent]}.{last}" if parent in MODULES else None


class _Redirection:
    """A finder and loader, in the sense of `importlib.abc`."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _new_name(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(str(_new_name(module.__name__)))
