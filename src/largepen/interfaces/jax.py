"""Exact derivatives from JAX, in double precision whatever JAX's own setting."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from largepen.arrays import Vector
from largepen.elements.types import BoundFunction, ElementType, GroupType
from largepen.problem.problem import Callback, Problem

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("this needs JAX: install largepen's 'jax' extra") from error


def from_jax(
    objective: Callback | None,
    x0: ArrayLike,
    *,
    constraints: Callback | None = None,
    **description: Any,
) -> Problem:
    """Build a problem from functions that JAX can trace.

    The gradient and the products ``J v``, ``J^T w`` and ``H v`` are exact, and each is compiled
    on first use. A solve finds any sparse structure from batches of those products.

    Parameters
    ----------
    objective : callable or None
        ``objective(x)``, a scalar.
    x0 : array_like
    constraints : callable, optional
        ``constraints(x)``: an array, a scalar or a list of them, flattened into one vector.
    **description
        `lower`, `upper`, `c_lower`, `c_upper`, patterns and names, as for `Problem`.

    Returns
    -------
    Problem

    Notes
    -----
    Keep the data that the functions close over in NumPy arrays. By default JAX rounds its own
    arrays to single precision as it makes them.
    """
    for name, function in (("objective", objective), ("constraints", constraints)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")

    def f(x: Any) -> Any:
        return 0.0 if objective is None else _scalar(objective(x), "objective(x)")

    def c(x: Any) -> Any:
        parts = jax.tree.leaves(None if constraints is None else constraints(x))
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])

    def hessian_product(x: Any, y: Any, v: Any) -> Any:
        return jax.jvp(jax.grad(lambda at: f(at) + y @ c(at)), (x,), (v,))[1]

    def jacobian_product(x: Any, v: Any) -> Any:
        return jax.jvp(c, (x,), (v,))[1]

    def transposed_product(x: Any, w: Any) -> Any:
        return jax.vjp(c, x)[1](w)[0]

    h, j, jt = (_Product(each) for each in (hessian_product, jacobian_product, transposed_product))
    functions: dict[str, Any] = {"hessian": lambda x, y: h.operator(h, len(x), x, y)}
    if objective is not None:
        functions |= {"objective": _compiled(f), "gradient": _compiled(jax.grad(f))}
    if constraints is not None:
        functions["constraints"] = _compiled(c)
        functions["jacobian"] = lambda x: j.operator(jt, problem.m, x)
    problem: Problem = Problem(functions.pop("objective", None), x0, **functions, **description)
    problem.batched = True
    return problem


class _Product:
    """``function(*point, v)``, compiled for one v, and for a batch that shares its work."""

    def __init__(self, function: Callback) -> None:
        def batch(*arguments: Any) -> Any:
            return jax.vmap(lambda v: function(*arguments[:-1], v))(arguments[-1])

        self._one, self._many = _compiled(function), _compiled(batch)

    def operator(self, transposed: "_Product", rows: int, *point: Vector) -> LinearOperator:
        with jax.enable_x64(True):
            at = jax.device_put(point)
        return LinearOperator(
            (rows, len(point[0])),
            matvec=lambda v: self._one(*at, v.ravel()),
            rmatvec=lambda w: transposed._one(*at, w.ravel()),
            matmat=lambda vs: self._many(*at, vs.T).T,
            rmatmat=lambda ws: transposed._many(*at, ws.T).T,
            dtype=float,
        )


def element_from_jax(function: Callback, *, internal: ArrayLike | None = None) -> ElementType:
    """Build an element type whose derivatives come from JAX.

    Parameters
    ----------
    function : callable
        ``function(u1, ..., uk, p1, ..., pr)``, the value of one element, from scalars.
    internal : array_like, optional
        As for `ElementType`.
    """
    return _JaxElementType(function, internal)


def group_from_jax(function: Callback) -> GroupType:
    """Build a group type from ``function(t, p1, ..., pr)``, a function of scalars."""
    return GroupType(*_derivatives(function, 1))


class _JaxElementType(ElementType):
    """Which arguments are variables is known only once the type is used."""

    def __init__(self, function: Callback, internal: ArrayLike | None) -> None:
        super().__init__(function, function, internal=internal)
        self._by_size: dict[int, ElementType] = {}

    def bind(self, size: int, parameters: Sequence[Vector]) -> BoundFunction:
        if size not in self._by_size:
            self._by_size[size] = ElementType(*_derivatives(self.value, size))
        return self._by_size[size].bind(size, parameters)


def _derivatives(function: Callback, size: int) -> tuple[Callback, Callback, Callback]:
    """Value, gradient and Hessian in the first `size` arguments, over arrays of arguments."""

    def value(*arguments: Any) -> Any:
        return _scalar(function(*arguments), "an element or group function")

    variables = tuple(range(size))
    gradient = jax.grad(value, variables)
    hessian = jax.jacfwd(gradient, variables)
    return _compiled(jax.vmap(value)), _compiled(jax.vmap(gradient)), _compiled(jax.vmap(hessian))


def _scalar(value: Any, name: str) -> Any:
    value = jnp.asarray(value, dtype=float)
    if value.size != 1:
        raise ValueError(f"{name} must return a scalar, not an array of shape {value.shape}")
    return value.reshape(())


def _compiled(function: Callback) -> Callable[..., np.ndarray]:
    jitted = jax.jit(function)

    def call(*arguments: Vector) -> np.ndarray:
        with jax.enable_x64(True):  # for this thread and this call only
            return np.asarray(jitted(*arguments))

    return call
