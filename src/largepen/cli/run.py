"""``largepen run``: run a Python program as ``python`` does, under `replace_ipopt`."""

import os
import runpy
import sys
from collections.abc import Sequence
from types import ModuleType

from largepen.interfaces.replacement import replace_ipopt

USAGE = """usage: largepen run SCRIPT [ARGS...]
       largepen run -m MODULE [ARGS...]
       largepen run -c CODE [ARGS...]

Run a Python program with largepen in place of Ipopt, in Pyomo, CasADi and cyipopt.
The exit code is the program's."""


def run_program(words: Sequence[str]) -> int:
    """The program's own `SystemExit` passes through."""
    first, *rest = words or [""]
    if first in ("-h", "--help"):
        print(USAGE)
        return 0
    if first[:2] in ("-m", "-c") and first[2:]:
        first, rest = first[:2], [first[2:], *rest]
    if not (rest if first in ("-m", "-c") else first and not first.startswith("-")):
        print(USAGE, file=sys.stderr)
        return 2
    if not first.startswith("-") and not os.path.exists(first):
        print(f"largepen: error: {first}: No such file or directory", file=sys.stderr)
        return 2
    replace_ipopt()
    try:
        _execute(first, rest)
    except Exception as error:
        trace = error.__traceback__
        while trace and trace.tb_frame.f_globals.get("__name__") in (__name__, "runpy"):
            trace = trace.tb_next
        sys.excepthook(type(error), error.with_traceback(trace), trace)
        return 1
    return 0


def _execute(first: str, rest: list[str]) -> None:
    # The program's module outlives this call, for its threads and what it pickles at exit.
    main = sys.modules["__main__"] = ModuleType("__main__")
    if first == "-m":
        _search_first(os.getcwd())
        sys.argv = [first, *rest[1:]]
        runpy._run_module_as_main(rest[0])  # type: ignore[attr-defined]  # what `python -m` calls
    elif first == "-c":
        _search_first("")
        sys.argv = [first, *rest[1:]]
        exec(compile(rest[0], "<string>", "exec"), vars(main))
    else:
        sys.argv = [first, *rest]
        if os.path.isdir(first) or first.endswith((".zip", ".pyz")):
            _search_first(first, always=True)
            runpy._run_module_as_main("__main__", False)  # type: ignore[attr-defined]
            return
        _search_first(os.path.dirname(os.path.realpath(first)))
        main.__file__ = os.path.abspath(first)
        with open(first, "rb") as file:
            code = compile(file.read(), main.__file__, "exec")
        exec(code, vars(main))


def _search_first(folder: str, always: bool = False) -> None:
    """Put the program's folder on the path, where Python has put that of this command."""
    if not sys.flags.safe_path:
        sys.path[0] = folder
    elif always:
        sys.path.insert(0, folder)
