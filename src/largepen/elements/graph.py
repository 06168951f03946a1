"""Expressions as a graph of NumPy operations, in which equal subexpressions are one node.

Whatever does not depend on a variable is computed as the graph is built. A node is a number,
and always larger than the numbers of its arguments.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from largepen.arrays import Mask

Operation = Callable[..., Any]

MAX_EXPANDED_POWER = 32  # a smaller whole exponent becomes multiplications

# How many leading operands make the result zero if one of them is.
_ZERO_FACTORS: dict[Any, int] = {np.multiply: 2, np.divide: 1, np.negative: 1, np.sqrt: 1}


class GraphTooLarge(ValueError):
    """A graph has outgrown the limit that it was given."""


class Graph:
    """Nodes 0 to ``size - 1`` are the variables.

    Attributes
    ----------
    derivative_of : dict
        For an operation that differentiation added, the written one whose rule it belongs to.
    vanishes : dict
        For a node that some uses' parameters make zero wherever it is defined, those uses.
    """

    def __init__(self, size: int, max_operations: float = math.inf) -> None:
        self.size = self._count = size
        self._max_operations = max_operations
        self.operations: dict[int, tuple[Operation, tuple[int, ...]]] = {}
        self.constants: dict[int, Any] = {}
        self.derivative_of: dict[int, int] = {}
        self.vanishes: dict[int, Mask] = {}
        self._known: dict[Any, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def __len__(self) -> int:
        return self._count

    def new_node(self) -> int:
        if self._count > self._max_operations:
            raise GraphTooLarge(f"a type needs more than {self._max_operations:,} operations")
        self._count += 1
        return self._count - 1

    def constant(self, given: Any) -> int:
        """A scalar, or an array with a value for each use of the type."""
        value = np.asarray(given)
        if value.ndim and (value == value[0]).all():
            value = np.asarray(value[0])
        key = id(value) if value.ndim else (value.dtype.kind, value.item())
        if key not in self._known:
            self._known[key] = self.new_node()
            self.constants[self._known[key]] = value
            if value.ndim and not value.all():
                self.vanishes[self._known[key]] = value == 0
        return self._known[key]

    def scalar(self, node: int) -> Any:
        """The value of a node that is the same constant for all uses, or else None."""
        value = self.constants.get(node)
        return None if value is None or value.ndim else value.item()

    def apply(self, operation: Operation, *arguments: int) -> int:
        if operation in (np.add, np.multiply):
            arguments = tuple(sorted(arguments))
        key = (operation, arguments)
        if key not in self._known:
            if all(node in self.constants for node in arguments):
                node = self.constant(operation(*(self.constants[node] for node in arguments)))
            elif (simpler := self._simplify(operation, *arguments)) is not None:
                node = simpler
            else:
                node = self.new_node()
                self.operations[node] = key
                factors = arguments[: _ZERO_FACTORS.get(operation, 0)]
                if zeros := [self.vanishes[a] for a in factors if a in self.vanishes]:
                    self.vanishes[node] = np.logical_or.reduce(zeros)
            self._known[key] = node
        return self._known[key]

    def _simplify(self, operation: Operation, a: int, b: int = -1, c: int = -1) -> int | None:
        if operation in (np.add, np.multiply):
            neutral = self.zero if operation is np.add else self.one
            if neutral in (a, b):
                return a + b - neutral
        if operation is np.multiply and self.zero in (a, b):
            return self.zero
        if operation is np.divide and (a == self.zero or b == self.one):
            return a
        if operation is np.subtract and b == self.zero:
            return a
        if operation is np.power and (exponent := self.scalar(b)) is not None:
            return self._expand_power(a, exponent)
        return self._simplify_choice(a, b, c) if operation is np.where else None

    def _expand_power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply(np.sqrt, base)
        if not (exponent.is_integer() and abs(exponent) <= MAX_EXPANDED_POWER):
            return None
        result = self.one
        for bit in format(abs(int(exponent)), "b"):
            result = self.apply(np.multiply, result, result)
            if bit == "1":
                result = self.apply(np.multiply, result, base)
        return self.apply(np.divide, self.one, result) if exponent < 0 else result

    def _simplify_choice(self, condition: int, yes: int, no: int) -> int | None:
        if (settled := self.scalar(condition)) is not None or yes == no:
            return yes if settled else no
        # Nested choices on one condition, as from SIF's I and E cards, are a single choice.
        branches = [yes, no]
        for side, branch in enumerate(branches):
            operation, arguments = self.operations.get(branch, (None, ()))
            if operation is np.where and arguments[0] == condition:
                branches[side] = arguments[1 + side]
        return None if branches == [yes, no] else self.apply(np.where, condition, *branches)

    def needed_for(self, outputs: Iterable[int]) -> list[int]:
        """The operations that `outputs` depend on, each after its arguments."""
        found, pending = set(), list(outputs)
        while pending:
            node = pending.pop()
            if node in self.operations and node not in found:
                found.add(node)
                pending += self.operations[node][1]
        return sorted(found)
