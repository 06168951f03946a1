"""The public names of the installed package, with their parameters.

Run it at a release to write that release's list: ``python surface.py > names.txt``.
"""

import enum
import inspect

import largepen


def parameters(thing):
    """Each as "name", with "=" if optional, and after "/", ":", "*" or "**" for its kind."""
    is_class = inspect.isclass(thing) and not issubclass(thing, enum.Enum)
    if not (is_class or inspect.isroutine(thing)):
        return []
    marks = dict(zip(inspect._ParameterKind, ["/", "", "*", ":", "**"], strict=True))
    return [
        marks[p.kind] + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(thing).parameters.values()
    ]


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("largepen")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def names():
    for name in sorted(largepen._HOMES):
        yield name
        if inspect.isclass(getattr(largepen, name)):
            yield from (f"{name}.{member}" for member in members(getattr(largepen, name)))
    yield from (f"gallery.{name}" for name in largepen.gallery.__all__)


if __name__ == "__main__":
    from operator import attrgetter

    for name in names():
        print(name, *parameters(attrgetter(name)(largepen)))
