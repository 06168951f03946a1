"""Find the operations that turn finite numbers into NaN or infinity, and their variables."""

import math
from typing import Any

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.elements.structure import Structure
from largepen.elements.tape import Tape
from largepen.elements.types import BoundFunction
from largepen.problem.problem import Culprits

_INFIX: dict[Any, str] = {
    np.add: "+",
    np.subtract: "-",
    np.multiply: "*",
    np.divide: "/",
    np.power: "^",
}


def find_culprits(structure: Structure, x: Vector, order: int, groups: Mask) -> Culprits | None:
    """Those of the groups' values (order 0) or gradients (1). None if only a sum overflows."""
    every, first = np.zeros((2, structure.n), bool)
    used = structure.weights.magnitudes().tdot(groups.astype(float)) > 0
    operations: list[str] = []
    values = np.empty(structure.sizes[0])
    for batch, (block, _) in zip(structure.elements, structure.blocks[0], strict=True):
        arguments = batch.arguments(x)
        values[block], broken = _evaluate(batch.function, arguments, order)
        uses = np.flatnonzero(broken & used[block])
        every[batch.variables[:, uses]] = True
        if len(uses) and not operations:
            operation, involved = _operation(batch.function, arguments, uses[0], order)
            if batch.internal is not None:
                involved = np.count_nonzero(batch.internal[involved], axis=0) > 0
            first[batch.variables[involved, uses[0]]] = True
            operations.append(operation)
    sums = structure.arguments.dot(np.concatenate([x, values, [1.0]]))
    for functions in structure.functions:
        arguments = sums[None, functions.rows]
        broken = _evaluate(functions.function, arguments, order)[1]
        uses, numbers = np.flatnonzero(broken & groups[functions.rows]), np.arange(len(groups))
        every |= variables_in(structure, np.isin(numbers, functions.rows[uses]))
        if len(uses) and not operations:
            first = variables_in(structure, numbers == functions.rows[uses[0]])
            operations.append(_operation(functions.function, arguments, uses[0], order)[0])
    return Culprits(every, first, operations[0]) if operations else None


def variables_in(structure: Structure, groups: Mask) -> Mask:
    pattern, found = structure.linear_gradients, np.zeros(structure.n, bool)
    found[pattern.indices[groups[pattern.rows]]] = True
    return found


def _evaluate(function: BoundFunction, arguments: Vector, order: int) -> tuple[Vector, Mask]:
    """Each use's value, and whether its result of that order is not finite though its input is."""
    values, gradients = np.empty((1, arguments.shape[1])), np.empty(arguments.shape)
    state = function.evaluate(0, list(arguments), values)
    if order:
        function.evaluate(1, state, gradients)
    given, found = (np.abs(a).max(axis=0) for a in (arguments, gradients if order else values))
    return values[0], np.isfinite(given) & ~np.isfinite(found)


def _operation(
    function: BoundFunction, arguments: Vector, use: int, order: int
) -> tuple[str, Mask]:
    """What goes wrong in one use, in words, and which of its arguments take part."""
    involved = np.ones(len(arguments), bool)
    if not isinstance(function, Tape):
        return "", involved
    graph, outputs = function.graph, function.nodes[order]
    values = dict(enumerate(arguments[:, use]))
    values |= {node: v[use] if v.ndim else v[()] for node, v in graph.constants.items()}
    for node in graph.needed_for([*function.nodes[0], *outputs]):
        operation, operands = graph.operations[node]
        values[node] = operation(*(values[k] for k in operands))

    # Follow what is not finite back to its source, along the branches that were taken.
    node, suspects = -1, outputs
    while broken := [k for k in suspects if k in graph.operations and not np.isfinite(values[k])]:
        node = broken[0]
        operation, operands = graph.operations[node]
        taken = slice(1, 2) if values[operands[0]] else slice(2, 3)
        suspects = list(operands[taken] if operation is np.where else operands)
    if node < 0:
        return "a constant in it is not finite", involved

    written = graph.derivative_of.get(node, node)
    operation, operands = graph.operations[written]
    numbers = [float(values[k]) for k in operands]
    leaves = [k for inner in graph.needed_for([written]) for k in graph.operations[inner][1]]
    subject = "the derivative of " * (written != node) + _spelt(operation, numbers)
    if np.isnan(values[node]):
        verdict = "is undefined"
    else:
        verdict = "is infinite" if _is_pole(operation, numbers) else "overflows"
    return f"{subject} {verdict}", np.isin(np.arange(graph.size), leaves)


def _is_pole(operation: Any, numbers: list[float]) -> bool:
    return any(a == 0 or (abs(a) == 1 and operation not in _INFIX) for a in numbers)


def _spelt(operation: Any, numbers: list[float]) -> str:
    if operation in _INFIX:
        signed = (f"({a:.6g})" if math.copysign(1, a) < 0 else f"{a:.6g}" for a in numbers)
        return f" {_INFIX[operation]} ".join(signed)
    return f"{operation.__name__.replace('arc', 'a')}({', '.join(f'{a:.6g}' for a in numbers)})"
