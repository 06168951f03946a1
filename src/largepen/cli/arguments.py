"""The commands and their flags."""

import argparse
from typing import Any

from largepen import __version__
from largepen.options import HESSIANS, LINEAR_SOLVERS, METHODS, PRECONDITIONERS, Options

EXAMPLES = """examples:
  largepen list
  largepen solve spins -p n=50000
  largepen solve DTOC3.SIF -p N=5000 --method bcl --json
  largepen solve model.nl
  largepen solve theta3.dat-s
  largepen run script.py               (a program written for Ipopt)
  largepen model -AMPL max_iter=100    (as modelling languages call it; -= lists the keywords)

exit codes: 0 solved, 1 not solved, 2 bad input"""

# The options of largepen.solve that have a flag of the same name: type, placeholder, help.
SOLVER_FLAGS: dict[str, tuple[type, str, str]] = {
    "method": (str, "NAME", ", ".join(METHODS)),
    "linear_solver": (str, "NAME", ", ".join(LINEAR_SOLVERS)),
    "tol": (float, "TOL", "the largest violation and optimality error that count as solved"),
    "ftol": (float, "SHARE", "stop when five steps change the objective by less than this share"),
    "time_limit": (float, "SECONDS", "stop after this much wall-clock time"),
    "max_iterations": (int, "N", "stop after this many steps"),
    "max_outer_iterations": (int, "N", "stop after this many subproblems"),
    "max_evaluations": (int, "N", "stop after this many values of the objective"),
    "max_attempts": (int, "N", "stop after this many runs of a method"),
    "x_scale": (float, "SIZE", "the typical size of every variable"),
    "penalty": (float, "MU", "the first penalty parameter"),
    "feasibility_tol": (float, "TOL", "the largest violation, if rounding forbids --tol"),
    "bound_push": (float, "SHARE", "how far inside its bounds the barrier method starts"),
    "barrier_parameter": (float, "TAU", "the first barrier parameter"),
    "norm": (float, "P", "the norm in exact-penalty: 1, 2 or inf"),
    "y0": (float, "Y", "the first value of every multiplier"),
    "preconditioner": (str, "NAME", ", ".join(PRECONDITIONERS)),
    "hessian_approximation": (str, "NAME", ", ".join(HESSIANS)),
    "ldl_backend": (str, "NAME", "the code that factorises"),
    "checkpoint": (str, "FILE", "save the latest iterate there now and then, and at the end"),
    "checkpoint_interval": (float, "SECONDS", "the time between checkpoints"),
}


def parser() -> argparse.ArgumentParser:
    """The parser. Command C is the function ``run_C`` in the module named by ``module``."""
    top = argparse.ArgumentParser(
        prog="largepen",
        description="Solve large sparse nonlinear programs.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("-v", "--version", action="version", version=f"largepen {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    _add_solve_flags(_command(commands, "solve", "solve", "solve a problem"))
    _command(commands, "info", "describe", "show a problem's sizes, structure and parameters")
    check = _command(commands, "check", "describe", "test a problem's derivatives, and diagnose it")
    check.add_argument("--seed", type=int, default=0, help="picks the point and the direction")
    _command(commands, "list", "describe", "list the gallery's problems")
    _command(commands, "warm-up", "warm_up", "compile the kernels now, and keep them on disk")
    commands.add_parser("run", help="run a Python program with largepen in place of Ipopt")
    return top


def _command(commands: Any, name: str, module: str, summary: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
    command.set_defaults(module=module)
    if name not in ("list", "warm-up"):
        command.usage = "%(prog)s PROBLEM [-p NAME=VALUE] [options]"
        command.add_argument("problem", metavar="PROBLEM", help="a problem file or a gallery name")
        command.add_argument(
            "--relax-integers", action="store_true", help="treat integer variables as continuous"
        )
        command.add_argument(
            "-p",
            "--param",
            type=_assignment,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="set one of the parameters that 'info' shows; may be repeated",
        )
    command.add_argument("--json", action="store_true", help="print JSON, and nothing else")
    return command


def _add_solve_flags(solve: argparse.ArgumentParser) -> None:
    solve.add_argument("-q", "--quiet", action="store_true", help="print the summary alone")
    solve.add_argument("-o", "--output", metavar="FILE", help="save the result")
    solve.add_argument("--resume", metavar="FILE", help="continue from a result or a checkpoint")
    solve.add_argument("--plot", metavar="FILE", help="draw the history: .png, .svg or .pdf")
    group = solve.add_argument_group("solver options")
    for name, (kind, placeholder, text) in SOLVER_FLAGS.items():
        default = getattr(Options, name)
        text += "" if default is None else f" (default: {default})"
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar=placeholder, help=text)
    group.add_argument(
        "--no-scaling",
        dest="scaling",
        action="store_false",
        help="scale neither f, rows nor variables",
    )


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.rpartition("="))
    if not (name and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, as in N=1000, not {text!r}")
    return name, value
