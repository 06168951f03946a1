"""Scalable problems, most with a known optimum.

Each is a function of this package, such as ``gallery.spins(n=10_000)``, and can be built by
name with `load`.
"""

from typing import Any

from largepen.gallery.registry import FAMILIES, builder, description, load, names, parameters

__all__ = ["description", "load", "names", "parameters"]


def __getattr__(name: str) -> Any:
    # Importing a submodule asks for its name here first, and must not load the others.
    if name.startswith("_") or name in (*FAMILIES, "distributed", "sizes") or name not in names():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return builder(name)


def __dir__() -> list[str]:
    return [*__all__, *names()]
