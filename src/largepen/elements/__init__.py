"""Group partially separable models, evaluated a whole element type at a time."""

from largepen.elements.model import ElementModel
from largepen.elements.problem import ElementProblem
from largepen.elements.types import ElementType, GroupType

__all__ = ["ElementModel", "ElementProblem", "ElementType", "GroupType"]
