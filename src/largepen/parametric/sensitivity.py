"""`sensitivity`: the derivative of a solution, by the implicit function theorem."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largepen.arrays import Vector
from largepen.driver.memory import first_point, last_split
from largepen.halt import Halt
from largepen.linalg.shifts import NoDirection
from largepen.linalg.space import Space
from largepen.methods.pde_structure import reuse_split
from largepen.methods.run import Run
from largepen.options import Options
from largepen.parametric.regularity import find_active_set, is_strict_minimum, keeps_its_rank
from largepen.parametric.system import KKTSystem, warn
from largepen.problem.conversion import as_vector, real_array
from largepen.problem.names import rows_listed, variables_listed
from largepen.problem.optimality import kkt_errors
from largepen.problem.problem import Problem
from largepen.result import Result

LINEAR_OPTIONS = ("linear_solver", "preconditioner", "ldl_backend", "scaling")
NOT_MINIMUM = (
    "the second-order sufficient condition fails: the Hessian of the Lagrangian is not positive "
    "definite along the active constraints, so the solution may be a saddle point or not unique"
)


def sensitivity(problem: Problem, result: Result, **options: Any) -> "Sensitivity":
    """Prepare to differentiate a solution by the data of its problem.

    Parameters
    ----------
    problem : Problem
        Without matrix constraints. A missing Hessian is found by differences.
    result : Result
        A successful solve of it.
    tol : float, default 1e-6
        The relative error of an iterative linear solve.
    linear_solver, preconditioner, ldl_backend, scaling
        As for `solve`.

    Returns
    -------
    Sensitivity

    Raises
    ------
    ValueError
        If the result is not a solution of the problem as it now stands.

    Warns
    -----
    SensitivityWarning
        If strict complementarity or the second-order sufficient condition fails, or the Jacobian
        of the active constraints loses rank at the solution.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a largepen.Problem, not {type(problem).__name__}")
    if not isinstance(result, Result):
        raise TypeError(f"result must be the Result of a solve, not {type(result).__name__}")
    for name in options.keys() - {"tol", *LINEAR_OPTIONS}:
        raise TypeError(f"unknown option {name!r}. Choose from: tol, {', '.join(LINEAR_OPTIONS)}")
    if problem.matrix_constraints:
        raise ValueError("sensitivities are not available with matrix constraints")
    if not result.success:
        raise ValueError(f"only a solution has sensitivities, but the status is {result.status}")
    if "hessian" not in problem.provided:
        options["hessian_approximation"] = "differences"  # updates are too far from the truth
    if problem.comm is not None:
        options["linear_solver"] = "cg"
    return Sensitivity(problem, result, Options.from_keywords(options | {"warm_start": result}))


class Sensitivity:
    """The KKT system at a solution, ready for any number of right-hand sides.

    `sensitivity` makes one.

    Attributes
    ----------
    active_bounds, active_constraints : ndarray
        1 for each variable or row that is held at its upper bound, -1 at its lower one, and 0 for
        the rest. An equality or a fixed variable has 1.
    notes : list of str
        Which linear solver was chosen, and why.
    cg_iterations, factorizations : int
        The work so far, with that of the set-up. Factors of preconditioners count too.
    """

    def __init__(self, problem: Problem, result: Result, options: Options) -> None:
        problem.refresh()
        self._problem, self._result = problem, result
        self._p = copy(getattr(problem, "p", None))  # a CasADi model's, as they were at the solve
        space = Space()
        self._session: Callable[[], AbstractContextManager[None]] = nullcontext
        if problem.comm is not None:
            from largepen.mpi.guards import GuardedProblem
            from largepen.mpi.space import DistributedSpace

            space = DistributedSpace(problem.comm)
            problem, self._session = GuardedProblem(problem, space), space.session
        self._run = Run(problem, options, space)
        with self._session(), np.errstate(all="ignore"):
            try:
                self._set_up()
            except (Halt, NoDirection):
                raise ValueError("a function or a derivative is not finite at result.x") from None

    def _set_up(self) -> None:
        run, problem, result = self._run, self._problem, self._result
        x = as_vector(result.x, "result.x", problem.n)
        y = as_vector(result.y, "result.y", problem.m)
        if result.x_scale is not None:
            run.adopt_derivatives(run.derivatives.in_units(result.x_scale, None))
        point = first_point(run, run.derivatives.from_user(x))
        model = point.model
        y = model.scaled_multipliers(y)
        error = kkt_errors(point, y, point.lagrangian_gradient(y)).unscaled
        if error > 2 * max(result.violation, result.optimality) + Options.tol:
            raise ValueError(
                f"the result does not solve this problem (its error there is {error:.1e}): "
                "it is another's, or the data have changed since the solve"
            )
        run.record(point, y, 0.0)  # the linear solvers look at the latest iterate
        reuse_split(run, point, last_split(run))
        self._system = system = KKTSystem(run, point, model.hessian(point, y))
        side, weak, step = find_active_set(system, point, y)
        self.active_bounds, self.active_constraints = np.split(side.astype(int), [problem.n])
        self.notes = run.notes
        ahead = model.evaluate(point.x + step[: problem.n])
        ahead = ahead if ahead.smooth else point
        self._strict = is_strict_minimum(system, ahead, y + step[problem.n :])
        if not self._strict:
            warn(NOT_MINIMUM)
        if not keeps_its_rank(system, ahead):
            warn("the active constraints become dependent at the solution, which has no derivative")
        for listed, marked in zip(
            (variables_listed, rows_listed), np.split(weak, [problem.n]), strict=True
        ):
            if names := listed(problem, run.space, marked):
                warn(
                    f"strict complementarity fails at {names}: a bound is reached with a zero "
                    "multiplier, so the derivative holds to one side only"
                )
        run.evaluator.visit(run.derivatives.to_user(point.x))  # for a stateful model's sake
        # These take the scaled unknowns to the user's, and the user's forces to scaled ones.
        self._scale = model.objective_scale
        self._units = np.append(
            run.derivatives.to_user(np.ones(problem.n)), model.user_multipliers(np.ones(problem.m))
        )

    @property
    def cg_iterations(self) -> int:
        return self._run.work.cg_iterations

    @property
    def factorizations(self) -> int:
        return self._run.work.factorizations + self._run.work.preconditioner_factorizations

    def solve(
        self,
        a: ArrayLike | None = None,
        b: ArrayLike | None = None,
        *,
        bounds: ArrayLike | None = None,
    ) -> tuple[Vector, Vector]:
        """Return the first-order change ``(dx, dy)`` of the solution and its multipliers.

        The map from ``(a, b)`` to ``(dx, dy)`` is symmetric, so it is its own adjoint.

        Parameters
        ----------
        a : array_like, optional
            What the gradient of the Lagrangian ``f + y.c`` gains.
        b : array_like, optional
            What ``c(x)`` gains. To raise the bound of a row is to give it a negative b.
        bounds : array_like, optional
            How far the active bound of each variable rises.

        Notes
        -----
        Each is zero by default, and a scalar stands for every entry. Give matrices to solve for
        each of their columns.
        """
        n, m = self._problem.n, self._problem.m
        arguments = {"a": (a, n), "b": (b, m), "bounds": (bounds, n)}
        given = self._problem.space.together(_columns, arguments)
        forces, moves = np.concatenate(given[:2]), given[2]
        changes = np.empty(forces.shape)
        with self._session(), np.errstate(all="ignore"):
            for k in np.ndindex(forces.shape[1:]):
                changes[:, *k] = self._change(forces[:, *k], moves[:, *k])
        return changes[:n], changes[n:]

    def by_parameters(self, dp: ArrayLike | None = None) -> tuple[Vector, Vector]:
        """Return the derivatives ``(dx, dy)`` by the parameters of a model from `from_casadi`.

        Parameters
        ----------
        dp : array_like, optional
            A change of the parameters, in the order of `p` (of an Opti, `opti.p`). By
            default the results have a column for each parameter.
        """
        derivatives = getattr(self._problem, "_by_parameters", None)
        if derivatives is None:
            raise TypeError("this problem has no parameters: give solve(a, b) their effect instead")
        a, b = derivatives(self._p, self._result, self.active_constraints)
        if dp is None:
            return self.solve(a, b)
        dp = as_vector(dp, "dp", a.shape[1])
        return self.solve(a @ dp, b @ dp)

    def _change(self, force: Vector, move: Vector) -> Vector:
        system, space, tol = self._system, self._run.space, self._run.options.tol
        rhs = -self._scale * self._units * force
        held = np.append(move * np.abs(self.active_bounds), np.zeros(self._problem.m)) / self._units
        if space.any(held.any()):
            rhs -= system.product(held)
        u = system.solve(rhs, tol)
        if system.shift and self._strict:
            self._strict = False
            warn(NOT_MINIMUM)
        left, size = (space.max_norm(v * system.unknowns) for v in (rhs - system.product(u), rhs))
        if left > np.sqrt(tol) * size:
            warn(
                f"the sensitivity is inaccurate, with a relative residual of {left / size:.0e}: "
                "the active constraints are dependent, or the system is ill conditioned"
            )
        return (u + held) * self._units


def _columns(given: dict[str, tuple[ArrayLike | None, int]]) -> list[np.ndarray]:
    """Vectors of those lengths, or else matrices that all have as many columns."""
    arrays = {name: real_array(0 if v is None else v, name) for name, (v, _) in given.items()}
    columns = next((array.shape[1:2] for array in arrays.values() if array.ndim), ())
    for name, array in arrays.items():
        shape = (given[name][1], *columns)
        if array.ndim and array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite")
        arrays[name] = np.broadcast_to(array, shape)
    return list(arrays.values())
