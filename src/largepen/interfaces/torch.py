"""Exact derivatives from PyTorch's autograd, in double precision."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largepen.arrays import Vector
from largepen.linalg.space import Space
from largepen.parametric.adjoint import Solved
from largepen.problem.box import NEARBY, displaced
from largepen.problem.conversion import as_bound, as_vector, real_array
from largepen.problem.differences import directional
from largepen.problem.problem import Callback, Problem

try:
    import torch
except ImportError as error:
    raise ImportError("this needs PyTorch: install largepen's 'torch' extra") from error

AGREEMENT = 1e-3  # of autograd's second derivatives with differences, if they are to be used


def from_torch(
    objective: Callback | None,
    x0: Any,
    *,
    constraints: Callback | None = None,
    hessian: bool = True,
    **description: Any,
) -> "TorchProblem":
    """Build a problem from functions that autograd can differentiate.

    The gradient and the products ``J v``, ``J^T w`` and ``H v`` are exact, and share one forward
    pass. If some operation has no second derivative, J is formed by rows and H is approximated.

    Parameters
    ----------
    objective : callable or None
        ``objective(x)``, a scalar.
    x0 : tensor, array_like or torch.nn.Module
        The functions get a float64 tensor of this shape. Or they get this module, in float64,
        and the variables are its parameters that require a gradient.
    constraints : callable, optional
        ``constraints(x)``: a tensor or a list of them, flattened into one vector.
    hessian : bool, default True
        False if second derivatives cost too much.
    **description
        `lower`, `upper`, `c_lower`, `c_upper`, patterns and names, as for `Problem`.

    Returns
    -------
    Problem
        Its ``unpack(result.x)`` returns a tensor like `x0`, or else copies the values into the
        module and returns that. Until then the module is unchanged.
    """
    return TorchProblem(objective, x0, constraints, hessian, description)


def torch_solution(
    objective: Callback | None,
    x0: Any,
    *,
    constraints: Callback | None = None,
    hessian: bool = True,
    options: Mapping[str, Any] | None = None,
    **description: Any,
) -> Callback:
    """Make the solution a function of tensors, through which `backward` passes.

    Parameters
    ----------
    objective, constraints : callable
        As for `from_torch`, but called with ``(x, *parameters)``, all in float64.
    x0, hessian, **description
        As for `from_torch`, but not a module. Every solve starts from `x0`.
    options : dict, optional
        Those of `solve`.

    Returns
    -------
    callable
        Maps the parameters to a tensor of the shape of `x0`, and the type of the first parameter.
        It raises RuntimeError if the solve fails, and has first derivatives only.
    """
    if isinstance(x0, torch.nn.Module):
        raise TypeError("x0 must be a tensor or an array: a module cannot be a function's value")

    class Solve(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, *parameters: Any) -> Any:
            own = [each.detach().clone().requires_grad_() for each in parameters]
            problem = TorchProblem(objective, x0, constraints, hessian, description, own)
            context.problem, context.solved = problem, Solved(problem, options)
            return problem.unpack(context.solved.result.x)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context: Any, gradient: Any) -> tuple[Any, ...]:
            return context.problem._pull_back(context.solved, _array(gradient).ravel())

    def solution(first: Any, *others: Any) -> Any:
        x = Solve.apply(*(torch.as_tensor(each, dtype=torch.float64) for each in (first, *others)))
        return x.to(first) if torch.is_tensor(first) and first.is_floating_point() else x

    return solution


class TorchProblem(Problem):
    """See `from_torch`. The functions are also given the `parameters`."""

    def __init__(
        self,
        objective: Callback | None,
        x0: Any,
        constraints: Callback | None,
        hessian: bool,
        description: dict[str, Any],
        parameters: Sequence[Any] = (),
    ) -> None:
        for name, function in (("objective", objective), ("constraints", constraints)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
        self._functions, self._parameters = (objective, constraints), parameters
        self._module = _Caller(x0) if isinstance(x0, torch.nn.Module) else None
        if self._module is None:
            self._likes = {"x": x0 if torch.is_tensor(x0) else torch.tensor(real_array(x0, "x0"))}
        else:
            self._likes = {k: v for k, v in self._module.named_parameters() if v.requires_grad}
            if not self._likes:
                raise ValueError("the module has no parameter that requires a gradient")
        self._device = next(iter(self._likes.values())).device
        self._latest: _Graph | None = None
        start = np.concatenate([_array(like).ravel() for like in self._likes.values()])
        description = {name: _plain(name, value) for name, value in description.items()}
        lower = as_bound(description.get("lower"), "lower", len(start), -np.inf)
        upper = as_bound(description.get("upper"), "upper", len(start), np.inf)
        self._twice = hessian and self._has_second_derivatives(start, lower, upper)

        at, callbacks = self._at, dict[str, Any]()
        if objective is not None:
            callbacks["objective"] = lambda x: _array(at(x).f)
            callbacks["gradient"] = lambda x: _array(_pulled(at(x).f, [at(x).x]))
        if constraints is not None:
            callbacks["constraints"] = lambda x: _array(at(x).c)
            if self._twice:
                callbacks["jacobian_product"] = lambda x, v: at(x).jacobian_product(v)
                callbacks["jacobian_transpose_product"] = lambda x, w: at(x).transposed_product(w)
            else:
                callbacks["jacobian"] = lambda x: at(x).jacobian()
        if self._twice:
            callbacks["hessian_product"] = lambda x, y, v: at(x).hessian_product(y, v)
        elif hessian:
            self.notes = ("autograd's second derivatives are missing or wrong, and are not used",)
        super().__init__(callbacks.pop("objective", None), start, **callbacks, **description)

    def refresh(self) -> None:
        """Forget the latest graph, as the functions' data may have changed."""
        self._latest = None

    def unpack(self, x: ArrayLike) -> Any:
        """Return x as a float64 tensor like `x0`, or the module with x copied into it."""
        parts = self._shaped(torch.as_tensor(as_vector(x, "x", self.n), device=self._device))
        if self._module is None:
            return parts["x"]
        with torch.no_grad():
            for name, parameter in self._likes.items():
                parameter.copy_(parts[name])
        return self._module.model

    def _shaped(self, x: Any) -> dict[str, Any]:
        parts = x.split([like.numel() for like in self._likes.values()])
        return {k: v.view(self._likes[k].shape) for k, v in zip(self._likes, parts, strict=True)}

    def _at(self, point: Vector) -> "_Graph":
        if self._latest is None or not np.array_equal(self._latest.point, point):
            self._latest = None  # free its memory first
            self._latest = _Graph(self._values, point, self._device)
        return self._latest

    def _values(self, x: Any) -> tuple[Any, Any]:
        def both(argument: Any) -> list[Any]:
            return [None if f is None else f(argument, *self._parameters) for f in self._functions]

        if (module := self._module) is None:
            f, c = both(self._shaped(x.clone())["x"])
        else:
            fixed = {
                name: (each.double() if each.is_floating_point() else each).detach().clone()
                for name, each in (*module.named_parameters(), *module.named_buffers())
                if name not in self._likes
            }
            f, c = torch.func.functional_call(module, fixed | self._shaped(x), (both,))
        objective, constraints = self._functions
        f = x.new_zeros(1) if objective is None else _joined(f, "objective(x)")
        if len(f) != 1:
            raise ValueError(f"objective(x) must return a scalar, not {len(f)} numbers")
        return f[0], x.new_zeros(0) if constraints is None else _joined(c, "constraints(x)")

    def _has_second_derivatives(self, start: Vector, lower: Vector, upper: Vector) -> bool:
        """Compare products with differences, since autograd may take a missing rule for zero."""
        space = Space()
        v = space.random(len(start), seed=0) * (lower < upper)
        x = displaced(np.clip(start, lower, upper), lower, upper, NEARBY**2 * v)
        graph = self._at(x)
        y = space.random(len(graph.c), seed=1)
        try:
            found = np.append(graph.hessian_product(y, v), y @ graph.jacobian_product(v))
        except RuntimeError:
            return False
        rounding = float(torch.finfo(graph.f.dtype).eps)
        slope = _array(graph.slope(y, [graph.x]))

        def slope_at(point: Vector) -> Vector:
            return _array((graph := self._at(point)).slope(y, [graph.x]))

        along = directional(slope_at, x, (lower, upper), lambda: rounding, space)(v)
        expected = np.append(along, graph.transposed_product(y) @ v)
        noise = AGREEMENT * space.max_norm(slope) / max(1.0, space.max_norm(x))
        return space.max_norm(found - expected) <= AGREEMENT * (space.max_norm(expected) + noise)

    def _pull_back(self, solved: Solved, gradient: Vector) -> tuple[Any, ...]:
        """The gradient by each parameter, given that by the solution."""
        inputs = self._parameters
        if self._twice:
            u, v = solved.adjoint(gradient)
            graph = self._at(solved.result.x)
            flat = _pulled(graph.slope(solved.result.y, [graph.x], True), inputs, u)
            flat = flat + _pulled(graph.c, inputs, v)
        else:
            flat = solved.pull_back_by_differences(
                gradient, lambda x, y: _array(self._at(x).slope(y, inputs))
            )
        parts = torch.as_tensor(flat).split([each.numel() for each in inputs])
        return tuple(part.view(p.shape).to(p) for part, p in zip(parts, inputs, strict=True))


class _Graph:
    """f and c at one point, with what autograd needs for any number of products there."""

    def __init__(self, values: Callback, point: Vector, device: Any) -> None:
        self.point, self.x = point, torch.tensor(point, device=device, requires_grad=True)
        with torch.enable_grad():
            self.f, self.c = values(self.x)
        self._slope: tuple[Vector, Any] | None = None

    @torch.enable_grad()
    def slope(self, y: Vector, inputs: Sequence[Any], differentiable: bool = False) -> Any:
        """The gradient of the Lagrangian."""
        lagrangian = self.f + self.c.new_tensor(y) @ self.c
        return _pulled(lagrangian, inputs, differentiable=differentiable)

    def hessian_product(self, y: Vector, v: Vector) -> Vector:
        if self._slope is None or not np.array_equal(self._slope[0], y):
            self._slope = y, self.slope(y, [self.x], differentiable=True)
        return _array(_pulled(self._slope[1], [self.x], v))

    def transposed_product(self, w: Vector) -> Vector:
        return _array(_pulled(self.c, [self.x], w))

    def jacobian_product(self, v: Vector) -> Vector:
        w, transposed = self._linear_map
        return _array(_pulled(transposed, [w], v))

    def jacobian(self) -> np.ndarray:
        return np.array([self.transposed_product(row) for row in np.eye(len(self.c))])

    @cached_property
    def _linear_map(self) -> tuple[Any, Any]:
        """w and ``J^T w``, whose derivative by w applies J."""
        w = torch.zeros_like(self.c, requires_grad=True)
        return w, _pulled(self.c, [self.x], w, differentiable=True)


class _Caller(torch.nn.Module):
    """Lets `functional_call` run any function of a module."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callback) -> Any:
        return function(self.model)


@torch.enable_grad()
def _pulled(
    output: Any, inputs: Sequence[Any], weights: Any = 1.0, differentiable: bool = False
) -> Any:
    """The gradient of ``weights.output`` by the inputs, joined. The graph is kept."""
    if not output.requires_grad:
        return inputs[0].new_zeros(sum(each.numel() for each in inputs))
    weights = torch.as_tensor(weights, dtype=output.dtype, device=output.device)
    parts = torch.autograd.grad(
        output, inputs, weights, retain_graph=True, create_graph=differentiable, allow_unused=True
    )
    pairs = zip(parts, inputs, strict=True)
    return torch.cat([(torch.zeros_like(x) if g is None else g).reshape(-1) for g, x in pairs])


def _joined(value: Any, name: str) -> Any:
    parts = list(value) if isinstance(value, list | tuple) else [value]
    for part in parts:
        if not torch.is_tensor(part):
            raise TypeError(f"{name} must return tensors, not {type(part).__name__}")
    if not any(part.requires_grad for part in parts):
        raise ValueError(f"autograd finds that {name} does not depend on x: use torch's operations")
    return torch.cat([part.reshape(-1) for part in parts])


def _plain(name: str, value: Any) -> Any:
    """A bound as a flat array, if it is a tensor or has the shape of one."""
    value = _array(value) if torch.is_tensor(value) else value
    return np.ravel(value) if name.endswith(("lower", "upper")) and np.ndim(value) > 1 else value


def _array(tensor: Any) -> np.ndarray:
    """Single precision stays, for `Problem` to notice."""
    return (tensor if tensor.dtype == torch.float32 else tensor.double()).numpy(force=True)
