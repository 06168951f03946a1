"""`solve`: check the options, run a method, and verify what it returns."""

from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.driver.memory import last_hessian, remember
from largepen.driver.observers import finish, observers_for
from largepen.driver.outcome import result_of
from largepen.driver.supervisor import supervise
from largepen.driver.units import given_units, start_in_units
from largepen.driver.verdict import Verdict, verdict_on, verified
from largepen.halt import Halt, Status
from largepen.interrupts import handling_ctrl_c, interrupt_outside_compiler
from largepen.linalg.space import Space, local_max_norm
from largepen.methods.run import ROUND_OFF, Run, first_x, to_resume
from largepen.options import Options
from largepen.problem.conversion import as_vector
from largepen.problem.optimality import kkt_errors
from largepen.problem.problem import Problem
from largepen.result import Result


def solve(problem: Problem, **options: Any) -> Result:
    """Find a local minimiser of a problem.

    Parameters
    ----------
    problem : Problem
    method : str, default "auto"
        "bcl", "barrier", "multipliers", "quadratic-penalty", "exact-penalty", "lcl", "fletcher",
        "slqp" or "lbfgs". "auto" picks one, and hands over to another if it stalls. Only "auto"
        and "multipliers" take matrix constraints.
    linear_solver : {"auto", "cg", "ldl"}
        "cg" needs products alone; "ldl" factorises the augmented system.
    tol : float, default 1e-6
        The largest violation and optimality error that count as solved.
    ftol : float, optional
        Stop at a feasible point once five steps have changed f by less than this share of it.
        The status is then ``small_progress``, which is no success.
    time_limit : float, optional
        Seconds of wall-clock time.
    max_iterations : int, default 50000
    max_outer_iterations : int, optional
        Limits on the steps, and on the subproblems.
    max_evaluations : int, optional
        A limit on the calls of the objective, those for differences included.
    max_attempts : int, optional
        A limit on the runs of a method. With 1, nothing restarts, rescales or takes over.
    penalty : float, optional
        The first mu of ``mu/2 |c|^2``, in the user's units. Giving it turns row scaling off.
    feasibility_tol : float, optional
        The largest violation that counts as solved. Above `tol`, it applies only to rows whose
        terms are so large that rounding explains their violation. Below, it lowers `tol`.
    bound_push, barrier_parameter : float, optional
        How far inside its bounds the barrier method starts, and its first barrier parameter.
    norm : {1, 2, inf}
        The norm of the violation in "exact-penalty".
    y0 : array_like, optional
        First multipliers.
    warm_start : Result, optional
        Start from its x, y and z. Unless it was copied or loaded, it also hands on its ordering
        and its scaling. A result of "lbfgs" always hands on its quasi-Newton memory.
    preconditioner : str, LinearOperator or callable, default "auto"
        For "cg": "none", "diagonal", "band", "cholesky", "limited-memory", "multigrid", or your
        own. "auto" also learns the structure of operators from their products, once that pays.
    hessian_approximation : {"auto", "differences", "sr1", "bfgs"}
        "auto" uses the problem's own Hessian if it has one.
    ldl_backend : str, default "auto"
    scaling : bool, default True
        Whether to scale the objective, the rows and the variables.
    x_scale : array_like, optional
        The typical size of each variable, in place of the solver's own choice. Scalars broadcast.
    callback : callable, optional
        ``callback(progress)``, at the start and after each step. Return True, or raise
        StopIteration, to stop.
    verbose : bool, default False
        Print a line for each step.
    checkpoint : path, optional
    checkpoint_interval : float, default 60
        Save a Result there this many seconds apart, and at the end.

    Returns
    -------
    Result
        Failing to converge is a status, never an exception. So is Ctrl-C.

    Raises
    ------
    TypeError, ValueError
        For a bad option or a wrong shape. An exception in a callback passes through unchanged.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a largepen.Problem, not {type(problem).__name__}")
    if problem.comm is not None:
        from largepen.driver.ranks import solve_on_ranks

        return solve_on_ranks(problem, options, _starting_guess, _solve_from)
    settings = Options.from_keywords(options)
    guess = _starting_guess(problem, settings)
    with handling_ctrl_c(interrupt_outside_compiler):
        return _solve_from(problem, settings, Space(settings.time_limit), guess)


def _solve_from(
    problem: Problem, settings: Options, space: Space, guess: tuple[Vector, Vector | None]
) -> Result:
    run = Run(problem, settings, space)
    for note in problem.notes:
        run.note(note)
    run.observers += observers_for(run)
    # Overflow and NaN at trial points are routine, and are handled where they arise.
    with np.errstate(all="ignore"):
        try:
            verdict = _minimise(run, *guess)
        except Halt as halt:
            verdict = verdict_on(run, halt)
        except KeyboardInterrupt:
            verdict = verdict_on(run, Halt(Status.INTERRUPTED))
        except RuntimeError as error:
            if _wraps_a_users_stop(error):
                raise error.__cause__ from None  # type: ignore[misc]
            raise
        space.lift_limits()
        run.evaluator.lift_limit()
        verdict = verified(run, verdict)
        run.end_attempt(str(verdict.status))
        result = result_of(run, verdict)
    remember(run, result)
    finish(run, result)
    return result


def _wraps_a_users_stop(error: RuntimeError) -> bool:
    """Whether Python replaced a callback's StopIteration as it passed a generator of ours."""
    cause = error.__cause__
    if not isinstance(cause, StopIteration) or cause.__traceback__ is None:
        return False
    return str(cause.__traceback__.tb_frame.f_globals.get("__name__")).startswith("largepen.")


def _starting_guess(problem: Problem, options: Options) -> tuple[Vector, Vector | None]:
    problem.refresh()
    x, y = first_x(problem, options), problem.y0
    if (earlier := options.warm_start) is not None:
        y = as_vector(to_resume(earlier, "y"), "warm_start.y", problem.m)
    if options.y0 is not None:
        scalar = np.ndim(options.y0) == 0
        y = as_vector(np.full(problem.m, options.y0) if scalar else options.y0, "y0", problem.m)
    if y is not None and local_max_norm(y) == np.inf:
        raise ValueError("the first multipliers, from y0 or warm_start, must be finite")
    given_units(problem, options)
    return x, y


def _minimise(run: Run, x: Vector, y: Vector | None) -> Verdict:
    if run.problem.matrix_constraints:
        from largepen.methods.semidefinite.loop import solve_semidefinite

        return verdict_on(run, Halt(solve_semidefinite(run, x, y)))
    point = start_in_units(run, x)
    earlier = run.options.warm_start
    if earlier is not None and earlier.success and y is not None:
        # The same errors as before mean the same problem, whose scale need not be judged again.
        scaled = point.model.scaled_multipliers(y)
        errors = kkt_errors(point, scaled, point.lagrangian_gradient(scaled))
        before = run.problem.sense * earlier.fun, earlier.violation, earlier.optimality
        now = point.f / point.model.objective_scale, errors.violation, errors.optimality
        noise = ROUND_OFF * min(1.0, abs(earlier.fun))
        if errors.optimality <= run.options.tol:
            # A change that spares the Lagrangian's gradient, as a new state does, spares H too.
            run.first_hessian = last_hessian(run, point.model)
        if errors.unscaled <= run.options.tol and np.allclose(now, before, rtol=1e-9, atol=noise):
            run.note("the warm start is already a solution")
            run.resume_solution(point, scaled, earlier)
            return Verdict(Status.SOLVED, run.best)
    return supervise(run, point, y)
