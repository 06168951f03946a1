"""A nonlinear program, given by callbacks."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from largepen.arrays import Mask, Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.probing.probe import Noise
from largepen.linalg.probing.sparse import SparseReader
from largepen.linalg.space import Space
from largepen.problem import differences
from largepen.problem.conversion import (
    as_bound,
    as_matrix,
    as_pattern,
    as_scalar,
    as_vector,
    check_order,
    is_single_precision,
)
from largepen.problem.metric import as_metric, check_inner_product
from largepen.problem.pde_hints import PDEHints
from largepen.problem.semidefinite.constraints import CallbackMatrix, LinearMatrix, checked

Callback = Callable[..., Any]


class ScalingFactors(NamedTuple):
    """What to multiply f, each row and each variable by. A zero leaves the choice to the solver."""

    objective: float
    rows: Vector
    variables: Vector


class Culprits(NamedTuple):
    """The variables of `all` operations that are not finite, and of the `first`, which is named."""

    all: Mask
    first: Mask
    operation: str


class Problem:
    """Minimise ``f(x)`` subject to ``c_lower <= c(x) <= c_upper`` and ``lower <= x <= upper``.

    The Lagrangian is ``f + y.c``. Missing derivatives are approximated.

    Parameters
    ----------
    objective : callable or None
        ``objective(x)``; None asks only for a feasible point.
    x0 : array_like
        The starting point. It need not satisfy the bounds.
    gradient, constraints : callable, optional
        ``gradient(x)`` and ``constraints(x)``, each a vector.
    jacobian, hessian : callable, optional
        ``jacobian(x)``, and ``hessian(x, y)``, the full symmetric Hessian of the Lagrangian.
        Each returns a LinearOperator, a sparse matrix or an array.
    jacobian_product, jacobian_transpose_product, hessian_product : callable, optional
        ``J v``, ``J^T w`` and ``H v`` as functions of ``(x, v)``, ``(x, w)`` and ``(x, y, v)``,
        in place of `jacobian` and `hessian`.
    jacobian_sparsity, hessian_sparsity : sparse matrix or array, optional
        Where J and H may have entries, if they are operators or missing; one triangle of H will
        do. This spares the search for the pattern. An entry that it leaves out is still found.
    lower, upper : array_like, optional
        Bounds on x; none by default. Scalars broadcast. None, or 1e19 and beyond, is no bound.
    c_lower, c_upper : array_like, optional
        Bounds on c(x). Give neither for ``c(x) = 0``; give one and the other side is open.
    matrix_constraints : list, optional
        Symmetric matrices that must be positive semidefinite. Each is a `MatrixConstraint`, or a
        list ``[A0, A1, ..., An]`` that stands for ``A0 + x[0] A1 + x[1] A2 + ...``.
    metric : array_like, sparse matrix or LinearOperator, optional
        The inner product ``u.M v`` on x, such as a mass matrix or a prior's precision: positive
        weights, or a symmetric positive definite M. It shapes the steps, and the gradient stays
        the plain derivative. If an operator has a method ``solve(b)``, that applies its inverse.
    name : str, optional
    variable_names, constraint_names : sequence of str, optional
        Used in messages only.
    pde : PDEHints, optional
        The state variables, state solves and inner products of a PDE-constrained problem.
    comm : MPI communicator, optional
        Spreads the problem over ranks. Every vector is then this rank's slice, which may be
        empty, `objective` returns this rank's share of f, and the matrices act on slices. All
        ranks call the constructor, the five functions and `solve` together.
    stateful : bool, optional
        Whether `constraints` relies on `objective` having been called at the same x. If not, its
        differences call it alone. By default one call without the objective finds that out.

    Attributes
    ----------
    n, m : int
        The numbers of variables and constraints (on this rank).
    total_n, total_m : int
        The same over all ranks.
    x0, lower, upper, c_lower, c_upper : ndarray
    metric : ndarray, sparse matrix, LinearOperator or None
        A diagonal matrix is kept as its weights.
    provided : frozenset of str
        Which of the five functions were given rather than approximated.
    sense : float
        -1 if the problem came from a file that maximises. The five functions then belong to the
        negated objective, and only the `fun` of results and logs has the file's own sign.
    y0 : ndarray or None
        First multipliers that came with the problem; the option `y0` overrides them.
    scaling_factors : ScalingFactors or None
        Those that came with the problem. They act within the solver; results keep the user's units.
    """

    _may_be_empty = False  # for the interfaces of solvers that accept no variables
    partitioned = False  # whether `hessian_approximation` exists
    batched = False  # whether its operators' `matmat` is quicker than a product at a time
    jacobian_pattern: SparseMatrix | None = None
    hessian_pattern: SparseMatrix | None = None
    has_complementarity = False  # whether rows bound products that can only be zero
    rows_with_jacobian: Mask | None = None  # set if only some have one
    stateful: bool | None = None
    sense = 1.0
    metric: Any = None
    matrix_constraints: tuple[LinearMatrix | CallbackMatrix, ...] = ()
    y0: Vector | None = None
    scaling_factors: ScalingFactors | None = None
    notes: tuple[str, ...] = ()  # how the problem differs from its file; each result repeats them

    def __init__(
        self,
        objective: Callback | None,
        x0: ArrayLike,
        *,
        gradient: Callback | None = None,
        constraints: Callback | None = None,
        jacobian: Callback | None = None,
        hessian: Callback | None = None,
        jacobian_product: Callback | None = None,
        jacobian_transpose_product: Callback | None = None,
        hessian_product: Callback | None = None,
        jacobian_sparsity: Any = None,
        hessian_sparsity: Any = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        c_lower: ArrayLike | None = None,
        c_upper: ArrayLike | None = None,
        matrix_constraints: Any = None,
        metric: Any = None,
        name: str = "",
        variable_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
        pde: PDEHints | None = None,
        comm: Any = None,
        stateful: bool | None = None,
    ) -> None:
        if stateful not in (None, True, False):
            raise TypeError(f"stateful must be True, False or None, not {stateful!r}")
        self.stateful = None if stateful is None else bool(stateful)
        self.name, self.pde = name, pde
        self.variable_names, self.constraint_names = variable_names, constraint_names
        self.comm, self.space = _ranks_of(comm)
        self.in_single_precision: set[str] = set()
        self._ranks = 1 if comm is None else self.comm.size
        together = self.space.together
        together(self._set_variables, x0, lower, upper)
        self.total_n = self.space.size(self.x0)
        if not (self.total_n or self._may_be_empty):
            raise ValueError("x0 is empty: a problem needs at least one variable")

        given = {
            "objective": objective,
            "gradient": gradient,
            "constraints": constraints,
            "jacobian": jacobian,
            "hessian": hessian,
            "jacobian_product": jacobian_product,
            "jacobian_transpose_product": jacobian_transpose_product,
            "hessian_product": hessian_product,
        }
        self._callbacks = {key: value for key, value in given.items() if value is not None}
        together(_check_callbacks, self._callbacks)
        self.provided = frozenset(key.split("_")[0] for key in self._callbacks)
        if comm is not None:
            self._check_ranks()

        self.m = self._count_constraints(c_lower, c_upper)
        self.total_m = int(self.space.sum(self.m))
        together(self._set_rows, c_lower, c_upper)
        together(self._check_annotations)
        if comm is not None and not (jacobian_sparsity is None and hessian_sparsity is None):
            raise ValueError("a problem on MPI ranks takes no sparsity pattern")
        self.jacobian_pattern = as_pattern(jacobian_sparsity, "jacobian_sparsity", (self.m, self.n))
        self.hessian_pattern = as_pattern(hessian_sparsity, "hessian_sparsity", (self.n, self.n))
        if comm is not None:
            self.space.require_same({"whether there is a metric": metric is not None})
        if metric is not None:
            self.metric = together(as_metric, metric, self.n, self._ranks)
            check_inner_product(self.metric, self.n, self.space)
        if matrix_constraints is not None:
            x = np.clip(self.x0, self.lower, self.upper)
            self.matrix_constraints = checked(matrix_constraints, x)
        if self.matrix_constraints and comm is not None:
            raise ValueError("matrix constraints cannot be spread over MPI ranks")

    def __repr__(self) -> str:
        return f"<Problem {self.name}{' ' * bool(self.name)}n={self.n} m={self.m}>"

    def refresh(self) -> None:
        """Catch up with a model that is kept elsewhere. `solve` calls this first."""

    def objective(self, x: ArrayLike) -> float:
        """Return f(x)."""
        return self.space.sum(self.space.together(self.objective_share, x))

    def objective_share(self, x: ArrayLike) -> float:
        """Return this rank's share of f(x), which without `comm` is all of it."""
        if "objective" not in self.provided:
            return 0.0
        return as_scalar(self._invoke("objective", self._x(x)), "objective(x)")

    def gradient(self, x: ArrayLike) -> Vector:
        """Return the gradient of f at x."""
        if "objective" not in self.provided:
            return np.zeros(self.n)
        if "gradient" not in self.provided:
            x = self._x(x)
            return self._differences(self.objective, "objective").gradient(x, self.objective(x))
        return as_vector(self._invoke("gradient", self._x(x)), "gradient(x)", self.n)

    def constraints(self, x: ArrayLike) -> Vector:
        """Return c(x)."""
        if not self.total_m:
            return np.zeros(0)
        return as_vector(self._invoke("constraints", self._x(x)), "constraints(x)", self.m)

    def jacobian(self, x: ArrayLike) -> Any:
        """Return the m-by-n Jacobian of c: a LinearOperator, a sparse matrix or an array."""
        x, shape = self._x(x), (self.m, self.n)
        if not self.total_m:
            return scipy.sparse.csr_array(shape)
        if "jacobian" in self._callbacks:
            return as_matrix(self._invoke("jacobian", x), "jacobian(x)", shape, self._ranks)
        if "jacobian" in self.provided:
            return _operator(
                shape,
                self._product("jacobian_product", self.m, x),
                self._product("jacobian_transpose_product", self.n, x),
            )
        return self._jacobian_by_differences(self.constraints, x, self.jacobian_pattern)

    def differenced_constraints(self, x: Vector) -> Vector:
        """Return c(x), with zero in the `rows_with_jacobian`."""
        return self.constraints(x)

    def given_jacobian(self, x: Vector) -> Any:
        """Return J, with zero but in the `rows_with_jacobian`."""
        return self.jacobian(x)

    def hessian(self, x: ArrayLike, y: ArrayLike = ()) -> Any:
        """Return the Hessian of ``f + y.c``: a LinearOperator, a sparse matrix or an array."""
        x, y, shape = self._x(x), as_vector(y, "y", self.m), (self.n, self.n)
        if "hessian" in self._callbacks:
            hessian = self._callbacks["hessian"](x, y)
            return as_matrix(hessian, "hessian(x, y)", shape, self._ranks)
        if "hessian" in self.provided:
            product = self._product("hessian_product", self.n, x, y)
            return _operator(shape, product, product)

        def lagrangian_gradient(at: Vector) -> Vector:
            self.objective(at)
            self.constraints(at)
            return self.gradient(at) + self.jacobian(at).T @ y

        box = self.lower, self.upper
        product = differences.directional(lagrangian_gradient, x, box, self.slope_error, self.space)
        return _operator(shape, product, product)

    @property
    def has_first_derivatives(self) -> bool:
        """Whether neither the gradient nor the Jacobian comes from differences."""
        return not (self.differenced("gradient") or self.differenced("jacobian"))

    def differenced(self, derivative: str) -> bool:
        """Whether the "gradient" or the "jacobian" comes from differences."""
        needed = "objective" in self.provided if derivative == "gradient" else self.total_m > 0
        in_part = derivative == "jacobian" and self.rows_with_jacobian is not None
        return needed and (in_part or derivative not in self.provided)

    def rounding(self, *names: str) -> float:
        """Return the machine epsilon of the coarsest numbers that these functions have returned."""
        single = self.in_single_precision.intersection(names)
        return float(np.finfo(np.float32 if single else float).eps)

    def slope_error(self) -> float:
        """Return the relative error of the first derivatives, given or by central differences."""
        rounding = self.rounding("objective", "constraints", "gradient", "jacobian")
        return rounding if self.has_first_derivatives else rounding ** (2 / 3)

    def for_differences(self, name: str) -> tuple[differences.Box, differences.Precision]:
        # Release 0.1 offered this: the bounds and the precision that limit a derivative's steps.
        precision = {
            "gradient": lambda: self.rounding("objective"),
            "jacobian": lambda: self.rounding("constraints"),
            "hessian": self.slope_error,
        }
        return (self.lower, self.upper), precision[name]

    def hessian_approximation(self, kind: str) -> Callable[[Vector, Vector], Any]:
        """Return a fresh ``hessian(x, y)`` that learns by partitioned "sr1" or "bfgs" updates."""
        raise TypeError("only element models have partitioned updates")

    def _culprits(self, x: Vector, order: int, rows: Mask | None) -> Culprits | None:
        """Why those rows, or else f, are not finite at that order, if the expressions are known."""
        return None

    def _jacobian_by_differences(
        self, function: Callback, x: Vector, pattern: SparseMatrix | None
    ) -> scipy.sparse.csr_array:
        steps, value = self._differences(function, "constraints"), function(x)
        if pattern is not None:
            reader = SparseReader(pattern, False, Noise(steps.relative_noise ** (2 / 3)))
            matrix = reader.read_all(steps.probe(x, value))
            if reader.verified:
                return matrix.to_scipy().copy()
        return steps.jacobian(x, value)

    def _differences(self, function: Callback, name: str) -> differences.Differences:
        typical = differences.typical_sizes(self.x0, self.lower, self.upper)
        box = self.lower, self.upper
        return differences.Differences(function, box, typical, lambda: self.rounding(name))

    def _invoke(self, name: str, *arguments: Vector) -> Any:
        value = self._callbacks[name](*arguments)
        if is_single_precision(value):
            self.in_single_precision.add(name.split("_")[0])
        return value

    def _x(self, x: ArrayLike) -> Vector:
        """A private copy, which a callback may keep or overwrite."""
        return as_vector(x, "x", self.n)

    def _product(self, name: str, size: int, *point: Vector) -> Callable[[Vector], Vector]:
        def product(v: Vector) -> Vector:
            arguments = (np.array(a, dtype=float) for a in (*point, v))
            return as_vector(self._invoke(name, *arguments), f"the result of {name}", size)

        return product

    def _set_variables(self, x0: ArrayLike, lower: Any, upper: Any) -> None:
        self.x0 = as_vector(x0, "x0")
        self.n = len(self.x0)
        if not np.isfinite(self.x0).all():
            raise ValueError(f"x0[{np.isfinite(self.x0).argmin()}] is not finite")
        self.lower = as_bound(lower, "lower", self.n, -np.inf)
        self.upper = as_bound(upper, "upper", self.n, np.inf)
        check_order(self.lower, self.upper, "")

    def _count_constraints(self, *bounds: Any) -> int:
        space = self.space
        sizes = space.together(lambda: [np.size(bound) for bound in bounds if np.ndim(bound)])
        if "constraints" not in self.provided:
            if space.any(any(sizes) or any(b is not None and not np.ndim(b) for b in bounds)):
                raise ValueError("c_lower or c_upper was given without constraints")
            return 0
        if not space.any(not sizes):
            return int(sizes[0])
        x = np.clip(self.x0, self.lower, self.upper)
        self.objective(x)  # a stateful model expects this call first
        c = space.together(lambda: as_vector(self._callbacks["constraints"](x), "constraints(x)"))
        return len(c)

    def _set_rows(self, c_lower: Any, c_upper: Any) -> None:
        if c_lower is None and c_upper is None:
            c_lower = c_upper = 0.0
        self.c_lower = as_bound(c_lower, "c_lower", self.m, -np.inf)
        self.c_upper = as_bound(c_upper, "c_upper", self.m, np.inf)
        check_order(self.c_lower, self.c_upper, "c_")

    def _check_annotations(self) -> None:
        if self.pde is not None:
            if not isinstance(self.pde, PDEHints):
                raise TypeError(f"pde must be a PDEHints, not {type(self.pde).__name__}")
            self.pde.check(self.n, self.c_lower == self.c_upper)
        for kind, names, size in (
            ("variable", self.variable_names, self.n),
            ("constraint", self.constraint_names, self.m),
        ):
            if names is not None and len(names) != size:
                raise ValueError(f"{kind}_names has {len(names)} entries, but must have {size}")

    def _check_ranks(self) -> None:
        hints = vars(self.pde) if isinstance(self.pde, PDEHints) else {}
        self.space.require_same(
            {
                "the set of functions": sorted(self._callbacks),
                "the set of PDE hints": [key for key, hint in hints.items() if hint is not None],
            }
        )
        for function, derivative in (("objective", "gradient"), ("constraints", "jacobian")):
            if function in self.provided and derivative not in self.provided:
                raise ValueError(
                    f"a problem on MPI ranks needs its {derivative}: "
                    "differences would take a call for every variable"
                )


def _ranks_of(comm: Any) -> tuple[Any, Any]:
    """The communicator, and a space for it."""
    if comm is None:
        return None, Space()
    try:
        from largepen.mpi.communication import as_communicator
        from largepen.mpi.space import DistributedSpace
    except ImportError as error:
        raise ImportError(f"comm needs mpi4py: pip install 'largepen[mpi]' ({error})") from error
    comm = as_communicator(comm)
    return comm, DistributedSpace(comm, "problem")


def _check_callbacks(callbacks: dict[str, Callback]) -> None:
    for name, callback in callbacks.items():
        if not callable(callback):
            raise TypeError(f"{name} must be a function, not {type(callback).__name__}")
    for name, needed in (
        ("gradient", "objective"),
        ("jacobian", "constraints"),
        ("jacobian_product", "constraints"),
        ("jacobian_product", "jacobian_transpose_product"),
        ("jacobian_transpose_product", "jacobian_product"),
    ):
        if name in callbacks and needed not in callbacks:
            raise ValueError(f"{name} was given without {needed}")
    for name in ("jacobian", "hessian"):
        if name in callbacks and f"{name}_product" in callbacks:
            raise ValueError(f"give {name} or {name}_product, not both")


def _operator(shape: tuple[int, int], product: Callback, transposed: Callback) -> Any:
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(
        shape, lambda v: product(v.ravel()), lambda w: transposed(w.ravel()), dtype=float
    )
