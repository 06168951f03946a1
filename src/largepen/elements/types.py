"""Element and group types: small functions, each evaluated for all its uses at once."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from largepen.arrays import Vector

VALUE, GRADIENT, HESSIAN = range(3)
_ORDER_NAMES = ("value", "gradient", "hessian")


class BoundFunction(Protocol):
    """A function of a few variables, with its parameters fixed for each of its uses."""

    #: Upper-triangle entries that may be nonzero; None without second derivatives.
    hessian_entries: list[tuple[int, int]] | None
    constant_hessian: bool

    def evaluate(self, order: int, state: list[Any], out: Vector) -> list[Any]:
        """Write the derivatives of one order to `out`, an entry a row and a use a column.

        `state` holds the variables for order 0, and afterwards what the previous order
        returned. It is left unchanged.
        """


class FunctionType(Protocol):
    """What a model needs of an element or group type."""

    internal: Vector | None

    def bind(self, size: int, parameters: Sequence[Vector]) -> BoundFunction:
        """Fix the number of (internal) variables and the parameters."""


def upper_triangle(size: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(size), 2))


class ElementType:
    """A nonlinear function of a few variables, shared by many elements.

    Each callable is called as ``f(u1, ..., uk, p1, ..., pr)``: the variables and then the
    parameters, all arrays with one entry for each element. Scalars in a result broadcast, and
    with one variable the derivatives need no enclosing sequence.

    Parameters
    ----------
    value : callable
        Returns the elements' values.
    gradient : callable
        Returns the k first derivatives.
    hessian : callable, optional
        Returns k rows of k second derivatives, of which the upper triangle is read. Without it,
        each element keeps its own SR1 or BFGS matrix.
    internal : array_like, shape (k, elemental variables), optional
        The callables then take the internal variables ``u = internal @ x[variables]``.

    Examples
    --------
    >>> product = ElementType(lambda a, b: a * b, lambda a, b: (b, a),
    ...                       lambda a, b: ((0, 1), (1, 0)))
    """

    def __init__(
        self,
        value: Callable[..., Any],
        gradient: Callable[..., Any],
        hessian: Callable[..., Any] | None = None,
        *,
        internal: ArrayLike | None = None,
    ) -> None:
        self.value, self.gradient, self.hessian = value, gradient, hessian
        for name in _ORDER_NAMES:
            function = getattr(self, name)
            if not callable(function) and not (name == "hessian" and function is None):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        self.internal = None if internal is None else np.array(internal, float, ndmin=2)
        if self.internal is not None and (self.internal.ndim > 2 or not self.internal.size):
            raise ValueError(f"internal must be a matrix, but has shape {self.internal.shape}")

    def bind(self, size: int, parameters: Sequence[Vector]) -> BoundFunction:
        """Fix the number of variables and the parameters; the model calls this."""
        return _BoundCallables((self.value, self.gradient, self.hessian), size, parameters)


class GroupType(ElementType):
    """A function of one variable, applied to a group's sum of elements and linear terms.

    Parameters
    ----------
    value, derivative, second_derivative : callable
        Called as ``f(t, p1, ..., pr)`` with arrays that hold one entry for each group.

    Examples
    --------
    >>> square = GroupType(lambda t: t * t, lambda t: 2 * t, lambda t: 2.0)
    """

    def __init__(
        self,
        value: Callable[..., Any],
        derivative: Callable[..., Any],
        second_derivative: Callable[..., Any],
    ) -> None:
        if not callable(second_derivative):
            raise TypeError("a group type needs a callable second_derivative")
        super().__init__(value, derivative, second_derivative)


class _BoundCallables:
    constant_hessian = False

    def __init__(self, callables: Sequence[Any], size: int, parameters: Sequence[Vector]) -> None:
        self._callables, self._size, self._parameters = callables, size, parameters
        self.hessian_entries = None if callables[HESSIAN] is None else upper_triangle(size)

    def evaluate(self, order: int, state: list[Any], out: Vector) -> list[Any]:
        # Copies, because a callable may work in place and the next order needs the same input.
        result = self._callables[order](*(array.copy() for array in (*state, *self._parameters)))
        try:
            for row, entry in zip(out, self._entries(order, result), strict=True):
                row[:] = entry
        except (ValueError, TypeError, IndexError) as error:
            shape = (*(self._size,) * order, out.shape[1])
            raise ValueError(
                f"the {_ORDER_NAMES[order]} of an element or group type must have shape {shape}, "
                f"with scalars allowed in place of the last axis: {error}"
            ) from error
        return state

    def _entries(self, order: int, result: Any) -> Sequence[Any]:
        if result is None:
            raise TypeError("it returned None")
        bare = self._size == 1 and not isinstance(result, tuple | list) and np.ndim(result) < 2
        if order == VALUE or bare:
            return [result]
        if getattr(result, "ndim", order + 1) <= order and self._size > 1:
            raise ValueError(f"it has shape {result.shape}")
        if order == GRADIENT or (self._size == 1 and not isinstance(result[0], tuple | list)):
            return result
        return [result[i][j] for i, j in upper_triangle(self._size)]
