"""Problems from pyadjoint's tape, and so from FEniCS and Firedrake."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from largepen.arrays import Vector
from largepen.driver import solve
from largepen.interfaces.pyadjoint_controls import Controls, filled, flat
from largepen.linalg.space import Space
from largepen.problem.conversion import as_vector
from largepen.problem.differences import directional
from largepen.problem.metric import as_metric
from largepen.problem.problem import Callback, Problem
from largepen.result import Result

try:
    import pyadjoint
    from pyadjoint.optimization.constraints import Constraint, canonicalise
    from pyadjoint.optimization.optimization_problem import MaximizationProblem
    from pyadjoint.optimization.optimization_solver import OptimizationSolver
except ImportError as error:
    raise ImportError("this needs pyadjoint: install largepen's 'pyadjoint' extra") from error

PARAMETERS = {"tolerance": "tol", "maximum_iterations": "max_iterations"}  # pyadjoint's names


def from_pyadjoint(
    reduced_functional: Any,
    lower: Any = None,
    upper: Any = None,
    constraints: Any = None,
    *,
    hessian: bool = True,
    metric: Any = "riesz",
) -> "PyadjointProblem":
    """Build a problem from a `ReducedFunctional`, starting at the controls' values on its tape.

    Parameters
    ----------
    reduced_functional : pyadjoint.ReducedFunctional
        Of one control or several. If their mesh is on MPI ranks, so is the problem.
    lower, upper : optional
        A number, a function or an array; or a list with one of those, or None, for each control.
    constraints : pyadjoint.Constraint or list of them, optional
        Each is an `EqualityConstraint`, or an `InequalityConstraint` that must not be negative.
    hessian : bool, default True
        Whether to offer the solver the tape's Hessian action, if it and the constraints have one.
    metric : optional
        As for `Problem`, or None, in place of the controls' Riesz maps. A FEniCSx function with no
        `riesz_map` has that of L2.

    Returns
    -------
    Problem
        Its ``unpack(result.x)`` returns new functions: one, or a list like that of the controls.
    """
    return PyadjointProblem(reduced_functional, lower, upper, constraints, hessian, metric)


class PyadjointSolver(OptimizationSolver):
    """A solver for pyadjoint's `MinimizationProblem` or `MaximizationProblem`.

    Parameters
    ----------
    problem : pyadjoint.MinimizationProblem
    parameters : dict, optional
        Options for `solve`, or "hessian" and "metric" as for `from_pyadjoint`. "tolerance" and
        "maximum_iterations" work as in pyadjoint's `IPOPTSolver`.

    Attributes
    ----------
    result : Result or None
        Of the last solve.
    """

    def __init__(self, problem: Any, parameters: Mapping[str, Any] | None = None) -> None:
        super().__init__(problem, parameters)
        self.result: Result | None = None

    def solve(self) -> Any:
        """Return the optimal controls, as new functions. Warn if they are no solution."""
        given = self.problem
        options = {PARAMETERS.get(key, key): v for key, v in (self.parameters or {}).items()}
        lower, upper = (None, None) if given.bounds is None else zip(*given.bounds, strict=True)
        problem = PyadjointProblem(
            given.reduced_functional,
            lower,
            upper,
            given.constraints,
            options.pop("hessian", True),
            options.pop("metric", "riesz"),
            sense=-1.0 if isinstance(given, MaximizationProblem) else 1.0,
        )
        self.result = result = solve(problem, **options)
        if not result.success:
            warnings.warn(f"{result.status}: {result.message}", RuntimeWarning, stacklevel=2)
        return problem.unpack(result.x)


class PyadjointProblem(Problem):
    """See `from_pyadjoint`.

    On MPI ranks each has an equal slice of x, whatever the mesh's partition. Rank 0 has the rows.
    """

    def __init__(
        self,
        functional: Any,
        lower: Any,
        upper: Any,
        constraints: Any,
        hessian: bool,
        metric: Any,
        sense: float = 1.0,
    ) -> None:
        if not hasattr(functional, "controls"):
            raise TypeError(f"expected a ReducedFunctional, not {type(functional).__name__}")
        functional = getattr(functional, "rf", functional)  # within a ReducedFunctionalNumPy
        with pyadjoint.stop_annotating():
            self._controls = controls = Controls(functional.controls)
            box = controls.bound(lower, "lower", -np.inf), controls.bound(upper, "upper", np.inf)
            metric = controls.metric() if isinstance(metric, str) and metric == "riesz" else metric
            start = np.clip(controls.x0, *box)
            rows = [_Rows(each, controls, start) for each in canonicalise(constraints) or ()]
        self._tape = tape = _Tape(functional, controls, box, sense)
        self.sense, self._world, n = sense, controls.comm, len(start)
        rank, ranks = (0, 1) if self._world is None else (self._world.rank, self._world.size)
        own = slice(n * rank // ranks, n * (rank + 1) // ranks)
        own_rows = slice(0 if rank else None)
        ends = np.cumsum([len(each.upper) for each in rows], dtype=int)[:-1]

        def hessian_product(x: Vector, y: Vector, v: Vector) -> Vector:
            # A constraint may have left its own adjoint on the same tape.
            product = tape.hessian_product(x, v, fresh_adjoint=bool(rows))
            terms = map(lambda c, w: c.hessian_product(x, w, v), rows, np.split(y, ends))
            return sum(terms, product)

        def jacobian(x: Vector) -> Any:
            blocks = self._of_whole(lambda x: [each.jacobian(x) for each in rows])(x)
            if ranks == 1 and all(isinstance(block, np.ndarray) for block in blocks):
                return np.vstack(blocks)
            product = self._of_whole(lambda v: flat([block @ v for block in blocks])[own_rows])

            @self._of_whole
            def transposed(w: Vector) -> Vector:
                pairs = zip(blocks, np.split(w, ends), strict=True)
                return np.sum([block.T @ part for block, part in pairs], axis=0)[own]

            return LinearOperator((self.m, self.n), product, transposed, dtype=float)

        given: dict[str, Any] = {"gradient": self._of_whole(lambda x: tape.gradient(x)[own])}
        if rows:
            values = self._of_whole(lambda x: flat([each.values(x) for each in rows])[own_rows])
            c_upper = flat([each.upper for each in rows])[own_rows]
            given |= {"constraints": values, "jacobian": jacobian, "c_lower": 0, "c_upper": c_upper}
        if hessian and tape.has_hessian and all(each.has_hessian for each in rows):
            given["hessian_product"] = self._of_whole(lambda *at: hessian_product(*at)[own])
        super().__init__(
            self._of_whole(lambda x: tape.value(x) * (rank == 0)),
            controls.x0[own],
            lower=box[0][own],
            upper=box[1][own],
            metric=metric if metric is None or ranks == 1 else self._sliced(metric, own),
            comm=self._world,
            **given,
        )

    def refresh(self) -> None:
        """Forget where the tape is, since others may have replayed it."""
        self._tape.forget()

    def unpack(self, x: ArrayLike) -> Any:
        """Return x as new objects like the controls. On MPI ranks, all must call this."""
        objects = self._of_whole(self._controls.objects)(as_vector(x, "x", self.n))
        return self._tape.functional.controls.delist(objects)

    def _of_whole(self, function: Callback) -> Callback:
        """The function, as one of slices, and leaving no trace on the tape."""

        def call(*slices: Vector) -> Any:
            wholes = [np.ravel(each) for each in slices]
            if self._world is not None:
                wholes = [np.concatenate(self._world.allgather(each)) for each in wholes]
            with pyadjoint.stop_annotating():
                return function(*wholes)

        return call

    def _sliced(self, metric: Any, own: slice) -> Any:
        whole = as_metric(metric, len(self._controls.x0), ranks=1)
        if isinstance(whole, np.ndarray):
            return whole[own]
        size, product = own.stop - own.start, aslinearoperator(whole).matvec
        sliced = LinearOperator(
            (size, size), self._of_whole(lambda v: product(v)[own]), dtype=float
        )
        if hasattr(whole, "solve"):
            sliced.solve = self._of_whole(lambda b: whole.solve(b)[own])
        return sliced


class _Tape:
    """The functional times `sense`. The tape is replayed, forwards or backwards, once a point."""

    def __init__(
        self, functional: Any, controls: Controls, box: tuple[Vector, Vector], sense: float
    ) -> None:
        self.functional, self._controls, self._box, self._sense = functional, controls, box, sense
        tape = getattr(functional, "tape", None)
        self.has_hessian = tape is None or not getattr(tape, "_checkpoint_manager", None)
        for block in [] if tape is None else tape.get_blocks():
            names = "evaluate_hessian", "evaluate_hessian_component"
            self.has_hessian &= any(_overrides(block, pyadjoint.Block, name) for name in names)
        self.forget()

    def forget(self) -> None:
        self._x: Vector | None = None
        self._gradient: Vector | None = None

    def value(self, x: Vector) -> float:
        if self._x is None or not np.array_equal(x, self._x):
            self.forget()
            self._value = self._sense * float(self.functional(self._objects(x)))
            self._x = x.copy()
        return self._value

    def gradient(self, x: Vector) -> Vector:
        self.value(x)
        if self._gradient is None:
            self._gradient = self._sense * flat(self.functional.derivative(apply_riesz=False))
        return self._gradient.copy()

    def hessian_product(self, x: Vector, v: Vector, fresh_adjoint: bool) -> Vector:
        if fresh_adjoint:
            self._gradient = None
        self.gradient(x)  # the second-order adjoint needs the first
        try:
            return self._sense * flat(self.functional.hessian(self._objects(v), apply_riesz=False))
        except NotImplementedError:  # a block may lack the rule only for these arguments
            return directional(self.gradient, x, self._box, lambda: np.finfo(float).eps, Space())(v)

    def _objects(self, x: Vector) -> Any:
        return self.functional.controls.delist(self._controls.objects(x))


class _Rows:
    """A constraint, called as pyadjoint's own solvers call it.

    One with a `jacobian` is given x as an array, as by SciPy and Ipopt. One with only the actions
    is given a list of functions, as by ROL.
    """

    def __init__(self, constraint: Any, controls: Controls, x: Vector) -> None:
        equality = isinstance(constraint, pyadjoint.EqualityConstraint)
        if not (equality or isinstance(constraint, pyadjoint.InequalityConstraint)):
            raise TypeError(
                "a constraint must be an EqualityConstraint or an InequalityConstraint, "
                f"not {type(constraint).__name__}"
            )
        self._constraint, self._controls = constraint, controls
        self._has_jacobian = _overrides(constraint, Constraint, "jacobian")
        self.has_hessian = _overrides(constraint, Constraint, "hessian_action")
        actions = "jacobian_action", "jacobian_adjoint_action"
        if not (self._has_jacobian or all(_overrides(constraint, Constraint, a) for a in actions)):
            raise TypeError(f"a constraint needs a jacobian, or else {' and '.join(actions)}")
        self.upper = np.full(len(self.values(x)), 0.0 if equality else np.inf)

    def values(self, x: Vector) -> Vector:
        at = x.copy() if self._has_jacobian else self._controls.objects(x)
        return flat(self._constraint.function(at))

    def jacobian(self, x: Vector) -> Any:
        constraint, shape = self._constraint, (len(self.upper), len(x))
        if self._has_jacobian:
            entries = flat(constraint.jacobian(x.copy()))
            return as_vector(entries, "a constraint's jacobian", shape[0] * shape[1]).reshape(shape)
        at = self._controls.objects(x)

        def product(v: Vector) -> Vector:
            result = self._like_output(np.zeros(shape[0]))
            constraint.jacobian_action(at, self._like_controls(v), result)
            return flat(result)

        def transposed(w: Vector) -> Vector:
            result = self._like_controls(0 * x)
            constraint.jacobian_adjoint_action(at, self._like_output(w), result)
            return flat(result)

        return LinearOperator(shape, product, transposed, dtype=float)

    def hessian_product(self, x: Vector, y: Vector, v: Vector) -> Vector:
        at, result = self._controls.objects(x), self._like_controls(0 * x)
        self._constraint.hessian_action(at, self._like_controls(v), self._like_output(y), result)
        return flat(result)

    def _like_controls(self, v: Vector) -> Any:
        objects = self._controls.objects(v)
        return objects[0] if len(objects) == 1 else objects

    def _like_output(self, w: Vector) -> Any:
        return filled(self._constraint.output_workspace(), w)


def _overrides(instance: Any, base: type, name: str) -> bool:
    return getattr(type(instance), name) is not getattr(base, name)
