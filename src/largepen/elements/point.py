"""The work that the five functions share at one x, each order done when first needed."""

from typing import Any, NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.elements.structure import Structure
from largepen.elements.types import GRADIENT, HESSIAN, VALUE

States = list[list[Any]]


class Gradients(NamedTuple):
    elements: Vector  # with respect to the internal variables
    arguments: Vector  # the entries of the Jacobian of the groups' arguments
    slopes: Vector  # first derivatives of the group functions, scaled
    element_states: States
    group_states: States


class Curvatures(NamedTuple):
    elements: Vector  # zero where a type has no second derivatives
    groups: Vector  # second derivatives of the group functions, scaled


class Evaluation:
    """Values and derivatives of all elements and groups at one x.

    Each order is stored in one assignment and never changed, so threads that share a point can
    at worst repeat work. Callers silence floating-point warnings.
    """

    def __init__(self, structure: Structure, x: Vector, key: bytes) -> None:
        self.key, self._structure = key, structure
        self._gradients: Gradients | None = None
        self._curvatures: Curvatures | None = None
        n = structure.n
        inputs = np.empty(n + structure.sizes[VALUE] + 1)
        inputs[:n], inputs[-1] = x, 1.0
        states = [list(batch.arguments(x)) for batch in structure.elements]
        self._element_states = self._evaluate_elements(VALUE, states, inputs[n:])
        self.groups = structure.arguments.dot(inputs)
        states = [[self.groups[batch.rows]] for batch in structure.functions]
        self._group_states = self._evaluate_groups(VALUE, states, self.groups)

    def gradients(self) -> Gradients:
        if self._gradients is None:
            structure = self._structure
            elements, slopes = np.empty(structure.sizes[GRADIENT]), np.ones(structure.group_count)
            element_states = self._evaluate_elements(GRADIENT, self._element_states, elements)
            group_states = self._evaluate_groups(GRADIENT, self._group_states, slopes)
            arguments = structure.linear_gradients.data
            if structure.elements:
                linear, arguments = arguments, structure.gradient_map.dot(elements)
                arguments += linear
            self._gradients = Gradients(elements, arguments, slopes, element_states, group_states)
        return self._gradients

    def curvatures(self) -> Curvatures:
        if self._curvatures is None:
            structure, gradients = self._structure, self.gradients()
            elements, groups = np.zeros(structure.sizes[HESSIAN]), np.zeros(structure.group_count)
            self._evaluate_elements(HESSIAN, gradients.element_states, elements)
            self._evaluate_groups(HESSIAN, gradients.group_states, groups)
            self._curvatures = Curvatures(elements, groups)
        return self._curvatures

    def _evaluate_elements(self, order: int, states: States, out: Vector) -> States:
        batches = zip(self._structure.elements, self._structure.blocks[order], states, strict=True)
        return [
            batch.function.evaluate(order, state, out[block].reshape(shape))
            for batch, (block, shape), state in batches
            if order < HESSIAN or batch.function.hessian_entries
        ]

    def _evaluate_groups(self, order: int, states: States, out: Vector) -> States:
        structure, following = self._structure, []
        batches = zip(structure.functions, structure.function_scales, states, strict=True)
        for batch, scales, state in batches:
            if order < HESSIAN or batch.function.hessian_entries:
                result = np.empty((1, len(scales)))
                following.append(batch.function.evaluate(order, state, result))
                out[batch.rows] = result[0] * scales
        return following
