"""``nlpsol(..., "ipopt", ...)`` and an Opti whose solver is "ipopt".

Functions are patched in the extension module, which CasADi's Python looks up at each call. So the
patch reaches names that were imported before it, and leaves none behind when it is undone.
"""

from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any

from largepen.interfaces.replacement.patches import Patches

NAME = "ipopt"


def install(patches: Patches) -> None:
    patches.on_import("casadi.casadi", partial(_patch, patches))


def _patch(patches: Patches, module: Any) -> None:
    native = module._casadi
    patches.wrap(native, "nlpsol", _nlpsol)
    patches.wrap(native, "has_nlpsol", lambda original, name: name == NAME or original(name))
    patches.wrap(native, "load_nlpsol", lambda load, name: None if name == NAME else load(name))
    for name in ("rootfinder", "qpsol", "conic"):
        patches.wrap(native, name, _without_inner_ipopt)
    patches.wrap(native, "Opti_solver", _choose_solver)
    patches.wrap(native, "Opti_callback_class", _set_callback)
    patches.wrap(native, "Opti_solve", partial(_solve, limited=False))
    patches.wrap(native, "Opti_solve_limited", partial(_solve, limited=True))
    patches.wrap(native, "Opti_to_function", _to_function)
    for name, answer in (
        ("Opti_stats", lambda session, _: session.stats()),
        ("Opti_return_status", lambda session, _: session.stats()["return_status"]),
        ("OptiAdvanced__casadi_solver", lambda session, _: session.solver),
        ("OptiAdvanced_show_infeasibilities", lambda session, *a: session.show_violations(*a)),
    ):
        patches.wrap(native, name, partial(_from_session, answer))
    for name in ("Opti_copy", "Opti__debug", "Opti__advanced"):
        patches.wrap(native, name, lambda copy, opti: _sharing(copy(opti), opti))
    for name in ("__copy__", "__deepcopy__"):
        patches.wrap(module.Opti, name, lambda copy, opti, *memo: _sharing(copy(opti, *memo), opti))


def _nlpsol(original: Any, *arguments: Any) -> Any:
    if not _names_ipopt(arguments[1:2]):
        return original(*arguments)
    return import_module("largepen.interfaces.casadi").nlpsol(*arguments)


def _without_inner_ipopt(original: Any, *arguments: Any) -> Any:
    if _names_ipopt(each.get("nlpsol") for each in arguments[3:] if isinstance(each, Mapping)):
        raise _embedded(f"{original.__name__} with the option nlpsol")
    return original(*arguments)


def _names_ipopt(values: Any) -> bool:
    return any(isinstance(value, str) and value == NAME for value in values)


def _embedded(where: str) -> Exception:
    return import_module("largepen.interfaces.casadi").not_a_function(where)


def _choose_solver(original: Any, opti: Any, name: str, *options: Any) -> None:
    opti._largepen = _new_session(*options) if name == NAME else None
    original(opti, name, *options)


def _set_callback(original: Any, opti: Any, *callback: Any) -> None:
    # The Opti keeps its callback in `_fh`, and leaves that when the callback is removed.
    if not callback:
        opti._fh = None
    original(opti, *callback)


def _solve(original: Any, opti: Any, limited: bool) -> Any:
    if not hasattr(opti, "_largepen"):
        opti._largepen = _new_session() if _was_given_ipopt(opti) else None
        if opti._largepen is not None:
            import_module("largepen.interfaces.ipopt_options").warn(
                "opti.solver() was called before replace_ipopt(), so its options cannot be read"
            )
    return original(opti) if opti._largepen is None else opti._largepen.solve(opti, limited)


def _was_given_ipopt(opti: Any) -> bool:
    """An Opti tells its solver's name only by building that solver."""
    inner = opti.to_function("probe", [], [opti.x]).find_functions()
    return any(function.class_name() == "IpoptInterface" for function in inner)


def _to_function(original: Any, opti: Any, *arguments: Any) -> Any:
    if getattr(opti, "_largepen", None) is not None:
        raise _embedded("Opti.to_function")
    return original(opti, *arguments)


def _from_session(answer: Any, original: Any, opti: Any, *arguments: Any) -> Any:
    session = getattr(opti, "_largepen", None)
    solved = session is not None and session.solver is not None
    return answer(session, opti, *arguments) if solved else original(opti, *arguments)


def _sharing(copy: Any, opti: Any) -> Any:
    if hasattr(opti, "_largepen"):
        copy._largepen = opti._largepen and opti._largepen.copy()
    return copy


def _new_session(*options: Any) -> Any:
    return import_module("largepen.interfaces.casadi_opti").Session(*options)
