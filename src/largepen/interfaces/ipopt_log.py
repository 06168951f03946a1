"""A solve's log in Ipopt's layout, which Pyomo, parmest and IDAES parse."""

from typing import IO

import numpy as np

from largepen import __version__
from largepen.arrays import Vector
from largepen.interfaces.ipopt_statuses import ReturnStatus
from largepen.result import Progress, Result

# Pyomo asks whether a linear solver may be named by looking for the words about one.
TITLE = f"This is largepen {__version__}, running with linear solvers of its own.\n"
HEADING = "iter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls"
SUMMARY_LEVEL, STEP_LEVEL = 1, 5  # the least `print_level` that shows each


class IpoptLog:
    """Writes to a stream. A column that has no counterpart here holds a dash."""

    def __init__(self, stream: IO[str], level: int) -> None:
        self._stream, self._level = stream, level
        self._previous: Vector | None = None
        self._write(SUMMARY_LEVEL, TITLE)

    def row(self, now: Progress) -> None:
        if self._previous is None:
            self._write(STEP_LEVEL, HEADING)
        step = 0.0 if self._previous is None else np.abs(now.x - self._previous).max(initial=0.0)
        self._previous = now.x
        errors = f"{now.fun:14.7e} {now.violation:.2e} {now.optimality:.2e}"
        line = f"{now.iteration:4d} {errors}     - {step:.2e}    -         -        -   -"
        self._write(STEP_LEVEL, line)

    def finish(self, result: Result, status: ReturnStatus) -> None:
        calls = result.evaluations
        measures = {
            "Objective": result.fun,
            "Dual infeasibility": result.optimality,
            "Constraint violation": result.violation,
            "Overall NLP error": max(result.optimality, result.violation),
        }
        counts = {
            "objective function": calls.objective,
            "objective gradient": calls.gradient,
            "constraint": calls.constraints,
            "constraint Jacobian": calls.jacobian,
            "Lagrangian Hessian": calls.hessian,
        }
        lines = [f"\nNumber of Iterations....: {result.iterations}\n"]
        lines += [f"{name:.<24}: {value:24.16e}" for name, value in measures.items()]
        lines += ["", *(f"{f'Number of {k} evaluations':<53}= {n}" for k, n in counts.items())]
        lines += [f"{'Total seconds in IPOPT':<53}= {result.seconds:.3f}\n"]
        lines += [*(f"note: {note}" for note in result.notes), f"{result.status}: {result.message}"]
        self._write(SUMMARY_LEVEL, "\n".join([*lines, f"\nEXIT: {status.exit_line}"]))

    def _write(self, level: int, text: str) -> None:
        if self._level >= level:
            print(text, file=self._stream, flush=True)
