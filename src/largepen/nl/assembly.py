"""From terms to an element model, with one element type for each shape."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.elements import ElementModel, ElementProblem
from largepen.elements.differentiation import Expression, gradient_of, hessian_of
from largepen.elements.graph import Graph
from largepen.elements.links import Links, Step
from largepen.elements.nested import NestedProblem
from largepen.elements.patterns import Integers, runs
from largepen.elements.tape import Tape
from largepen.nl.errors import NLError
from largepen.nl.forest import Forest
from largepen.nl.operators import ARITY, FUNCTIONS
from largepen.nl.terms import (
    FIRST_SLOT,
    LARGEST_EXPONENT,
    PARAMETER,
    ZERO_EXPONENT,
    Shape,
    Sums,
    Terms,
    split_terms,
)


class ShapeType:
    """The element type of the terms of one shape."""

    internal: Vector | None = None

    def __init__(self, codes: list[int]) -> None:
        self._codes = codes

    def bind(self, size: int, parameters: Sequence[Vector]) -> Tape:
        graph = Graph(size)
        value = self._build(graph, [graph.constant(values) for values in parameters])
        gradient = gradient_of(graph, value)
        return Tape(graph, value, gradient, hessian_of(graph, gradient))

    def value_alone(self, size: int, parameters: int) -> Tape:
        """A tape that takes the parameters after the variables, and so serves any of the terms."""
        graph = Graph(size + parameters)
        return Tape(graph, self._build(graph, list(range(size, graph.size))), [], {})

    def _build(self, graph: Graph, parameters: list[int]) -> int:
        stack: list[Expression] = []
        for code in reversed(self._codes):
            if code >= ZERO_EXPONENT - 2 * LARGEST_EXPONENT:
                node = graph.constant((code - ZERO_EXPONENT) / 2)
            elif code >= FIRST_SLOT:
                node = code - FIRST_SLOT
            elif code == PARAMETER:
                node = parameters.pop()
            else:
                node = FUNCTIONS[code](*(stack.pop() for _ in range(ARITY[code]))).node
            stack.append(Expression(graph, node))
        return stack.pop().node


def assemble(
    forest: Forest,
    roots: Integers,
    linear: Sums,
    sense: float,
    x0: Vector,
    c_lower: Vector,
    c_upper: Vector,
    **description: Any,
) -> ElementProblem | NestedProblem:
    """The problem whose rows, and then `sense` times whose objective, are `roots` plus `linear`.

    With links it is built in x and the links together, with a further row that defines each.
    """
    terms = split_terms(forest, roots)
    n, m, links = len(x0), len(roots) - 1, len(terms.links)
    column = np.arange(len(forest.codes))
    column[terms.links] = n + np.arange(links)
    signs = np.ones(m + 1 + links)
    signs[m] = sense
    constants, shapes = _constants(forest, terms, len(signs))
    if not all(np.isfinite(v).all() for v in (constants, terms.linear[2], terms.nonlinear[2])):
        raise NLError("the constants of an expression combine to infinity or NaN")

    model = ElementModel(np.zeros(n + links)) if links else ElementModel(x0, **description)
    model.add_constraints(m, constant=-constants[:m], lower=c_lower, upper=c_upper)
    model.add_objective(constant=-sense * constants[m])
    model.add_constraints(links, constant=-constants[m + 1 :])
    for rows, nodes, weights in (linear, terms.linear):
        model.add_linear(rows, column[nodes], signs[rows] * weights)
    element = np.full(len(column), -1)
    for shape in shapes:
        kind, parameters = ShapeType(shape.codes), list(shape.parameters.T)
        element[shape.nodes] = model.add_elements(kind, column[shape.variables], parameters)
    rows, nodes, weights = terms.nonlinear.part(element[terms.nonlinear.nodes] >= 0)
    model.add_terms(rows, element[nodes], signs[rows] * weights)
    if not links:
        return model.build()

    in_links = np.zeros(len(column), bool)
    in_links[nodes[rows > m]] = True
    steps = _steps(shapes, in_links, terms.depth, column, element)
    lifted = model.build()
    levels = [(len(run), steps[depth]) for depth, run in runs(terms.depth[terms.links])]
    description |= {"c_lower": c_lower, "c_upper": c_upper}
    return NestedProblem(lifted, Links(lifted.arguments, n, m, levels), x0, **description)


def _constants(forest: Forest, terms: Terms, count: int) -> tuple[Vector, list[Shape]]:
    """The constant of each sum, and the shapes that have variables and so are left."""
    values, fixed = forest.values.copy(), np.zeros(len(forest.values), bool)
    for shape in terms.shapes:
        if not shape.variables.shape[1]:
            out = np.empty((1, len(shape.nodes)))
            tape = ShapeType(shape.codes).value_alone(0, shape.parameters.shape[1])
            tape.evaluate(0, list(shape.parameters.T), out)
            values[shape.nodes], fixed[shape.nodes] = out[0], True
    constants = np.zeros(count)
    for rows, nodes, weights in (
        terms.constants,
        terms.nonlinear.part(fixed[terms.nonlinear.nodes]),
    ):
        constants += np.bincount(rows, weights * values[nodes], count)
    return constants, [shape for shape in terms.shapes if shape.variables.shape[1]]


def _steps(
    shapes: list[Shape], in_links: np.ndarray, depth: Integers, column: Integers, element: Integers
) -> dict[int, list[Step]]:
    """For each depth, how to evaluate the terms there that define links."""
    steps = defaultdict(list)
    for shape in shapes:
        chosen = np.flatnonzero(in_links[shape.nodes])
        if len(chosen):
            sizes = shape.variables.shape[1], shape.parameters.shape[1]
            tape, variables = ShapeType(shape.codes).value_alone(*sizes), column[shape.variables]
            for level, run in runs(depth[shape.nodes[chosen]]):
                own = chosen[run]
                tables = variables[own].T.copy(), list(shape.parameters[own].T.copy())
                steps[level].append(Step(tape, *tables, element[shape.nodes[own]]))
    return steps
