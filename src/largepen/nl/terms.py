"""Split expressions into weighted terms, and sort the terms by their shape.

A term is kept small. Where it would not be, an operand is cut off and becomes a *link*: an
intermediate variable, with a sum of terms as its definition. So is a large defined variable that
is used more than once. The terms therefore have a total size in proportion to the file's, however
wide, deep or shared its expressions are.
"""

from typing import NamedTuple

import numpy as np

from largepen.arrays import Indices, Mask, Vector
from largepen.elements.patterns import Integers, runs
from largepen.linalg.threads import kernel
from largepen.nl.forest import NONE, Forest
from largepen.nl.operators import CONSTANT, DIVIDE, MINUS, NEGATE, PLUS, POWER, TIMES, VARIABLE
from largepen.nl.records import Bytes

# The largest term, tried in turn until the shapes are few. At 0 a term is a single operation, and
# all the shapes there can be have fewer than MOST_SHAPE_NODES.
TERM_SIZES = (48, 16, 0)
VARIABLE_SIZE = 3  # any other node counts 1; variables make second derivatives costly
MOST_SHAPE_NODES = 1000  # in all shapes, a common beginning counted once

# A shape is a term in prefix form, with these codes besides the operators'.
PARAMETER = CONSTANT
FIRST_SLOT = 100  # plus k: the term's variable number k
ZERO_EXPONENT, LARGEST_EXPONENT = 192, 24  # plus 2e: the exponent e, which simplifies if known


class Shape(NamedTuple):
    """The terms of one shape. The tables have a row for each."""

    codes: list[int]
    nodes: Integers
    variables: Integers  # nodes, each a variable or a link
    parameters: Vector


class Sums(NamedTuple):
    """Sum number ``rows[k]`` has the part ``weights[k] * nodes[k]``."""

    rows: Integers
    nodes: Integers
    weights: Vector

    def part(self, which: Mask | slice) -> "Sums":
        return Sums(self.rows[which], self.nodes[which], self.weights[which])


class Terms(NamedTuple):
    """The sums are those of the given roots, and then the definitions of the links."""

    links: Integers  # nodes, by increasing depth
    depth: Integers  # for each node, the longest chain of links beneath it
    constants: Sums
    linear: Sums  # of variables and links
    nonlinear: Sums
    shapes: list[Shape]


def split_terms(forest: Forest, roots: Integers) -> Terms:
    codes, operands, values = forest.codes, forest.operands, forest.values
    factors = _linear_factors(forest)
    is_linear = ~np.isnan(factors[:, 0])
    for limit in TERM_SIZES:
        cut = np.zeros(len(codes), bool)
        uses, sizes, depth = np.zeros((3, len(codes)), np.int64)
        np.add.at(uses, roots, 1)
        _cut(codes, operands, is_linear, limit, uses, sizes, cut, depth)
        links = np.flatnonzero(cut)
        links = links[np.argsort(depth[links], kind="stable")]

        every = np.concatenate([roots, links])
        most = sizes[links].sum() + np.where(cut[roots], 1, sizes[roots]).sum()
        parts = Sums(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most))
        count = _split(operands, factors, cut, every, len(roots), *parts)
        parts = parts.part(slice(count))
        is_own = (parts.rows >= len(roots)) & (parts.nodes == every[parts.rows])
        is_constant = codes[parts.nodes] == CONSTANT
        is_variable = (codes[parts.nodes] == VARIABLE) | (cut[parts.nodes] & ~is_own)
        nonlinear = parts.part(~is_constant & ~is_variable)

        nodes = np.flatnonzero(np.bincount(nonlinear.nodes, minlength=1))
        if (shapes := _shapes(codes, operands, values, cut, nodes, sizes[nodes].sum())) is not None:
            break
    assert shapes is not None
    constants, linear = parts.part(is_constant), parts.part(is_variable)
    return Terms(links, depth, constants, linear, nonlinear, shapes)


def _linear_factors(forest: Forest) -> Vector:
    """For a node that is linear in its two operands, the factor of each; NaN for any other."""
    codes, factors = forest.codes, np.full((len(forest.codes), 2), np.nan)
    for code, pair in ((PLUS, (1, 1)), (MINUS, (1, -1)), (NEGATE, (-1, 0))):
        factors[codes == code] = pair
    for code, side in ((TIMES, 0), (TIMES, 1), (DIVIDE, 1)):
        nodes = np.flatnonzero(codes == code)
        nodes = nodes[codes[forest.operands[nodes, side]] == CONSTANT]
        factor = forest.values[forest.operands[nodes, side]] ** (-1.0 if code == DIVIDE else 1.0)
        nodes, factor = nodes[np.isfinite(factor)], factor[np.isfinite(factor)]
        factors[nodes, side], factors[nodes, 1 - side] = 0.0, factor
    return factors


@kernel
def _cut(
    codes: Bytes,
    operands: Indices,
    is_linear: Mask,
    limit: int,
    uses: Integers,
    sizes: Integers,
    cut: Mask,
    depth: Integers,
) -> None:
    """Choose the links. A size counts a shared node at each use, and a link as a variable."""
    for node in range(len(codes) - 1, -1, -1):
        for place in range(3):
            if uses[node] and operands[node, place] != NONE:
                uses[operands[node, place]] += 1
    for node in range(len(codes)):
        size = VARIABLE_SIZE if codes[node] == VARIABLE else 1
        while uses[node] and operands[node, 0] != NONE:
            size, largest = 1, NONE
            for place in range(3):
                operand = operands[node, place]
                if operand != NONE:
                    size += VARIABLE_SIZE if cut[operand] else sizes[operand]
                    can_be_cut = not cut[operand] and operands[operand, 0] != NONE
                    if can_be_cut and (largest == NONE or sizes[operand] > sizes[largest]):
                        largest = operand
            if size <= limit or is_linear[node] or largest == NONE:
                cut[node] = uses[node] > 1 and size > limit
                break
            cut[largest] = True
        sizes[node] = size
    for node in range(len(codes)):
        for place in range(3):
            operand = operands[node, place]
            if operand != NONE:
                depth[node] = max(depth[node], depth[operand] + cut[operand])


@kernel
def _split(
    operands: Indices,
    factors: Vector,
    cut: Mask,
    roots: Integers,
    first_link: int,
    rows: Integers,
    nodes: Integers,
    weights: Vector,
) -> int:
    """Descend from each root through the linear nodes, list where that ends, and count them."""
    count = 0
    pending, pending_weights = np.empty(len(cut) + 1, np.int64), np.empty(len(cut) + 1)
    for row in range(len(roots)):
        pending[0], pending_weights[0], top = roots[row], 1.0, 1
        while top:
            top -= 1
            node, weight = pending[top], pending_weights[top]
            is_link = cut[node] and (row < first_link or node != roots[row])
            if is_link or np.isnan(factors[node, 0]):
                rows[count], nodes[count], weights[count] = row, node, weight
                count += 1
                continue
            for side in range(2):
                if factors[node, side]:
                    pending[top] = operands[node, side]
                    pending_weights[top] = weight * factors[node, side]
                    top += 1
    return count


def _shapes(
    codes: Bytes, operands: Indices, values: Vector, cut: Mask, nodes: Integers, size: int
) -> list[Shape] | None:
    """The terms at `nodes` by shape, or None if the shapes are too many."""
    trie = np.zeros((MOST_SHAPE_NODES, 256), np.int32)
    ends, starts = np.empty(len(nodes), np.int16), np.zeros((len(nodes) + 1, 2), np.int64)
    variables, parameters = np.empty(size, np.int64), np.empty(size)
    if not _spell(codes, operands, values, cut, nodes, trie, ends, starts, variables, parameters):
        return None
    states, letters = np.nonzero(trie)
    before = {int(trie[s, c]): (int(s), int(c)) for s, c in zip(states, letters, strict=True)}
    shapes = []
    for state, members in runs(ends):
        spelling = []
        while state:
            state, code = before[state]
            spelling.append(code)
        widths = starts[members[0] + 1] - starts[members[0]]
        own, given = (starts[members, k, None] + np.arange(widths[k]) for k in range(2))
        shapes.append(Shape(spelling[::-1], nodes[members], variables[own], parameters[given]))
    return shapes


@kernel
def _spell(
    codes: Bytes,
    operands: Indices,
    values: Vector,
    cut: Mask,
    nodes: Integers,
    trie: Indices,
    ends: Integers,
    starts: Integers,
    variables: Integers,
    parameters: Vector,
) -> bool:
    """Follow each term's prefix form through the trie, and list its leaves. False once full."""
    states, slots, constants = 1, 0, 0
    pending, parents = np.empty(256, np.int64), np.empty(256, np.int64)
    for term in range(len(nodes)):
        pending[0], parents[0], top, state = nodes[term], NONE, 1, 0
        while top:
            top -= 1
            node, parent = pending[top], parents[top]
            code = int(codes[node])
            if code == VARIABLE or (cut[node] and parent != NONE):
                slot = starts[term, 0]
                while slot < slots and variables[slot] != node:
                    slot += 1
                variables[slot], slots = node, max(slots, slot + 1)
                code = FIRST_SLOT + slot - starts[term, 0]
            elif code == CONSTANT:
                value = values[node]
                is_exponent = codes[parent] == POWER and operands[parent, 1] == node
                if is_exponent and abs(value) <= LARGEST_EXPONENT and value % 0.5 == 0:
                    code = ZERO_EXPONENT + int(2 * value)
                else:
                    parameters[constants] = value
                    constants += 1
            else:
                for place in range(2, -1, -1):
                    if operands[node, place] != NONE:
                        pending[top], parents[top] = operands[node, place], node
                        top += 1
            if not trie[state, code]:
                if states == len(trie):
                    return False
                trie[state, code] = states
                states += 1
            state = trie[state, code]
        ends[term], starts[term + 1, 0], starts[term + 1, 1] = state, slots, constants
    return True
