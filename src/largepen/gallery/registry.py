"""Find a gallery problem by name. Its function's signature and docstring say all the rest."""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

from largepen.problem.problem import Problem

# Each of these modules lists its problems in __all__.
FAMILIES = (
    "bounds",
    "equalities",
    "inequalities",
    "engineering",
    "operators",
    "pde",
    "pde.systems",
    "semidefinite",
    "simulations",
)


def _builders() -> Iterator[tuple[str, Callable[..., Problem]]]:
    for family in FAMILIES:
        module = import_module(f"largepen.gallery.{family}")
        yield from ((name, getattr(module, name)) for name in module.__all__)


def names() -> list[str]:
    """Return the names of the gallery's problems."""
    return [name for name, _ in _builders()]


def builder(name: str) -> Callable[..., Problem]:
    """Return the function that builds a problem."""
    for known, function in _builders():
        if known == name:
            return function
    close = difflib.get_close_matches(str(name).lower(), names(), n=1)
    guess = f"; did you mean {close[0]!r}?" if close else "."
    raise ValueError(f"the gallery has no problem {name!r}{guess} It has: {', '.join(names())}")


def description(name: str) -> str:
    """Return a problem's one-line description."""
    return (inspect.getdoc(builder(name)) or "").partition("\n")[0]


def parameters(name: str, /, **params: Any) -> dict[str, Any]:
    """Return a problem's parameters, with the values in `params` or else their defaults."""
    defaults = {p.name: p.default for p in inspect.signature(builder(name)).parameters.values()}
    spellings = {key.lower(): key for key in defaults}
    values = dict(defaults)
    for given, value in params.items():
        key = given if given in defaults else spellings.get(given.lower())
        if key is None:
            raise ValueError(f"{name} has no parameter {given!r}. It has: {', '.join(defaults)}")
        values[key] = _like(defaults[key], value, f"parameter {key} of {name}")
    return values


def load(name: str, /, *, comm: Any = None, **params: Any) -> Problem:
    """Build a gallery problem.

    Parameters
    ----------
    name : str
        One of `names`.
    comm : MPI communicator, optional
        Spreads the problem over its ranks. Only "control2d" and "control3d" take one.
    **params
        Any of its `parameters`, in either case. A value may be text, as on a command line.

    Returns
    -------
    Problem

    Raises
    ------
    ValueError
        For an unknown name or parameter, or a value of the wrong kind or out of range.
    """
    values = parameters(name, **params)
    if comm is None:
        return builder(name)(**values)
    from largepen.gallery import distributed
    from largepen.mpi.communication import as_communicator

    if name not in distributed.__all__:
        choices = " and ".join(distributed.__all__)
        raise ValueError(f"{name} cannot be spread over MPI ranks; {choices} can")
    return getattr(distributed, name)(as_communicator(comm), **values)


def _like(default: Any, value: Any, label: str) -> Any:
    """`value`, converted to the type of `default`."""
    if isinstance(value, str) and not isinstance(default, str):
        value = _parsed(value)
    if isinstance(default, bool):
        if value not in (True, False):
            raise ValueError(f"{label} must be true or false, not {value!r}")
        return bool(value)
    if isinstance(default, int | float):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
            raise ValueError(f"{label} must be a number, not {value!r}")
        if isinstance(default, int) and not float(value).is_integer():
            raise ValueError(f"{label} must be a whole number, not {value!r}")
        return type(default)(float(value))
    return value


def _parsed(text: str) -> Any:
    words = {"true": True, "false": False, "none": None}
    for parse in (lambda word: words[word.lower()], int, float):
        try:
            return parse(text)
        except (KeyError, ValueError):
            continue
    return text
