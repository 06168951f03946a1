"""Importing this makes "largepen" a solver in both of Pyomo's factories, within the process.

Without it Pyomo starts the ``largepen`` command, and each solve pays for that start.
"""

import io
import sys
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

try:
    from pyomo.common.collections import Bunch
    from pyomo.common.errors import ApplicationError
    from pyomo.common.tempfiles import TempfileManager
    from pyomo.opt import SolverFactory, TerminationCondition
    from pyomo.solvers.plugins.solvers.ASL import ASL
except ImportError as error:
    raise ImportError(f"this needs Pyomo: pip install 'largepen[pyomo]' ({error})") from error
try:
    from pyomo.contrib.solver.common import factory, results
    from pyomo.contrib.solver.solvers import asl_sol_reader, ipopt
except ImportError:  # an older Pyomo, whose newer interface was still changing
    ipopt = None

from largepen import __version__
from largepen.halt import Status

if TYPE_CHECKING:
    from largepen.result import Result

__all__ = ["Solver"]

VERSION = tuple(int(part) for part in __version__.split(".")[:3])
# What a solution file's code cannot tell Pyomo, which takes every limit for one on iterations.
CONDITIONS = {
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.SMALL_PROGRESS: TerminationCondition.minStepLength,
    Status.INTERRUPTED: TerminationCondition.userInterrupt,
}
V2_CONDITIONS = {
    Status.TIME_LIMIT: "maxTimeLimit",
    Status.INTERRUPTED: "interrupted",
    Status.SMALL_PROGRESS: "minStepLength",
}


class Solver(ASL):
    """Pyomo's interface to AMPL solvers, with a call in place of the subprocess.

    Options may be any Python objects, such as a `callback`.

    Attributes
    ----------
    result : largepen.Result or None
        That of the latest solve, in the order of Pyomo's .nl file.
    config : ConfigDict
        That of Pyomo's newer interface. Once any of it is set, as `writer_config` is by IDAES,
        that interface does the solves.
    """

    def __init__(self, **keywords: Any) -> None:
        keywords.pop("executable", None)
        writer_config = keywords.pop("writer_config", None)
        super().__init__(**keywords | {"type": "largepen"})
        self.options.solver = "largepen"
        self.result: Result | None = None
        self._newer: Any = None
        if writer_config is not None:
            self.config.writer_config.set_value(writer_config)

    @property
    def config(self) -> Any:
        if ipopt is None:
            raise AttributeError("config and writer_config need a newer Pyomo")
        self._newer = self._newer or _WrappedSolverV2()
        return self._newer.config

    def solve(self, *models: Any, **keywords: Any) -> Any:
        configured = self._newer is not None and any(self.config.user_values())
        if not (configured or "writer_config" in keywords):
            return super().solve(*models, **keywords)
        options = self.config.solver_options.value()
        given = _options_of(self) | dict(keywords.pop("options", None) or {})
        try:
            return self._newer.solve(*models, options=given, **keywords)
        finally:  # it would keep this call's options for the next
            self.config.solver_options.reset()
            self.config.solver_options.set_value(options)
            self.result = self._newer.result

    def executable(self) -> str:
        return sys.executable  # Pyomo wants one, and it is never run

    def _get_version(self) -> tuple[int, ...]:
        return (*VERSION, 0)

    def _apply_solver(self) -> Bunch:
        self.result, status = apply_legacy(self, as_ipopt=False)
        return status

    def _postsolve(self) -> Any:
        answer = super()._postsolve()
        if self.result is not None and self.result.status in CONDITIONS:
            answer.solver.termination_condition = CONDITIONS[self.result.status]
        return answer


if ipopt is not None:

    class SolverV2(ipopt.Ipopt):  # type: ignore[name-defined]
        """The solver of ``pyomo.contrib.solver``, with its presolve and scaling of the model."""

        result: "Result | None" = None

        def version(self) -> tuple[int, ...]:
            return VERSION

        def _run_ipopt(self, *arguments: Any) -> None:
            self.result = run_v2(False, self, *arguments)

    class _WrappedSolverV2(factory.LegacySolverWrapper, SolverV2):
        pass

    factory.SolverFactory.register("largepen", "largepen_v2", "largepen, within this process")(
        SolverV2, _WrappedSolverV2
    )
SolverFactory.register("largepen", doc="largepen, within this process")(Solver)


def apply_legacy(solver: Any, as_ipopt: bool) -> tuple["Result | None", Bunch]:
    """Do the work of a legacy solver's subprocess."""
    options = _options_of(solver)
    if solver._timelimit:
        options["time_limit"] = solver._timelimit
    log, started = _Log([sys.stdout] if solver._tee else []), time.perf_counter()
    try:
        result = _solve(solver._problem_files[0], options, log, as_ipopt, ipopts_log=as_ipopt)
    except BaseException:
        TempfileManager.pop(remove=not solver._keepfiles)
        raise
    solver._last_solve_time = time.perf_counter() - started
    solver._rc, solver._log = 0, log.getvalue()
    return result, Bunch(rc=solver._rc, log=solver._log)


def run_v2(
    as_ipopt: bool, solver: Any, answer: Any, config: Any, nl_info: Any, stub: str, *rest: Any
) -> "Result | None":
    """Do the work of ``Ipopt._run_ipopt``. `rest` is a timer and, in later versions, the model."""
    options, log = config.solver_options.value(), _Log(config.tee)
    if config.time_limit is not None:
        options["time_limit"] = config.time_limit
    result = _solve(stub, options, log, as_ipopt, ipopts_log=True)
    with open(f"{stub}.sol", encoding="utf-8") as file:
        solution = asl_sol_reader.parse_asl_sol_file(file)
    answer.solution_loader = ipopt.IpoptSolutionLoader(solution, nl_info, *rest[1:])
    asl_sol_reader.asl_solve_code_to_solution_status(solution, answer)
    answer.solver_log, answer.solver_version = log.getvalue(), solver.version()
    answer.extra_info.return_code = 0
    answer.extra_info.iteration_count = 0 if result is None else result.iterations
    if result is not None:
        answer.timing_info.IPOPT = result.seconds
        answer.extra_info.constraint_violation = result.violation
        answer.extra_info.dual_infeasibility = result.optimality
        if result.status in V2_CONDITIONS:
            condition = V2_CONDITIONS[result.status]
            answer.termination_condition = results.TerminationCondition[condition]
    return result


def _options_of(solver: Any) -> dict[str, Any]:
    return {name: value for name, value in solver.options.items() if name != "solver"}


def _solve(
    stub: str, options: Mapping[str, Any], log: "_Log", as_ipopt: bool, ipopts_log: bool
) -> "Result | None":
    # Imported only now, so that a program which never solves does not wait for the solver to load.
    from largepen.interfaces.ampl import options_in, solve_stub

    # Ipopt treats integer variables as continuous, and programs rely on that.
    options = {"relax_integrality": as_ipopt} | options_in([]) | dict(options)
    try:
        return solve_stub(stub, options, log, ipopts_log=ipopts_log)
    except ValueError as error:
        if as_ipopt:  # what a program expects of a solver that could not run
            raise ApplicationError(f"largepen, in place of Ipopt: {error}") from error
        raise


class _Log(io.StringIO):
    """Keeps what is printed, and passes it on to the `streams`."""

    def __init__(self, streams: Sequence[Any]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            print(text, end="", file=stream, flush=True)
        return super().write(text)
