"""Importing this makes Pyomo's ``SolverFactory("largepen")`` solve within the process.

Without it Pyomo starts the ``largepen`` command, and each solve pays for that start.
"""

import io
import sys
import time
from contextlib import redirect_stdout
from typing import Any

try:
    from pyomo.common.collections import Bunch
    from pyomo.common.tempfiles import TempfileManager
    from pyomo.opt import SolverFactory, TerminationCondition
    from pyomo.solvers.plugins.solvers.ASL import ASL
except ImportError as error:
    raise ImportError(f"this needs Pyomo: pip install 'largepen[pyomo]' ({error})") from error

from largepen import __version__
from largepen.halt import Status
from largepen.interfaces.ampl import options_in, solve_stub
from largepen.result import Result

__all__ = ["Solver"]

# What a solution file's code cannot tell Pyomo, which takes every limit for one on iterations.
CONDITIONS = {
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.userInterrupt,
}


@SolverFactory.register("largepen", doc="largepen, within this process")
class Solver(ASL):
    """Pyomo's interface to AMPL solvers, with a call in place of the subprocess.

    Options may be any Python objects, such as a `callback`.

    Attributes
    ----------
    result : largepen.Result or None
        That of the latest solve, in the order of Pyomo's .nl file.
    """

    def __init__(self, **keywords: Any) -> None:
        keywords.pop("executable", None)
        super().__init__(**keywords | {"type": "largepen"})
        self.options.solver = "largepen"
        self.result: Result | None = None

    def executable(self) -> str:
        return sys.executable  # Pyomo wants one, and it is never run

    def _get_version(self) -> tuple[int, ...]:
        return (*(int(part) for part in __version__.split(".")[:3]), 0)

    def _apply_solver(self) -> Bunch:
        options = options_in([]) | {k: v for k, v in self.options.items() if k != "solver"}
        if self._timelimit:
            options["time_limit"] = self._timelimit
        log, started = _Log(sys.stdout if self._tee else None), time.perf_counter()
        try:
            with redirect_stdout(log):
                self.result = solve_stub(self._problem_files[0], options)
        except BaseException:
            TempfileManager.pop(remove=not self._keepfiles)
            raise
        self._last_solve_time = time.perf_counter() - started
        self._rc, self._log = 0, log.getvalue()
        return Bunch(rc=self._rc, log=self._log)

    def _postsolve(self) -> Any:
        results = super()._postsolve()
        if self.result is not None and self.result.status in CONDITIONS:
            results.solver.termination_condition = CONDITIONS[self.result.status]
        return results


class _Log(io.StringIO):
    """Keeps what is printed, and passes it on to `stream` if there is one."""

    def __init__(self, stream: Any) -> None:
        super().__init__()
        self._stream = stream

    def write(self, text: str) -> int:
        if self._stream is not None:
            print(text, end="", file=self._stream, flush=True)
        return super().write(text)
