"""``largepen solve``."""

import os
import re
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

from largepen.cli.arguments import SOLVER_FLAGS
from largepen.cli.launch import is_spread, world
from largepen.cli.loading import load_problem
from largepen.cli.strict_json import print_json
from largepen.driver.solving import solve
from largepen.linalg.space import Space
from largepen.options import Options
from largepen.output.files import check_writable
from largepen.output.log import Log
from largepen.output.storage import path_on_rank
from largepen.problem.problem import Problem
from largepen.result import Result

# A result's advice is worded for Python.
SHELL_WORDING = {
    "warm_start=result": "--resume from an --output or --checkpoint file",
    "check_derivatives": "'largepen check'",
    "time_limit": "--time-limit",
    "tol": "--tol",
}


def run_solve(arguments: Namespace) -> bool:
    if not is_spread(arguments) or (comm := world()) is None:
        return _solve_and_report(arguments, None, Space())
    from largepen.mpi.space import DistributedSpace

    space = DistributedSpace(comm)
    with space.session():
        return _solve_and_report(arguments, comm, space)


def _solve_and_report(arguments: Namespace, comm: Any, space: Space) -> bool:
    options = {name: getattr(arguments, name) for name in (*SOLVER_FLAGS, "scaling")}
    Options.from_keywords(options)  # a bad option is refused before a large file is read
    space.together(_check_destinations, arguments)
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        problem = load_problem(arguments, comm)
        options["warm_start"] = _earlier_result(arguments, problem)
        silent = arguments.quiet or (arguments.json and not sys.stdout.isatty())
        result = solve(problem, **options) if silent else _solve_in_view(problem, options)
    try:
        if arguments.output is not None:
            space.together(result.save, arguments.output)
        if arguments.plot is not None and space.rank == 0:
            result.plot(arguments.plot)
    finally:  # the answer is shown even if the disk is full
        _report(problem, result, arguments.json)
    return result.success


def _check_destinations(arguments: Namespace) -> None:
    for flag in ("output", "checkpoint", "plot"):
        path = getattr(arguments, flag)
        if path is None:
            continue
        check_writable(path, f"the {flag}")
        if os.path.isfile(path) and _same_path(path, arguments.problem):
            raise ValueError(f"--{flag} would overwrite the problem's own file, {path}")
    if arguments.plot is not None:
        from largepen.output.plot import check_destination

        check_destination(arguments.plot)
        if any(_same_path(arguments.plot, getattr(arguments, f)) for f in ("output", "checkpoint")):
            raise ValueError("the plot and the result cannot go to the same file")


def _earlier_result(arguments: Namespace, problem: Problem) -> Result | None:
    path = arguments.resume
    if path is None:
        return None
    # The same command line must serve a job that was killed before its first checkpoint.
    missing = problem.space.any(not os.path.exists(path_on_rank(path, problem)))
    if missing and _same_path(path, arguments.checkpoint):
        print(f"largepen: {path} does not exist yet; starting afresh", file=sys.stderr)
        return None
    return Result.load(path, problem)


def _same_path(first: str, second: str | None) -> bool:
    return second is not None and os.path.realpath(first) == os.path.realpath(second)


def _solve_in_view(problem: Problem, options: dict[str, Any]) -> Result:
    print(f"{problem.name}: n = {problem.total_n:,}, m = {problem.total_m:,}", flush=True)
    log = Log()
    if sys.stdout.isatty() and os.environ.get("TERM") != "dumb":
        from largepen.cli.live import LiveTable

        with LiveTable(log) as table:
            result = solve(problem, callback=table.add, **options)
            log.notes(result.notes)
    else:
        result = solve(problem, callback=lambda row: log.row(row, row.notes), **options)
        log.notes(result.notes)
    return result


def _report(problem: Problem, result: Result, as_json: bool) -> None:
    words = rf"\b({'|'.join(SHELL_WORDING)})\b"
    message = re.sub(words, lambda match: SHELL_WORDING[match[0]], result.message)
    result = replace(result, message=message)
    if as_json:
        sizes = {"n": problem.total_n, "m": problem.total_m}
        print_json({"problem": problem.name, **sizes, **result.to_dict()})
    else:
        print(result)
