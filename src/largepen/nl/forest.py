"""All the expressions of a file, as arrays of nodes. Nothing here recurses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largepen.arrays import Indices, Vector
from largepen.elements.patterns import Integers, spans
from largepen.linalg.threads import kernel
from largepen.nl import operators
from largepen.nl.operators import ARITY, CONSTANT, IS_LIST, PLUS, TIMES, VARIABLE
from largepen.nl.records import DATA, Bytes, Records
from largepen.nl.segments import LARGEST_COUNT, Entries

NONE = -1


@dataclass
class Forest:
    """The first nodes are the variables, and each node comes after its operands.

    A defined variable is the root of its definition, so that node may have several parents.
    """

    codes: Bytes
    operands: Indices  # three for each node, filled up with NONE
    values: Vector  # of the constants

    def add(self, code: int, *operands: Integers, values: ArrayLike = 0.0) -> Integers:
        """Append nodes of one kind, and return their numbers."""
        count, first = len(operands[0]) if operands else np.size(values), len(self.codes)
        table = np.full((count, 3), NONE, np.int32)
        for place, nodes in enumerate(operands):
            table[:, place] = nodes
        self.codes = np.append(self.codes, np.full(count, code, np.uint8))
        self.operands = np.vstack([self.operands, table])
        self.values = np.append(self.values, np.full(count, values))
        return np.arange(first, first + count)


def read_forest(
    records: Records, n: int, begins: Integers, ends: Integers, linear: Entries, defines: Integers
) -> tuple[Forest, Integers]:
    """The forest of some expressions, and the root of each.

    Expression k is the prefix form from record ``begins[k]`` to ``ends[k]``, plus the `linear`
    terms whose owner is k. The first ones are the variables `defines`, in the order of the file.
    """
    records.require(begins < ends, ends, "expected an expression")
    owner, items = spans(begins, ends - begins)
    codes, arities = _operations(records, items)
    # What an expression still lacks must reach zero with its last record, and no sooner.
    last = np.cumsum(ends - begins) - 1
    lacking = np.cumsum(arities - 1) + owner + 1
    inner = np.ones(len(items), bool)
    inner[last] = False
    if (wrong := (lacking > 0) != inner).any():
        at = wrong.argmax()
        cause = "this follows a whole expression" if inner[at] else "an operand is missing"
        records.refuse(items[at] + 1, cause)

    defined_at = np.full(n + len(defines), NONE)
    defined_at[defines] = ends[: len(defines)]
    named = items[codes == VARIABLE]
    used = records.index(named, 0, len(defined_at), "the variable's number")
    for variables, lines in ((used, named), (linear.columns, linear.records)):
        cause = "this variable is used before it is defined"
        records.require(defined_at[variables] <= lines, lines, cause)

    most = n + 2 * len(items) + 3 * len(linear.columns)
    forest = Forest(np.empty(most, np.uint8), np.empty((most, 3), np.int32), np.zeros(most))
    forest.codes[:n], forest.operands[:n] = VARIABLE, NONE
    roots = np.empty(len(begins), np.int64)
    size = _grow(
        (forest.codes, forest.operands, forest.values),
        (codes, arities, records.field(items, 0), last + 1),
        (np.searchsorted(linear.owner, np.arange(len(begins) + 1)), linear.columns, linear.value),
        defines,
        np.arange(len(defined_at)),
        roots,
    )
    return Forest(forest.codes[:size], forest.operands[:size], forest.values[:size]), roots


def _operations(records: Records, items: Integers) -> tuple[Bytes, Integers]:
    """The code of each record, and its number of operands.

    A list is its operator with one operand, the count, which has the items as its own.
    """
    letters = records.letters[items]
    records.require(letters != ord("f"), items, "this calls a function that was not declared")
    codes = np.where(letters == ord("v"), VARIABLE, CONSTANT).astype(np.uint8)
    arities = np.zeros(len(items), np.int64)
    at = np.flatnonzero(letters == ord("o"))
    written = records.index(items[at], 0, operators.CODES, "the operator's code")
    found = operators.OWN_CODE[written]
    if (unknown := (ARITY[found] == 0) & ~IS_LIST[found]).any():
        code = written[unknown.argmax()]
        name = operators.REFUSED.get(code)
        cause = f"{name} (o{code}) is not supported" if name else f"there is no operator o{code}"
        records.refuse(items[at[unknown.argmax()]], cause)
    codes[at], arities[at] = found, ARITY[found]

    lists = at[IS_LIST[found]]
    counts = items[lists] + 1
    single = np.append((records.letters == DATA) & (np.diff(records.starts) == 1), False)
    records.require(single[counts], counts, "expected the number of operands")
    expected = letters != DATA
    expected[lists + 1] = True
    records.require(expected, items, "expected an operator, a variable or a constant")
    arities[lists] = 1
    arities[lists + 1] = records.index(counts, 0, LARGEST_COUNT, "the number of operands")
    records.require(arities[lists + 1] > 0, counts, "a list needs at least one operand")
    codes[lists + 1] = _REPEATED[codes[lists]]
    codes[lists] = _LIST
    return codes, arities


_LIST = operators.CODES  # marks a list's operator, which its count stands for
_REPEATED = np.zeros(operators.CODES, np.uint8)
_REPEATED[list(operators.LISTS)] = list(operators.LISTS.values())


@kernel
def _set(
    forest: tuple[Bytes, Indices, Vector], node: int, code: Any, a: Any, b: Any, c: Any
) -> int:
    forest[0][node] = code
    forest[1][node, 0], forest[1][node, 1], forest[1][node, 2] = a, b, c
    return node


@kernel
def _grow(
    forest: tuple[Bytes, Indices, Vector],
    prefix: tuple[Bytes, Integers, Vector, Integers],
    linear: tuple[Integers, Integers, Vector],
    defines: Integers,
    node_of: Integers,
    roots: Integers,
) -> int:
    """Read each expression backwards, with its operands on a stack. Return the node count."""
    codes, arities, numbers, stops = prefix
    starts, variables, coefficients = linear
    size, stack = len(node_of) - len(defines), np.empty(len(codes), np.int64)
    none, constant = np.int64(NONE), np.int64(CONSTANT)  # plain integers: one version of _set
    for k in range(len(roots)):
        top, begin = 0, stops[k - 1] if k else 0
        for item in range(stops[k] - 1, begin - 1, -1):
            code, count = np.int64(codes[item]), arities[item]
            if code == _LIST:
                continue
            top -= count
            if code == VARIABLE:
                stack[top] = node_of[int(numbers[item])]
            elif item > begin and codes[item - 1] == _LIST:
                while count > 1:  # in pairs, which keeps the tree shallow
                    for j in range(count // 2):
                        a, b = stack[top + 2 * j + 1], stack[top + 2 * j]
                        stack[top + j], size = _set(forest, size, code, a, b, none), size + 1
                    if count % 2:
                        stack[top + count // 2] = stack[top + count - 1]
                    count = (count + 1) // 2
            else:
                a = stack[top + count - 1] if count > 0 else none
                b = stack[top + count - 2] if count > 1 else none
                c = stack[top] if count > 2 else none
                forest[2][size] = numbers[item]
                stack[top], size = _set(forest, size, code, a, b, c), size + 1
            top += 1
        root = stack[0]
        for j in range(starts[k], starts[k + 1]):
            if coefficients[j]:
                forest[2][size] = coefficients[j]
                _set(forest, size, constant, none, none, none)
                _set(forest, size + 1, np.int64(TIMES), size, node_of[variables[j]], none)
                root, size = _set(forest, size + 2, np.int64(PLUS), root, size + 1, none), size + 3
        roots[k] = root
        if k < len(defines):
            node_of[defines[k]] = root
    return size
