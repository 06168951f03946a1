"""AMPL's operators, by their codes in a file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from largepen.elements.differentiation import choose

PLUS, MINUS, TIMES, DIVIDE, POWER, NEGATE = 0, 1, 2, 3, 5, 16
MIN, MAX, OR, AND = 11, 12, 20, 21
CONSTANT, VARIABLE = 80, 82  # the leaves
SIGNPOW = 81  # a file has it as o80, which was once the code of a constant
CODES = 83


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """The test with the values 1 and 0, on which arithmetic means what it does in AMPL."""
    return lambda *operands: choose(test(*operands), 1, 0)


def _logistic(a: Any) -> Any:
    """In a form that neither overflows nor cancels on either side."""
    small = np.exp(choose(a >= 0, -a, a))
    return choose(a >= 0, 1, small) / (1 + small)


def _round_one(a: float, places: float) -> float:
    """As AMPL rounds: by the exact decimal value, and not by that of a rounded product."""
    try:
        return round(float(a), int(places))
    except (OverflowError, ValueError):
        return np.nan


def _round(a: Any, places: Any) -> Any:
    return np.vectorize(_round_one, otypes=[float])(a, places)


def _trunc(a: Any, places: Any) -> Any:
    """A number that has no more decimals than that stays as it is."""
    nearest = _round(a, places)
    lower = _round(nearest - np.sign(a) * 10.0 ** -np.trunc(places), places)
    return np.where(np.abs(nearest) > np.abs(a), lower, nearest)


_UNARY: dict[int, Callable[..., Any]] = {
    13: np.floor,
    14: np.ceil,
    15: np.abs,
    NEGATE: np.negative,
    34: _truth(np.logical_not),
    37: np.tanh,
    38: np.tan,
    39: np.sqrt,
    40: np.sinh,
    41: np.sin,
    42: np.log10,
    43: np.log,
    44: np.exp,
    45: np.cosh,
    46: np.cos,
    47: np.arctanh,
    49: np.arctan,
    50: np.arcsinh,
    51: np.arcsin,
    52: np.arccosh,
    53: np.arccos,
    77: lambda a: a * a,
    79: _logistic,
}
_BINARY: dict[int, Callable[..., Any]] = {
    PLUS: np.add,
    MINUS: np.subtract,
    TIMES: np.multiply,
    DIVIDE: np.divide,
    4: np.fmod,
    POWER: np.power,
    6: lambda a, b: np.maximum(a - b, 0),  # less
    MIN: np.minimum,
    MAX: np.maximum,
    OR: _truth(np.logical_or),
    AND: _truth(np.logical_and),
    22: _truth(np.less),
    23: _truth(np.less_equal),
    24: _truth(np.equal),
    28: _truth(np.greater_equal),
    29: _truth(np.greater),
    30: _truth(np.not_equal),
    48: np.arctan2,
    55: lambda a, b: np.trunc(a / b),  # div
    57: lambda a, places: a.combine(_round, a, places),
    58: lambda a, places: a.combine(_trunc, a, places),
    73: _truth(lambda a, b: np.logical_not(np.logical_xor(a, b))),  # <==>
    76: np.power,  # with a constant exponent
    78: np.power,  # with a constant base
    SIGNPOW: lambda a, b: choose(a >= 0, a**b, -((-a) ** b)),
}
_TERNARY: dict[int, Callable[..., Any]] = {35: choose, 72: choose}  # if, and ==> with its else
FUNCTIONS = _UNARY | _BINARY | _TERNARY

#: Operators on a counted list, each with the binary one that it repeats.
LISTS = {54: PLUS, MIN: MIN, MAX: MAX, 70: AND, 71: OR}

REFUSED = {
    56: "precision",
    59: "count",
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    64: "a piecewise-linear term",
    65: "a symbolic if",
    66: "exactly",
    67: "atleast",
    68: "atmost",
    69: "exactly",
    74: "alldiff",
    75: "alldiff",
}

#: The number of operands for each code; 0 where it is no function's.
ARITY = np.zeros(CODES, np.int64)
for _count, _functions in enumerate((_UNARY, _BINARY, _TERNARY), start=1):
    ARITY[list(_functions)] = _count
OWN_CODE = np.arange(CODES)  # for each code in a file
OWN_CODE[[CONSTANT, SIGNPOW]] = SIGNPOW, CONSTANT
IS_LIST = np.isin(np.arange(CODES), list(LISTS))
