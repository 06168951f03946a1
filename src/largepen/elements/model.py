"""Declaring a group partially separable model with index arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from largepen.arrays import Vector
from largepen.elements.problem import ElementProblem
from largepen.elements.structure import ElementBatch, GroupBatch, Structure
from largepen.elements.types import FunctionType

Numbers = NDArray[np.intp]


class ElementModel:
    """A problem built from groups, as in LANCELOT.

    Group i has the value ``g_i(sum_j w_ij e_j(x) + a_i.x - constant_i) / scale_i``, where each
    element ``e_j`` depends on a few variables and ``g_i`` is the identity unless set. The
    objective is the sum of its groups; every other group is one constraint. Elements and groups
    are declared in bulk, and known by the numbers that the ``add`` methods return.

    Parameters
    ----------
    x0 : array_like, shape (n,)
        The starting point.
    lower, upper : array_like, optional
        Bounds on the variables; scalars broadcast.
    name : str, optional
    variable_names, constraint_names : sequence of str, optional
    """

    def __init__(
        self,
        x0: ArrayLike,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        name: str = "element model",
        variable_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
    ) -> None:
        self._x0 = np.array(x0, float, ndmin=1)
        if self._x0.ndim != 1:
            raise ValueError(f"x0 must be a vector, but has shape {self._x0.shape}")
        self._description: dict[str, Any] = {
            "lower": lower,
            "upper": upper,
            "name": name,
            "variable_names": variable_names,
            "constraint_names": constraint_names,
        }
        self._element_count = self._group_count = 0
        self._elements: list[ElementBatch] = []
        self._functions: list[GroupBatch] = []
        self._groups = [np.zeros((5, 0))]  # rows: is objective, constant, scale, lower, upper
        self._linear: list[Sequence[NDArray[Any]]] = []
        self._terms: list[Sequence[NDArray[Any]]] = []

    def add_elements(
        self, kind: FunctionType, variables: ArrayLike, parameters: Sequence[ArrayLike] = ()
    ) -> Numbers:
        """Declare elements of one type, and return their numbers.

        Parameters
        ----------
        kind : ElementType
        variables : array_like of int, shape (count, k) or (count,)
            A row for each element: the indices in x of its variables.
        parameters : sequence of array_like
            For each parameter of the type, a scalar or one value for each element.
        """
        table = _numbers("variables", variables, len(self._x0))
        if table.ndim < 2:
            table = table.reshape(-1, 1)
        if table.ndim > 2 or not table.shape[1]:
            raise ValueError(f"variables must have shape (count, k), not {table.shape}")
        count, width = table.shape
        size, expected = (width, width) if kind.internal is None else kind.internal.shape
        if width != expected:
            raise ValueError(f"the type takes {expected} variables, but variables gives {width}")
        if count:
            function = kind.bind(size, [_spread("a parameter", p, count) for p in parameters])
            self._elements.append(ElementBatch(function, table.T.copy(), kind.internal))
        self._element_count += count
        return np.arange(self._element_count - count, self._element_count)

    def add_objective(
        self, count: int = 1, *, constant: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> Numbers:
        """Add `count` groups to the objective, and return their numbers.

        `constant` is subtracted inside the group function, and `scale` divides its result.
        """
        return self._add_groups(count, True, constant, scale, 0.0, 0.0)

    def add_constraints(
        self,
        count: int = 1,
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = 0.0,
        constant: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
    ) -> Numbers:
        """Add `count` constraints ``lower <= group <= upper``, and return their group numbers.

        `constant` and `scale` are as in `add_objective`. Both bounds default to zero.
        """
        return self._add_groups(count, False, constant, scale, lower, upper)

    def add_terms(self, groups: ArrayLike, elements: ArrayLike, weights: ArrayLike = 1.0) -> None:
        """Add ``weights * elements`` to `groups`. The three broadcast, and repeats add up."""
        columns = _numbers("elements", elements, self._element_count)
        self._terms.append(self._triplets(groups, columns, weights, "elements and weights"))

    def add_linear(
        self, groups: ArrayLike, variables: ArrayLike, coefficients: ArrayLike = 1.0
    ) -> None:
        """Add ``coefficients * x[variables]`` to `groups`, broadcasting like `add_terms`."""
        columns = _numbers("variables", variables, len(self._x0))
        names = "variables and coefficients"
        self._linear.append(self._triplets(groups, columns, coefficients, names))

    def set_function(
        self, groups: ArrayLike, kind: FunctionType, parameters: Sequence[ArrayLike] = ()
    ) -> None:
        """Give `groups` the `GroupType` `kind`, with a scalar or a vector for each parameter."""
        members = _numbers("groups", groups, self._group_count).ravel()
        if len(members):
            function = kind.bind(1, [_spread("a parameter", p, len(members)) for p in parameters])
            if function.hessian_entries is None or kind.internal is not None:
                raise TypeError("set_function needs a GroupType")
            self._functions.append(GroupBatch(function, members))

    def build(self) -> ElementProblem:
        """Return the problem declared so far, ready for `largepen.solve`."""
        is_objective, constant, scale, lower, upper = np.hstack(self._groups)
        order = np.argsort(is_objective, kind="stable")  # constraints first, as declared
        row_of = np.argsort(order)
        m = int(np.sum(is_objective == 0))
        if self._functions:
            uses = np.bincount(np.concatenate([batch.rows for batch in self._functions]))
            if uses.max() > 1:
                raise ValueError(f"group {uses.argmax()} was given more than one function")
        structure = Structure(
            linear=_matrix(self._linear, row_of, len(self._x0)),
            weights=_matrix(self._terms, row_of, self._element_count),
            constant=constant[order],
            scale=scale[order],
            m=m,
            elements=list(self._elements),
            functions=[GroupBatch(b.function, row_of[b.rows]) for b in self._functions],
        )
        bounds = {"c_lower": lower[order[:m]], "c_upper": upper[order[:m]]} if m else {}
        return ElementProblem(structure, self._x0, **self._description, **bounds)

    def _add_groups(self, count: int, is_objective: bool, *data: ArrayLike) -> Numbers:
        if not isinstance(count, int | np.integer) or count < 0:
            raise ValueError(f"count must be a non-negative integer, not {count!r}")
        names = ("constant", "scale", "lower", "upper")
        constant, scale, *bounds = (_spread(k, v, count) for k, v in zip(names, data, strict=True))
        if not (np.isfinite(constant).all() and np.isfinite(scale).all() and scale.all()):
            raise ValueError("constant and scale must be finite, and scale must not be zero")
        self._groups.append(np.array([np.full(count, is_objective), constant, scale, *bounds]))
        self._group_count += count
        return np.arange(self._group_count - count, self._group_count)

    def _triplets(
        self, groups: ArrayLike, columns: Numbers, values: ArrayLike, names: str
    ) -> list[NDArray[Any]]:
        parts = (_numbers("groups", groups, self._group_count), columns, np.asarray(values, float))
        if not np.isfinite(parts[2]).all():
            raise ValueError(f"{names} must be finite")
        try:
            return [part.flatten() for part in np.broadcast_arrays(*parts)]
        except ValueError:
            shapes = ", ".join(str(part.shape) for part in parts)
            raise ValueError(f"groups, {names} do not broadcast: shapes {shapes}") from None


def _numbers(name: str, given: ArrayLike, limit: int) -> Numbers:
    numbers = np.asarray(given)
    if numbers.size and numbers.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, not {numbers.dtype}")
    outside = numbers[(numbers < 0) | (numbers >= limit)]
    if outside.size:
        raise ValueError(f"{name} holds {outside[0]}, but the model has {limit} {name}")
    return numbers.astype(np.intp)


def _spread(name: str, given: ArrayLike, count: int) -> Vector:
    values = np.asarray(given, float)
    if values.shape not in ((), (1,), (count,)):
        raise ValueError(f"{name} must be a scalar or have shape ({count},), not {values.shape}")
    return np.full(count, values)


def _matrix(
    triplets: list[Sequence[NDArray[Any]]], row_of: Numbers, width: int
) -> scipy.sparse.csr_array:
    if not triplets:
        return scipy.sparse.csr_array((len(row_of), width))
    groups, columns, values = (np.concatenate(part) for part in zip(*triplets, strict=True))
    matrix = scipy.sparse.csr_array((values, (row_of[groups], columns)), (len(row_of), width))
    matrix.eliminate_zeros()
    return matrix
