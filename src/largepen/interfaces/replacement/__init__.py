"""`replace_ipopt`: give largepen every solve for which a program asks Ipopt.

Each library's patch is one module here. It imports nothing until the program imports that library.
"""

import sys
from importlib import import_module
from typing import Self

from largepen import __version__
from largepen.interfaces.replacement.patches import Patches

__all__ = ["Replacement", "replace_ipopt"]

LIBRARIES = ("casadi", "cyipopt", "multiprocessing", "pynumero", "pyomo")
NOTICE = f"largepen {__version__} replaces Ipopt in this process (Pyomo, CasADi and cyipopt)"

_holders: set["Replacement"] = set()
_patches = Patches()
_announced = False


def replace_ipopt() -> "Replacement":
    """Make Pyomo, CasADi and cyipopt solve with largepen wherever a program names Ipopt.

    Ipopt need not be installed, and every solve stays in the process. The first call says so on
    standard error. Call it before the program imports cyipopt; for the others, any time will do.

    Returns
    -------
    Replacement
        Its ``undo()`` puts Ipopt back. So does the end of a ``with`` block.
    """
    global _announced
    if not _announced and sys.stderr is not None:
        print(NOTICE, file=sys.stderr, flush=True)
    _announced = True
    return Replacement()


def is_active() -> bool:
    return bool(_holders)


class Replacement:
    """What `replace_ipopt` returns. Ipopt is back once every one of these has been undone."""

    def __init__(self) -> None:
        if not _holders:
            try:
                for library in LIBRARIES:
                    import_module(f"{__name__}.{library}").install(_patches)
            except BaseException:
                _patches.undo()
                raise
        _holders.add(self)

    def undo(self) -> None:
        """Put back what was replaced. A second call does nothing."""
        _holders.discard(self)
        if not _holders:
            _patches.undo()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()
