"""The arithmetic of parameter cards. Each operation serves numbers and arrays alike."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Operation = Callable[[Any, Any], Any]

FUNCTIONS: dict[str, np.ufunc] = {
    "ABS": np.abs,
    "SQRT": np.sqrt,
    "EXP": np.exp,
    "LOG": np.log,
    "LOG10": np.log10,
    "SIN": np.sin,
    "COS": np.cos,
    "TAN": np.tan,
    "ARCSIN": np.arcsin,
    "ARCCOS": np.arccos,
    "ARCTAN": np.arctan,
    "HYPSIN": np.sinh,
    "HYPCOS": np.cosh,
    "HYPTAN": np.tanh,
}


def _first(a: Any, _: Any) -> Any:
    return a


def _divide(a: Any, b: Any) -> Any:
    try:
        return a / b
    except ZeroDivisionError:
        return np.divide(a, b)  # an infinity is refused only where the problem uses it


def _multiply(a: Any, b: Any) -> Any:
    return 1.0 * a * b  # in floating point, where integers cannot wrap round unseen


# The second letter of a card's code gives the operation and the fields that hold its operands.
# Field 4 is a number; the others name parameters. An integer target truncates the result.
OPERATIONS: dict[str, tuple[Operation, int, int]] = {
    "E": (_first, 4, 4),
    "A": (operator.add, 3, 4),
    "S": (operator.sub, 4, 3),
    "M": (_multiply, 3, 4),
    "D": (_divide, 4, 3),
    "=": (_first, 3, 3),
    "+": (operator.add, 3, 5),
    "-": (operator.sub, 3, 5),
    "*": (_multiply, 3, 5),
    "/": (_divide, 3, 5),
}
CONVERSIONS = ("IR", "RI", "AI")
CALLS = ("RF", "AF", "R(", "A(")
CODES = frozenset([*(kind + op for kind in "IRA" for op in OPERATIONS), *CONVERSIONS, *CALLS])
