"""Run a solve on the MPI ranks of a problem, once they agree on what is to be done."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from largepen.arrays import Vector
from largepen.linalg.compiling import clock
from largepen.linalg.space import Space
from largepen.linalg.threads import thread_limit
from largepen.mpi.communication import channels_of
from largepen.mpi.guards import GuardedPreconditioner, GuardedProblem
from largepen.mpi.space import DistributedSpace
from largepen.options import Options
from largepen.problem.problem import Problem
from largepen.result import Result

METHODS = ("auto", "bcl", "barrier", "multipliers", "quadratic-penalty", "lbfgs")
PRECONDITIONERS = ("auto", "none", "diagonal", "limited-memory")
PRIVATE_OPTIONS = ("time_limit", "checkpoint_interval", "verbose", "callback")
SLICED_OPTIONS = (
    "y0",
    "x_scale",
    "warm_start",
    "checkpoint",
)  # each rank has its own, or none has any

Guess = tuple[Vector, Vector | None]


def solve_on_ranks(
    problem: Problem,
    keywords: dict[str, Any],
    starting_guess: Callable[[Problem, Options], Guess],
    solve_from: Callable[[Problem, Options, Space, Guess], Result],
) -> Result:
    """Call the two stages of a solve, so that every rank returns or every rank raises."""
    space = DistributedSpace(problem.comm)
    with space.deferring_interrupts(), space.session():
        options = space.together(Options.from_keywords, keywords)
        space.require_same(_public_choices(options))
        _refuse_serial_choices(problem, options)
        if options.time_limit is not None:
            space.deadline = clock() + options.time_limit
        guess = space.together(starting_guess, problem, options)
        guarded = GuardedProblem(problem, space)
        token = thread_limit.set(channels_of(problem.comm).cores)
        try:
            result = solve_from(guarded, _guarded(options, space, problem.n), space, guess)
        finally:
            thread_limit.reset(token)
        largest, negated_least = space.maxima(guarded.latest_share, -guarded.latest_share)
        if problem.comm.size > 1 and largest == -negated_least != 0:
            result.notes.append(
                "objective(x) returned the same value on every rank: these were added up, "
                "since each rank is to return its own share"
            )
    return result


def _public_choices(options: Options) -> dict[str, Any]:
    """What decides the sequence of reductions."""
    choices = {key: value for key, value in vars(options).items() if key not in PRIVATE_OPTIONS}
    for name in SLICED_OPTIONS:
        choices[name] = None if choices[name] is None else "given"
    if not isinstance(options.preconditioner, str):
        choices["preconditioner"] = "your own"
    if (earlier := options.warm_start) is not None:
        choices["warm_start"] = f"a result with the objective {earlier.fun!r} ({earlier.status})"
    return choices


def _refuse_serial_choices(problem: Problem, options: Options) -> None:
    has_solver = problem.pde is not None and problem.pde.has_solver
    for name, choices in (
        ("method", METHODS),
        ("linear_solver", ("auto", "cg")),
        ("preconditioner", PRECONDITIONERS + ("multigrid",) * has_solver),
    ):
        value = getattr(options, name)
        if isinstance(value, str) and value not in choices:
            raise ValueError(
                f"{name}={value!r} cannot run on MPI ranks. Choose from: {', '.join(choices)}"
            )


def _guarded(options: Options, space: DistributedSpace, n: int) -> Options:
    preconditioner = options.preconditioner
    if not isinstance(preconditioner, str):
        preconditioner = GuardedPreconditioner(preconditioner, space, n)
    elif preconditioner == "multigrid":
        preconditioner = "auto"
    return replace(options, linear_solver="cg", preconditioner=preconditioner)
