"""Exact derivatives of an expression graph, as further nodes of it."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from largepen.elements.graph import Graph


class Expression(np.lib.mixins.NDArrayOperatorsMixin):
    """A node with operators, so that rules read as calculus."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def __array_ufunc__(self, operation: np.ufunc, _: str, *operands: Any) -> "Expression":
        return self.combine(operation, *operands)

    def combine(self, operation: Callable[..., Any], *operands: Any) -> "Expression":
        graph = self.graph
        nodes = (
            a.node if isinstance(a, Expression) else graph.constant(float(a)) for a in operands
        )
        return Expression(graph, graph.apply(operation, *nodes))


def choose(condition: Any, yes: Any, no: Any) -> Any:
    return condition.combine(np.where, condition, yes, no)


def _power_rule(f: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    """``0**b`` is 0 for every positive b, so it does not change with b."""
    return b * a ** (b - 1) * da + f * np.log(choose(a == 0, 1, a)) * db


# From the result f, the arguments a, b, c and their derivatives, to the derivative of f.
# Operations that are not listed are piecewise constant.
_RULES: dict[Any, Callable[..., Any]] = {
    np.add: lambda f, a, b, da, db: da + db,
    np.subtract: lambda f, a, b, da, db: da - db,
    np.multiply: lambda f, a, b, da, db: da * b + a * db,
    np.divide: lambda f, a, b, da, db: (da - f * db) / b,
    np.power: _power_rule,
    np.fmod: lambda f, a, b, da, db: da - np.trunc(a / b) * db,
    np.arctan2: lambda f, a, b, da, db: (b * da - a * db) / (a * a + b * b),
    np.maximum: lambda f, a, b, da, db: choose(a >= b, da, db),
    np.minimum: lambda f, a, b, da, db: choose(a <= b, da, db),
    np.where: lambda f, a, b, c, da, db, dc: choose(a, db, dc),
    np.negative: lambda f, a, da: -da,
    np.abs: lambda f, a, da: np.sign(a) * da,
    np.sqrt: lambda f, a, da: da / (2 * f),
    np.exp: lambda f, a, da: f * da,
    np.log: lambda f, a, da: da / a,
    np.log10: lambda f, a, da: da / (math.log(10) * a),
    np.sin: lambda f, a, da: np.cos(a) * da,
    np.cos: lambda f, a, da: -np.sin(a) * da,
    np.tan: lambda f, a, da: (1 + f * f) * da,
    np.arcsin: lambda f, a, da: da / np.sqrt(1 - a * a),
    np.arccos: lambda f, a, da: -da / np.sqrt(1 - a * a),
    np.arctan: lambda f, a, da: da / (1 + a * a),
    np.sinh: lambda f, a, da: np.cosh(a) * da,
    np.cosh: lambda f, a, da: np.sinh(a) * da,
    np.tanh: lambda f, a, da: (1 - f * f) * da,
    np.arcsinh: lambda f, a, da: da / np.sqrt(a * a + 1),
    np.arccosh: lambda f, a, da: da / np.sqrt(a * a - 1),
    np.arctanh: lambda f, a, da: da / (1 - a * a),
}


def differentiate(graph: Graph, outputs: list[int], variable: int) -> list[int]:
    """The nodes of the derivatives of `outputs` with respect to `variable`."""
    derivatives = defaultdict(lambda: graph.zero, {variable: graph.one})
    for node in graph.needed_for(outputs):
        operation, arguments = graph.operations[node]
        inner = [derivatives[argument] for argument in arguments]
        if operation in _RULES and set(inner) != {graph.zero}:
            operands = (Expression(graph, k) for k in (node, *arguments, *inner))
            before, derivative = len(graph), _RULES[operation](*operands).node
            if operation in (np.power, np.sqrt) and arguments[0] in graph.vanishes:
                # As in (k t)**b for a datum t = 0: a constant, whose rule gives infinity times 0.
                constant = graph.constant(graph.vanishes[arguments[0]])
                derivative = graph.apply(np.where, constant, graph.zero, derivative)
            derivatives[node], written = derivative, graph.derivative_of.get(node, node)
            graph.derivative_of.update(dict.fromkeys(range(before, len(graph)), written))
    return [derivatives[node] for node in outputs]


def gradient_of(graph: Graph, value: int) -> list[int]:
    return [differentiate(graph, [value], i)[0] for i in range(graph.size)]


def hessian_of(graph: Graph, gradient: list[int]) -> dict[tuple[int, int], int]:
    """The upper triangle."""
    columns = (differentiate(graph, gradient[: j + 1], j) for j in range(graph.size))
    return {(i, j): node for j, column in enumerate(columns) for i, node in enumerate(column)}
