"""A driver for OpenMDAO."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.driver import solve
from largepen.options import Options
from largepen.problem.problem import Problem
from largepen.result import Result

try:
    from openmdao.core.analysis_error import AnalysisError
    from openmdao.core.driver import Driver, RecordingDebugging
except ImportError as error:
    raise ImportError("this needs OpenMDAO: install largepen's 'openmdao' extra") from error


class OpenMDAODriver(Driver):
    """An OpenMDAO driver: ``problem.driver = largepen.OpenMDAODriver()``.

    It takes bounds, scaling, linear constraints, total colouring and recorders. A model that
    raises `AnalysisError` at a trial point gets a shorter step.

    Parameters
    ----------
    **options
        OpenMDAO's options for a driver, with `tol`, `maxiter` and `disp` as in its others.

    Attributes
    ----------
    opt_settings : dict
        Options for `solve`, which override those.
    solution : Result or None
        Of the last run, in the driver's scaling.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in (
            "optimization",
            "gradients",
            "equality_constraints",
            "inequality_constraints",
            "two_sided_constraints",
            "linear_constraints",
            "simultaneous_derivatives",
        ):
            self.supports[feature] = True
        self.supports["integer_design_vars"] = self.supports["distributed_design_vars"] = False
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.solution: Result | None = None

    def _declare_options(self) -> None:
        self.options.declare("tol", Options.tol, desc="The largest error that counts as solved.")
        self.options.declare("maxiter", Options.max_iterations, desc="A limit on the steps.")
        self.options.declare("disp", True, types=(bool, int), desc="Whether to print the result.")

    def _get_name(self) -> str:
        return "largepen"

    def run(self) -> bool:
        """Optimise, leave the model at the result, and return whether the solve failed."""
        self.result.reset()
        self.iter_count, self._total_jac, self._total_jac_linear = 0, None, None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if [_size(meta) for meta in self._objs.values()] != [1]:
            raise ValueError(f"{self.msginfo}: there must be one objective, which is a scalar")
        if not self._designvars:
            raise ValueError(f"{self.msginfo}: there are no design variables")
        options = {"tol": self.options["tol"], "max_iterations": self.options["maxiter"]}
        model = _Model(self)
        self.solution = solve(model.problem(), **options | self.opt_settings)
        model.values(self.solution.x)
        if self.options["disp"] and self._problem().comm.rank == 0:
            print(self.solution)
        return not self.solution.success


class _Model:
    """The driver's scaled view of its model, which runs once at each point."""

    def __init__(self, driver: OpenMDAODriver) -> None:
        self._driver, self._constraints = driver, driver._cons
        self._x = _joined(driver.get_design_var_values().values())
        self._outputs = driver._problem().model._outputs
        self._last_sound_outputs = self._outputs.asarray(copy=True)
        self._values: Vector | None = self._run()
        self._totals: Any = None
        linear = [name for name, meta in self._constraints.items() if meta["linear"]]
        self._nonlinear = driver._get_ordered_nl_responses()  # the objective comes first
        self._linear_rows = [_sparse(self._derivatives(linear))] if linear else []
        is_linear = _joined(np.full(_size(v), v["linear"]) for v in self._constraints.values())
        # Where each row is, among the objective, the nonlinear rows and then the linear ones.
        self._rows = 1 + np.argsort(np.argsort(is_linear, kind="stable"))
        driver._problem().get_total_coloring(driver._coloring_info, run_model=False)
        coloring = driver._coloring_info.coloring
        self._pattern = None if coloring is None else (coloring._nzrows, coloring._nzcols)

    def problem(self) -> Problem:
        variables, rows = self._driver._designvars, dict[str, Any]()
        if self._constraints:
            c_lower, c_upper = self._bounds("constraint", self._constraints)
            rows = {
                "constraints": lambda x: self.values(x)[1:],
                "jacobian": lambda x: self._slopes(x)[self._rows],
                "c_lower": c_lower,
                "c_upper": c_upper,
                "constraint_names": _names(self._constraints),
            }
        lower, upper = self._bounds("design_var", variables)
        return Problem(
            lambda x: self.values(x)[0],
            self._x,
            gradient=lambda x: self._slopes(x)[[0]],
            lower=lower,
            upper=upper,
            variable_names=_names(variables),
            name=self._driver._problem()._name,
            **rows,
        )

    def values(self, x: Vector) -> Vector:
        """f and then c, or NaN if the analysis fails."""
        if not np.array_equal(x, self._x):
            self._x, self._values, self._totals = x.copy(), None, None
            # A failed analysis leaves states from which the next would fail too.
            self._outputs.set_val(self._last_sound_outputs)
            self._driver._vectors["design_var"].set_data(x.copy(), driver_scaling=True)
            self._driver._set_design_vars(driver_scaling=True)
            with suppress(AnalysisError):
                self._values = self._run()
        return np.full(1 + len(self._rows), np.nan) if self._values is None else self._values

    def _run(self) -> Vector:
        driver = self._driver
        with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
            driver.iter_count += 1
            try:
                driver._run_solve_nonlinear()
            except AnalysisError:
                driver._problem().model._clear_iprint()
                raise
        if np.isfinite(self._outputs.asarray()).all():
            self._last_sound_outputs = self._outputs.asarray(copy=True)
        f, c = driver.get_objective_values(), driver.get_constraint_values()
        return _joined([*f.values(), *(c[name] for name in self._constraints)])

    def _slopes(self, x: Vector) -> Any:
        """The total derivatives of the objective, the nonlinear rows and the linear ones."""
        self.values(x)
        if self._totals is None and self._values is not None:
            with suppress(AnalysisError):
                rows = _sparse(self._derivatives(self._nonlinear), self._pattern)
                self._totals = scipy.sparse.vstack([rows, *self._linear_rows], format="csr")
        if self._totals is None:  # one NaN in each row says so
            rows = np.arange(1 + len(self._rows))
            shape = len(rows), len(x)
            return scipy.sparse.csr_array((np.nan * rows, (rows, 0 * rows)), shape)
        return self._totals

    def _derivatives(self, names: list[str]) -> np.ndarray:
        driver = self._driver
        driver.iter_count -= 1  # so that they are recorded with the case that they belong to
        try:
            return driver._compute_totals(names, list(driver._designvars), "array")
        finally:
            driver.iter_count += 1

    def _bounds(self, kind: str, variables: dict[str, Any]) -> tuple[Vector, Vector]:
        scaled, lower, upper = self._driver._autoscaler.get_bounds_scaling(kind), [], []
        for name, meta in variables.items():
            bound, absent = scaled[name], np.full(_size(meta), np.inf)
            low = -absent if bound.lower is None else bound.lower
            high = absent if bound.upper is None else bound.upper
            if meta["total_scaler"] is not None:  # a negative one makes a lower bound an upper one
                turned = np.ravel(meta["total_scaler"]) < 0
                finite = [np.where(np.isinf(v), -v, v) for v in (high, low)]
                low, high = np.where(turned, finite, (low, high))
            if bound.equals is not None:
                low = high = bound.equals
            lower.append(low)
            upper.append(high)
        return _joined(lower), _joined(upper)


def _sparse(totals: np.ndarray, pattern: Any = None) -> scipy.sparse.csr_array:
    """A colouring's pattern keeps the entries that happen to be zero here."""
    places = totals.nonzero() if pattern is None else pattern
    return scipy.sparse.csr_array((totals[places], places), totals.shape)


def _size(meta: dict[str, Any]) -> int:
    return int(meta["global_size"] if meta["distributed"] else meta["size"])


def _names(variables: dict[str, Any]) -> list[str]:
    return [f"{name}[{i}]" for name, meta in variables.items() for i in range(_size(meta))]


def _joined(arrays: Iterable[Any]) -> Vector:
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
