"""Exact derivatives from JAX, in double precision whatever JAX's own setting."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from largepen.arrays import Vector
from largepen.elements.types import BoundFunction, ElementType, GroupType
from largepen.parametric.adjoint import Solved
from largepen.problem.conversion import as_vector
from largepen.problem.problem import Callback, Problem

try:
    import jax
    import jax.numpy as jnp
    from jax.flatten_util import ravel_pytree
except ImportError as error:
    raise ImportError("this needs JAX: install largepen's 'jax' extra") from error


def from_jax(
    objective: Callback | None,
    x0: ArrayLike,
    *,
    constraints: Callback | None = None,
    hessian: bool = True,
    **description: Any,
) -> Problem:
    """Build a problem from functions that JAX can trace.

    The gradient and the products ``J v``, ``J^T w`` and ``H v`` are exact, and each is compiled
    on first use. A solve finds any sparse structure from batches of those products.

    A function with reverse derivatives only, such as `odeint`, is differentiated twice in reverse
    mode. If that fails too, J is formed by rows and H is approximated.

    Parameters
    ----------
    objective : callable or None
        ``objective(x)``, a scalar.
    x0 : array_like
    constraints : callable, optional
        ``constraints(x)``: an array, a scalar or a list of them, flattened into one vector.
    hessian : bool, default True
        False if second derivatives cost too much to compile or apply.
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
    return _Functions(objective, constraints, hessian).problem(x0, (), description)


def jax_solution(
    objective: Callback | None,
    x0: ArrayLike,
    *,
    constraints: Callback | None = None,
    hessian: bool = True,
    options: Mapping[str, Any] | None = None,
    **description: Any,
) -> Callback:
    """Make the solution a function of parameters p, which `jax.grad` can differentiate.

    Parameters
    ----------
    objective, constraints : callable
        As for `from_jax`, but called with ``(x, p)``.
    x0, hessian, **description
        As for `from_jax`. Every solve starts from `x0`.
    options : dict, optional
        Those of `solve`.

    Returns
    -------
    callable
        Maps p, an array or a tree of them, to x. It raises RuntimeError if the solve fails. It
        has first derivatives in reverse mode, and works under `jax.jit` and `jax.vmap`.
    """
    functions, start = _Functions(objective, constraints, hessian), as_vector(x0, "x0")

    @lru_cache(maxsize=1)  # the backward pass is given only p
    def solved(tree: Any, *leaves: tuple[tuple[int, ...], bytes]) -> Solved:
        p = tree.unflatten([np.frombuffer(data).reshape(shape) for shape, data in leaves])
        return Solved(functions.problem(start, (p,), description), options)

    def solved_at(p: Any) -> Solved:
        leaves, tree = jax.tree.flatten(p)
        return solved(tree, *((leaf.shape, leaf.tobytes()) for leaf in leaves))

    @jax.custom_vjp
    def solution(p: Any) -> Any:
        like = jax.ShapeDtypeStruct(start.shape, jnp.result_type(float))
        return _on_host(lambda at: solved_at(at).result.x, like, p)

    def backward(p: Any, gradient: Any) -> tuple[Any]:
        return (_on_host(lambda at, g: functions.pull_back(solved_at(at), at, g), p, p, gradient),)

    solution.defvjp(lambda p: (solution(p), p), backward)
    return lambda p: solution(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), p))


class _Functions:
    """f and c of ``(x, *p)``, with derivatives that are compiled once for all values of p."""

    def __init__(
        self, objective: Callback | None, constraints: Callback | None, hessian: bool
    ) -> None:
        for name, function in (("objective", objective), ("constraints", constraints)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")

        def f(x: Any, p: Any) -> Any:
            return 0.0 if objective is None else _scalar(objective(x, *p), "objective(x)")

        def c(x: Any, p: Any) -> Any:
            parts = jax.tree.leaves(None if constraints is None else constraints(x, *p))
            return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])

        def lagrangian(x: Any, p: Any, y: Any) -> Any:
            return f(x, p) + y @ c(x, p)

        def adjoint_terms(x: Any, p: Any, y: Any, u: Any, v: Any) -> Any:
            return u @ slope(x, p, y) + v @ c(x, p)

        def pull(x: Any, p: Any, w: Any) -> Any:
            return jax.grad(lambda at: w @ c(at, p))(x)

        def reverse_jacobian_product(x: Any, p: Any, v: Any) -> Any:
            return jax.grad(lambda w: v @ pull(x, p, w))(jnp.zeros_like(c(x, p)))

        slope = jax.grad(lagrangian)
        # Each product in forward mode, and then in reverse mode for functions that lack that.
        self._hessian_products = (
            [
                _Product(lambda x, p, y, v: jax.jvp(lambda at: slope(at, p, y), (x,), (v,))[1]),
                _Product(jax.grad(lambda x, p, y, v: v @ slope(x, p, y))),
            ]
            if hessian
            else []
        )
        self._jacobian_products = [
            _Product(lambda x, p, v: jax.jvp(lambda at: c(at, p), (x,), (v,))[1]),
            _Product(reverse_jacobian_product),
        ]
        self._transposed_product = _Product(pull)
        self._callbacks: dict[str, Callback] = {}
        if objective is not None:
            self._callbacks |= {"objective": _Compiled(f), "gradient": _Compiled(jax.grad(f))}
        if constraints is not None:
            self._callbacks |= {"constraints": _Compiled(c), "jacobian": _Compiled(jax.jacrev(c))}
        self._c = c
        self._exact_pull_back = _Compiled(lambda *at: _flat(jax.grad(adjoint_terms, 1)(*at)))
        self._slope_by_p = _Compiled(lambda *at: _flat(jax.grad(lagrangian, 1)(*at)))

    def problem(self, x0: ArrayLike, p: tuple[Any, ...], description: dict[str, Any]) -> Problem:
        x, jt = as_vector(x0, "x0"), self._transposed_product
        with jax.enable_x64(True):
            y = np.zeros(jax.eval_shape(self._c, x, p).shape)
        callbacks: dict[str, Any] = {
            name: lambda x, each=each: each(x, p) for name, each in self._callbacks.items()
        }
        if len(y) and (j := _first_traceable(self._jacobian_products, x, p, x)):
            callbacks["jacobian"] = lambda x: j.operator(jt, len(y), x, p)
        if h := _first_traceable(self._hessian_products, x, p, y, x):
            callbacks["hessian"] = lambda x, y: h.operator(h, len(x), x, p, y)
        problem = Problem(callbacks.pop("objective", None), x0, **callbacks, **description)
        problem.batched = True
        return problem

    def pull_back(self, solved: Solved, p: Any, gradient: Vector) -> Any:
        """The gradient by p, given that by the solution."""
        x, y = solved.result.x, solved.result.y
        if self._hessian_products and self._exact_pull_back.accepts(x, (p,), y, x, y):
            flat = self._exact_pull_back(x, (p,), y, *solved.adjoint(gradient))
        else:
            flat = solved.pull_back_by_differences(
                gradient, lambda x, y: self._slope_by_p(x, (p,), y)
            )
        with jax.enable_x64(True):
            return ravel_pytree(p)[1](jnp.asarray(flat))


def _flat(tree: Any) -> Any:
    return ravel_pytree(tree)[0]


def _first_traceable(products: list["_Product"], *arguments: Any) -> "_Product | None":
    return next((each for each in products if each.one.accepts(*arguments)), None)


def _on_host(function: Callback, like: Any, *arguments: Any) -> Any:
    """Call a function of float64 NumPy arrays, now or, if they are being traced, when it is due."""
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)

    def call(*values: Any) -> Any:
        with jax.core.eval_context():
            found = function(*jax.tree.map(lambda leaf: np.array(leaf, float), values))
        return jax.tree.map(lambda leaf, kind: np.asarray(leaf, kind.dtype), found, like)

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        return jax.pure_callback(call, like, *arguments, vmap_method="sequential")
    return jax.tree.map(jnp.asarray, call(*arguments))


class _Product:
    """``function(*point, v)``, compiled for one v, and for a batch that shares its work."""

    def __init__(self, function: Callback) -> None:
        def batch(*arguments: Any) -> Any:
            return jax.vmap(lambda v: function(*arguments[:-1], v))(arguments[-1])

        self.one, self.many = _Compiled(function), _Compiled(batch)

    def operator(self, transposed: "_Product", rows: int, *point: Any) -> LinearOperator:
        with jax.enable_x64(True):
            at = jax.device_put(point)
        return LinearOperator(
            (rows, len(point[0])),
            matvec=lambda v: self.one(*at, v.ravel()),
            rmatvec=lambda w: transposed.one(*at, w.ravel()),
            matmat=lambda vs: self.many(*at, vs.T).T,
            rmatmat=lambda ws: transposed.many(*at, ws.T).T,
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
    return _Compiled(jax.vmap(value)), _Compiled(jax.vmap(gradient)), _Compiled(jax.vmap(hessian))


def _scalar(value: Any, name: str) -> Any:
    value = jnp.asarray(value, dtype=float)
    if value.size != 1:
        raise ValueError(f"{name} must return a scalar, not an array of shape {value.shape}")
    return value.reshape(())


class _Compiled:
    """A function that is compiled on first use, and runs in double precision."""

    def __init__(self, function: Callback) -> None:
        self._jitted = jax.jit(function)
        self._accepts: bool | None = None

    def __call__(self, *arguments: Any) -> np.ndarray:
        with jax.enable_x64(True):  # for this thread and this call only
            return np.asarray(self._jitted(*arguments))

    def accepts(self, *arguments: Any) -> bool:
        """Whether JAX has every rule of differentiation that the function needs."""
        if self._accepts is None:
            try:
                with jax.enable_x64(True):
                    self._accepts = bool(self._jitted.lower(*arguments))
            except (TypeError, ValueError, NotImplementedError):  # a user's own fault will recur
                self._accepts = False
        return self._accepts
