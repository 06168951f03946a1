"""The two ways to state a matrix inequality, and the checks of what they hold or return."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.problem.conversion import is_single_precision, real_array

Shape = tuple[int, ...]  # (order, order), or (count, order, order)


class Entries(NamedTuple):
    """Entry ``places[e]`` of the flattened matrix number ``terms[e]`` is ``values[e]``."""

    places: np.ndarray
    terms: np.ndarray
    values: Vector


@dataclass(frozen=True, eq=False)
class MatrixConstraint:
    """The constraint that a symmetric matrix A(x) is positive semidefinite.

    It enters the Lagrangian as ``-<Y, A(x)>``, with a positive semidefinite multiplier Y. Missing
    derivatives come from differences. A linear constraint needs no functions: see `linear`.

    Parameters
    ----------
    value : callable
        ``value(x)``, an array or a sparse matrix. An array of shape ``(count, order, order)``
        states that many inequalities, which are then worked on as one batch.
    derivatives : callable, optional
        ``derivatives(x)``: the n matrices ``dA/dx_j``, as a list with None for zero, a dict by j,
        or an array whose first index is j. Or one sparse matrix, whose column j is the flattened
        ``dA/dx_j``.
    product, adjoint : callable, optional
        In place of `derivatives`: ``product(x, v)`` is the matrix ``sum(v_j dA/dx_j)``, and
        ``adjoint(x, Y)`` the vector of ``<Y, dA/dx_j>``, for a symmetric Y.
    hessian : callable, optional
        ``hessian(x, Y)``, the Hessian of ``<Y, A(x)>``: a LinearOperator, a sparse matrix or an
        array.
    affine : bool, default False
        A promise that this Hessian is zero, which spares its differences.
    name : str, optional
        Used in messages only.
    """

    value: Callable[..., Any]
    _: KW_ONLY
    derivatives: Callable[..., Any] | None = None
    product: Callable[..., Any] | None = None
    adjoint: Callable[..., Any] | None = None
    hessian: Callable[..., Any] | None = None
    affine: bool = False
    name: str = ""

    def __post_init__(self) -> None:
        for field in fields(self)[:5]:
            function = getattr(self, field.name)
            if not callable(function) and (function is not None or field.name == "value"):
                raise TypeError(f"{field.name} must be a function, not {type(function).__name__}")
        if (self.product is None) != (self.adjoint is None):
            raise ValueError("product and adjoint must be given together")
        if self.derivatives is not None and self.product is not None:
            raise ValueError("give derivatives, or product and adjoint, not both")
        if self.affine and self.hessian is not None:
            raise ValueError("an affine constraint has no hessian")

    @staticmethod
    def linear(constant: Any, coefficients: Any, name: str = "") -> "LinearMatrix":
        """Return the constraint that ``constant + sum(x_j coefficients[j])`` is semidefinite.

        Parameters
        ----------
        constant : array_like or sparse matrix
            A symmetric matrix, or a stack of them.
        coefficients
            In any form that `derivatives` may return.
        name : str, optional
        """
        return _linear(constant, coefficients, name, name or "the matrix constraint")


@dataclass(frozen=True, eq=False)
class LinearMatrix:
    """``A_0 + sum(x_j A_(j+1))``, by the entries of both triangles. `n` is None if not known."""

    shape: Shape
    entries: Entries
    n: int | None
    name: str


@dataclass(eq=False)
class CallbackMatrix:
    """A `MatrixConstraint` whose shape is known. Its methods check what the functions return."""

    given: MatrixConstraint
    name: str
    shape: Shape = ()
    largest: float = 0.0  # of any value so far, since the terms of one value may cancel

    def value(self, x: Vector) -> Vector:
        value = self.given.value(x)
        self.shape = self.shape or _shape_of(value, f"the value of {self.name}")
        flat = self._symmetric(value, "value", self.largest)
        self.largest = max(self.largest, np.abs(flat).max(initial=0.0, where=np.isfinite(flat)))
        return flat.astype(np.float32) if is_single_precision(value) else flat

    def derivatives(self, x: Vector) -> scipy.sparse.csr_array:
        assert self.given.derivatives is not None
        label = f"the derivatives of {self.name}"
        entries, n = _entries_of(self.given.derivatives(x), self.shape, label)
        _check_count(entries.terms, n, len(x), label)
        size = math.prod(self.shape), len(x)
        return scipy.sparse.csr_array((entries.values, entries[:2]), shape=size)

    def product(self, x: Vector, v: Vector) -> Vector:
        assert self.given.product is not None
        return self._symmetric(self.given.product(x, v), "product", self.largest * np.abs(v).max())

    def with_matrix(self, function: Callable[..., Any]) -> Callable[[Vector, Vector], Any]:
        """A function of x and a symmetric Y, as one of x and any flattened Y."""
        return lambda x, y: function(x, _symmetrised(y.reshape(self.shape)))

    def _symmetric(self, value: Any, function: str, size: float) -> Vector:
        label = f"the {function} of {self.name}"
        array = real_array(value, label)
        _check_shape(array.shape, self.shape, label)
        if (even := _symmetrised(array)) is array:
            return array.reshape(-1)
        gaps = np.abs(array - even)
        if gaps.max() > _allowance(value) * max(size, np.abs(array).max()):
            place = int(gaps.argmax())
            mirrored = array.flat[_mirrored(place, self.shape)]
            raise _asymmetry(label, self.shape, place, array.flat[place], mirrored)
        return even.reshape(-1)


def checked(constraints: Any, x: Vector) -> tuple[LinearMatrix | CallbackMatrix, ...]:
    """The argument `matrix_constraints` of a problem, each one named and evaluated at x."""
    if isinstance(constraints, MatrixConstraint | LinearMatrix):
        constraints = [constraints]
    if not isinstance(constraints, list | tuple):
        raise TypeError(f"matrix_constraints must be a list, not {type(constraints).__name__}")
    return tuple(_checked(c, f"matrix_constraints[{k}]", x) for k, c in enumerate(constraints))


def _checked(constraint: Any, name: str, x: Vector) -> LinearMatrix | CallbackMatrix:
    if isinstance(constraint, CallbackMatrix):  # taken from another problem
        constraint = constraint.given
    if isinstance(constraint, MatrixConstraint):
        callbacks = CallbackMatrix(constraint, constraint.name or name)
        with np.errstate(all="ignore"):
            callbacks.value(x.copy())
        return callbacks
    listed = isinstance(constraint, list | tuple) or np.ndim(constraint) > 2
    if listed and len(constraint):
        first = next((matrix for matrix in constraint if matrix is not None), None)
        constant = constraint[0]
        if constant is None:
            constant = np.zeros(_shape_of(first, f"the first matrix of {name}"))
        constraint = _linear(constant, constraint[1:], name, name)
    if not isinstance(constraint, LinearMatrix):
        raise TypeError(
            f"{name} must be a MatrixConstraint or a list [A0, A1, ..., An] of matrices, "
            f"not {'an empty ' * listed}{type(constraint).__name__}"
        )
    name = constraint.name or name
    _check_count(constraint.entries.terms - 1, constraint.n, len(x), f"the coefficients of {name}")
    return replace(constraint, name=name)


def _linear(constant: Any, coefficients: Any, name: str, label: str) -> LinearMatrix:
    shape = _shape_of(constant, f"the constant of {label}")
    first, _ = _entries_of([constant], shape, f"the constant of {label}", numbered=False)
    rest, n = _entries_of(coefficients, shape, f"the coefficients of {label}")
    entries = _joined([first, rest._replace(terms=rest.terms + 1)])
    if not np.isfinite(entries.values).all():
        raise ValueError(f"{label} has an entry that is NaN or infinite")
    return LinearMatrix(shape, entries, n, name)


def _entries_of(
    matrices: Any, shape: Shape, label: str, numbered: bool = True
) -> tuple[Entries, int | None]:
    """The entries of symmetric matrices, and how many matrices there are if that is stated."""

    def label_of(j: int) -> str:
        return f"matrix {j} of {label}" if numbered else label

    size, n = math.prod(shape), None
    if scipy.sparse.issparse(matrices):
        n, columns = matrices.shape[-1], scipy.sparse.coo_array(matrices)
        _check_shape(matrices.shape, (size, n), f"the sparse matrix of {label}")
        entries = Entries(columns.row, columns.col, real_array(columns.data, label))
    elif isinstance(matrices, Mapping | list | tuple):
        n = None if isinstance(matrices, Mapping) else len(matrices)
        items = matrices.items() if isinstance(matrices, Mapping) else enumerate(matrices)
        entries = _joined([_listed(j, a, shape, label_of(j)) for j, a in items if a is not None])
    else:
        array = real_array(matrices, label)
        n = len(array) if array.ndim else 1
        _check_shape(array.shape, (n, *shape), f"the array of {label}")
        terms, places = np.nonzero(array.reshape(n, size))
        entries = Entries(places, terms, array.reshape(n, size)[terms, places])
    # Mirror every entry with a weight of one half, and compare the two halves at each place.
    places, terms = (np.asarray(indices, np.int64) for indices in entries[:2])
    mirrors = terms * size + _mirrored(places, shape)
    keys, at = np.unique(np.concatenate([terms * size + places, mirrors]), return_inverse=True)
    own, mirrored = (np.bincount(half, entries.values, len(keys)) for half in np.split(at, 2))
    terms, places = np.divmod(keys, size)
    gaps = np.abs(own - mirrored)
    if len(gaps) and gaps.max() > _allowance(matrices) * np.abs(own).max():
        e = gaps.argmax()
        raise _asymmetry(label_of(terms[e]), shape, places[e], own[e], mirrored[e])
    return Entries(places, terms, (own + mirrored) / 2), n


def _listed(j: int, matrix: Any, shape: Shape, label: str) -> Entries:
    if not isinstance(j, int | np.integer) or j < 0:
        raise ValueError(f"{label} needs a variable's index as its key")
    if scipy.sparse.issparse(matrix):
        _check_shape(matrix.shape, shape, label)
        coo = matrix.tocoo()
        places, values = np.ravel_multi_index(coo.coords, shape), real_array(coo.data, label)
    else:
        array = real_array(matrix, label)
        _check_shape(array.shape, shape, label)
        places = np.flatnonzero(array)
        values = array.flat[places]
    return Entries(places, np.full(len(places), j), values)


def _joined(parts: list[Entries]) -> Entries:
    nothing = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    return Entries(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def _shape_of(value: Any, label: str) -> Shape:
    shape = (value if scipy.sparse.issparse(value) else real_array(value, label)).shape
    if len(shape) not in (2, 3) or shape[-1] != shape[-2] or 0 in shape:
        raise ValueError(
            f"{label} has shape {shape}, but must be a square matrix or a stack of them"
        )
    return tuple(shape)


def _check_shape(found: Shape, shape: Shape, label: str) -> None:
    if tuple(found) != shape:
        raise ValueError(f"{label} has shape {found}, but must have shape {shape}")


def _check_count(variables: np.ndarray, count: int | None, n: int, label: str) -> None:
    if count is not None and count != n:
        raise ValueError(f"{label} are {count} matrices, but there are {n} variables")
    if variables.max(initial=0) >= n:
        raise ValueError(f"{label} name variable {variables.max()}, but there are only {n}")


def _allowance(value: Any) -> float:
    """The asymmetry, beside the largest entry, that rounding may explain: half of the digits."""
    return math.sqrt(np.finfo(np.float32 if is_single_precision(value) else float).eps)


def _symmetrised(a: Vector) -> Vector:
    mirror = a.swapaxes(-1, -2)
    return a if np.array_equal(a, mirror) else (a + mirror) / 2


def _mirrored(places: Any, shape: Shape) -> Any:
    order = shape[-1]
    return places + (places % order - places // order % order) * (order - 1)


def _asymmetry(label: str, shape: Shape, place: int, own: float, mirrored: float) -> ValueError:
    index = [int(i) for i in np.unravel_index(place, shape)]
    return ValueError(
        f"{label} is not symmetric: entry {index} is {own:.12g}, "
        f"but entry {index[:-2] + index[:-3:-1]} is {mirrored:.12g}"
    )
