"""A `Problem` from the arguments of `scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.problem.conversion import (
    as_bound,
    as_matrix,
    as_pattern,
    as_vector,
    check_order,
    is_operator,
    is_single_precision,
    real_array,
)
from largepen.problem.problem import Callback, Problem

Box = tuple[Vector, Vector]


@dataclass
class Block:
    """The rows of one SciPy constraint. A derivative is None unless the user gave a function."""

    name: str
    function: Callback
    lower: Any
    upper: Any
    jacobian: Callback | None = None
    hessian: Callback | None = None
    sparsity: Any = None
    linear: bool = False
    size: int = 0
    pattern: SparseMatrix | None = None


class ScipyProblem(Problem):
    """SciPy's constraints, stacked in the order given.

    Its Hessian is exact only if the objective and every nonlinear constraint have one.
    """

    def __init__(
        self,
        fun: Callback,
        x0: Any,
        args: tuple[Any, ...],
        derivatives: tuple[Any, Any, Any],
        bounds: Any,
        constraints: Any,
    ) -> None:
        x0 = as_vector(x0, "x0")
        objective = _with_args(fun, args)
        if objective is None:
            raise TypeError(f"fun must be a function, not {type(fun).__name__}")
        gradient, self._hess, self._hessp = (_with_args(f, args) for f in derivatives)
        lower, upper = _box(bounds, len(x0))
        self.blocks = _blocks(constraints, len(x0))
        rows: dict[str, Any] = {}
        if self.blocks:
            start = np.clip(x0, lower, upper)
            objective(start.copy())  # a stateful model expects this call first
            rows = self._rows(start)
        exact = (self._hess or self._hessp) and all(b.linear or b.hessian for b in self.blocks)
        super().__init__(
            objective,
            x0,
            gradient=gradient,
            hessian=self._lagrangian_hessian if exact else None,
            lower=lower,
            upper=upper,
            **rows,
        )
        given = np.repeat(
            [b.jacobian is not None for b in self.blocks], [b.size for b in self.blocks]
        )
        if given.any() and not given.all():
            self.rows_with_jacobian = given

    def differenced_constraints(self, x: Vector) -> Vector:
        parts = (np.zeros(b.size) if b.jacobian else self._value(b, x) for b in self.blocks)
        return np.concatenate(list(parts))

    def given_jacobian(self, x: Vector) -> Any:
        return self._stacked(x, lambda block, x: scipy.sparse.csr_array((block.size, self.n)))

    def split(self, rows: Vector) -> list[Vector]:
        """The part of a vector that belongs to each constraint."""
        return np.split(rows, np.cumsum([block.size for block in self.blocks], dtype=int))[:-1]

    def _rows(self, start: Vector) -> dict[str, Any]:
        """Measure each block, and return the keywords that describe them all to `Problem`."""
        for block in self.blocks:
            block.size = len(as_vector(block.function(start.copy()), f"{block.name}'s value"))
            block.lower = _bound(block.lower, f"{block.name}.lb", block.size, -np.inf)
            block.upper = _bound(block.upper, f"{block.name}.ub", block.size, np.inf)
            check_order(block.lower, block.upper, f"{block.name}'s ")
            block.pattern = _pattern(block, len(start))
        patterns = [b.pattern.to_scipy() for b in self.blocks if b.pattern is not None]
        known = len(patterns) == len(self.blocks) and not all(b.jacobian for b in self.blocks)
        return {
            "constraints": lambda x: np.concatenate([self._value(b, x) for b in self.blocks]),
            "jacobian": (lambda x: self._stacked(x, self._differenced))
            if any(b.jacobian for b in self.blocks)
            else None,
            "jacobian_sparsity": scipy.sparse.vstack(patterns) if known else None,
            "c_lower": np.concatenate([block.lower for block in self.blocks]),
            "c_upper": np.concatenate([block.upper for block in self.blocks]),
            "constraint_names": [f"{b.name}[{i}]" for b in self.blocks for i in range(b.size)],
        }

    def _stacked(self, x: Vector, missing: Callable[[Block, Vector], Any]) -> Any:
        parts = [(self._given if b.jacobian else missing)(b, x) for b in self.blocks]
        if len(parts) == 1:
            return parts[0]
        if any(map(is_operator, parts)):
            maps = [aslinearoperator(part) for part in parts]
            return LinearOperator(
                (self.m, self.n),
                lambda v: np.concatenate([a.matvec(v.copy()) for a in maps]),
                lambda w: sum(a.rmatvec(u) for a, u in zip(maps, self.split(w), strict=True)),
                dtype=float,
            )
        if any(map(scipy.sparse.issparse, parts)):
            return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], "csr")
        return np.vstack(parts)

    def _given(self, block: Block, x: Vector) -> Any:
        assert block.jacobian is not None
        shape = block.size, self.n
        return _kept(as_matrix(block.jacobian(x.copy()), f"{block.name}'s jac", shape))

    def _differenced(self, block: Block, x: Vector) -> Any:
        """For a caller of `jacobian`; a solve takes its own differences."""

        def value(at: Vector) -> Vector:
            self.objective(at)  # a stateful model moves only when its objective is called
            return self._value(block, at)

        found = self._jacobian_by_differences(value, x, block.pattern)
        value(x)
        return found

    def _value(self, block: Block, x: Vector) -> Vector:
        value = block.function(x.copy())
        if is_single_precision(value):
            self.in_single_precision.add("constraints")
        return as_vector(value, f"{block.name}'s value", block.size)

    def _lagrangian_hessian(self, x: Vector, y: Vector) -> Any:
        shape, product = (self.n, self.n), self._hessp
        if self._hess is not None:
            terms = [_kept(as_matrix(self._hess(x.copy()), "hess(x)", shape))]
        else:
            assert product is not None
            terms = [LinearOperator(shape, lambda v: product(x.copy(), v.flatten()), dtype=float)]
        for block, weights in zip(self.blocks, self.split(y), strict=True):
            if block.hessian is not None:
                term = block.hessian(x.copy(), weights)
                terms.append(_kept(as_matrix(term, f"{block.name}'s hess", shape)))
        if any(map(is_operator, terms)):
            terms = [aslinearoperator(term) for term in terms]
        return sum(terms[1:], terms[0])


def _pattern(block: Block, n: int) -> SparseMatrix | None:
    """Where a block's differences may have entries, if that is known.

    A pattern only saves time, so an unusable one is ignored with a warning, as SLSQP does.
    """
    if block.jacobian is not None:
        return SparseMatrix.zero(block.size, n)
    try:
        name = f"{block.name}.finite_diff_jac_sparsity"
        return as_pattern(block.sparsity, name, (block.size, n))
    except (TypeError, ValueError) as error:
        warnings.warn(f"{error}; it is ignored", OptimizeWarning, stacklevel=2)
        return None


def _kept(matrix: Any) -> Any:
    """A matrix that stays as it is when the next callback reuses its buffer."""
    return matrix.copy() if scipy.sparse.issparse(matrix) else matrix


def _with_args(function: Any, args: Sequence[Any]) -> Callable[..., Any] | None:
    """None for what asks for an approximation: "2-point", an update strategy and the like."""
    return (lambda *given: function(*given, *args)) if callable(function) else None


def _bound(value: Any, name: str, size: int, missing: float) -> Vector:
    """As `as_bound`, but SciPy broadcasts arrays of one entry too."""
    entries = np.ravel(value)
    return as_bound(entries[0] if len(entries) == 1 else entries.tolist(), name, size, missing)


def _box(bounds: Any, n: int) -> Box:
    if bounds is None or isinstance(bounds, Bounds):
        lower, upper = (None, None) if bounds is None else (bounds.lb, bounds.ub)
    else:
        try:
            pairs = [(np.asarray(low).item(), np.asarray(high).item()) for low, high in bounds]
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds, or a sequence of (min, max) pairs") from None
        lower, upper = zip(*pairs or [(None, None)], strict=True)
    box = _bound(lower, "bounds", n, -np.inf), _bound(upper, "bounds", n, np.inf)
    check_order(*box, "")
    return box


def _blocks(constraints: Any, n: int) -> list[Block]:
    if isinstance(constraints, dict | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    given = () if constraints is None else constraints
    return [_block(each, f"constraints[{k}]", n) for k, each in enumerate(given)]


def _block(constraint: Any, name: str, n: int) -> Block:
    if isinstance(constraint, dict):
        return _dict_block(constraint, name)
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"not {type(constraint).__name__}"
        )
    if np.any(constraint.keep_feasible):
        text = f"{name}.keep_feasible is ignored: only the bounds hold at every trial point"
        warnings.warn(text, OptimizeWarning, stacklevel=2)
    limits = constraint.lb, constraint.ub
    if isinstance(constraint, NonlinearConstraint):
        jacobian, hessian = _with_args(constraint.jac, ()), _with_args(constraint.hess, ())
        sparsity = constraint.finite_diff_jac_sparsity
        return Block(name, constraint.fun, *limits, jacobian, hessian, sparsity)
    given = constraint.A
    matrix = scipy.sparse.csr_array(
        given if scipy.sparse.issparse(given) else real_array(given, f"{name}.A"), dtype=float
    )
    if matrix.shape[1] != n:
        raise ValueError(f"{name}.A has {matrix.shape[1]} columns, but x0 has {n} entries")
    return Block(name, matrix.dot, *limits, lambda x: matrix, linear=True)


def _dict_block(constraint: dict[str, Any], name: str) -> Block:
    kind, args = str(constraint.get("type")).lower(), constraint.get("args", ())
    if kind not in ("eq", "ineq"):
        raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', not {constraint.get('type')!r}")
    function = _with_args(constraint.get("fun"), args)
    if function is None:
        raise ValueError(f"{name}['fun'] must be a function")
    upper = 0.0 if kind == "eq" else np.inf
    return Block(name, function, 0.0, upper, _with_args(constraint.get("jac"), args))
