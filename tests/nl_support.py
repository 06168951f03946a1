"""Write .nl files, and evaluate their expressions without the reader's code.

An expression is a float, a variable's number as an int, or a tuple of an operator's code and its
operands.
"""

import math
import operator
import struct

import numpy as np

LISTS = {54: math.fsum, 11: min, 12: max, 70: all, 71: any}
SMOOTH = {16: operator.neg, 77: lambda a: a * a} | {
    code: getattr(math, name)
    for code, name in zip(
        (37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 49, 50, 51, 52, 53),
        "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan asinh asin acosh acos".split(),  # noqa: SIM905
        strict=True,
    )
}
UNARY = SMOOTH | {13: math.floor, 14: math.ceil, 15: abs, 34: operator.not_}
BINARY = {
    0: operator.add,
    1: operator.sub,
    2: operator.mul,
    3: operator.truediv,
    4: math.fmod,
    5: math.pow,
    6: lambda a, b: max(a - b, 0),
    20: lambda a, b: bool(a or b),
    21: lambda a, b: bool(a and b),
    22: operator.lt,
    23: operator.le,
    24: operator.eq,
    28: operator.ge,
    29: operator.gt,
    30: operator.ne,
    48: math.atan2,
    55: lambda a, b: math.trunc(a / b),
    57: lambda a, b: round(a, int(b)),
    58: lambda a, b: math.trunc(a * 10**b) / 10**b,
    73: lambda a, b: bool(a) == bool(b),
    76: math.pow,
    78: math.pow,
}


def evaluate(expression, values):
    if not isinstance(expression, tuple):
        return expression if isinstance(expression, float) else values[expression]
    code, *operands = expression
    if code in (35, 72):
        return evaluate(operands[1 if evaluate(operands[0], values) else 2], values)
    operands = [evaluate(operand, values) for operand in operands]
    return float(LISTS[code](operands) if code in LISTS else (UNARY | BINARY)[code](*operands))


def _prefix(expression):
    pending = [expression]
    while pending:
        item = pending.pop()
        if isinstance(item, tuple):
            yield from [("o", item[0])] + [("", len(item) - 1)] * (item[0] in LISTS)
            pending += item[:0:-1]
        else:
            yield "n" if isinstance(item, float) else "v", item


def _bound(bound):
    if bound[0] == "complements":
        return "5", *bound[1:]
    lower, upper = bound
    if lower == upper:
        return ("3",) if lower is None else ("4", float(lower))
    kind = "1" if lower is None else "2" if upper is None else "0"
    return kind, *(float(side) for side in bound if side is not None)


def _listed(head, entries):
    return [head, *(("", index, value) for index, value in entries.items())]


def nl_file(
    x0,
    objectives=(),
    rows=(),
    *,
    box=None,
    defined=(),
    maximise=False,
    duals=None,
    suffixes=(),
    integers=0,
    order=None,
):
    """The bytes of a file: text, or binary if `order` is "<" or ">".

    Objectives and defined variables are (expression, linear terms), and a row has its bounds too.
    """
    n, records = len(x0), []
    for kind, name, values in suffixes:
        records += _listed(("S", kind, len(values), name), values)
    for k, (expression, linear) in enumerate(defined):
        records += [*_listed(("V", n + k, len(linear), 0), linear), *_prefix(expression)]
    for k, row in enumerate(rows):
        records += [("C", k), *_prefix(row[0])]
    for k, (expression, _) in enumerate(objectives):
        records += [("O", k, int(maximise)), *_prefix(expression)]
    records += _listed(("d", len(duals)), duals) if duals else []
    records += _listed(("x", n), dict(enumerate(map(float, x0))))
    records += [("r",), *(_bound(row[2]) for row in rows)]
    records += [("b",), *map(_bound, box or [(None, None)] * n)]
    records += [("k", n - 1), *[("", 0)] * (n - 1)]
    for letter, items in (("J", rows), ("G", objectives)):
        for k, (_, linear, *_) in enumerate(items):
            records += _listed((letter, k, len(linear)), linear) if linear else []
    entries = [sum(len(item[1]) for item in items) for items in (rows, objectives)]
    header = (
        f"{'b' if order else 'g'}3 1 1 0\t# problem test\n {n} {len(rows)} {len(objectives)} 0 0\n"
        f" 0 0\n 0 0\n 0 0 0\n 0 0 {1 + (order == '>')} 1\n 0 {integers} 0 0 0\n"
        f" {entries[0]} {entries[1]}\n 0 0\n {len(defined)} 0 0 0 0\n"
    )
    return header.encode() + b"".join(_packed(r, order) if order else _line(r) for r in records)


def _line(record):
    letter, *fields = record
    return f"{letter}{' ' * letter.isdigit()}{' '.join(map(str, fields))}".strip().encode() + b"\n"


def _packed(record, order):
    parts = [record[0].encode()]
    for field in record[1:]:
        if isinstance(field, str):
            parts += [struct.pack(f"{order}i", len(field)), field.encode()]
        else:
            parts.append(struct.pack(order + "id"[isinstance(field, float)], field))
    return b"".join(parts)


def reference(x, functions, defined=()):
    """The values of some (expression, linear terms) at x."""
    values = [*map(float, x)]

    def value(expression, linear, *_):
        return evaluate(expression, values) + sum(a * values[j] for j, a in linear.items())

    for definition in defined:
        values.append(value(*definition))
    return np.array([value(*function) for function in functions])


#: Hock and Schittkowski's problem 71, with a defined variable.
HS71 = {
    "x0": [1, 5, 5, 1],
    "defined": [((2, 0, 3), {})],
    "objectives": [((2, 4, (54, 0, 1, 2)), {2: 1.0})],
    "rows": [
        ((2, 4, (2, 1, 2)), {}, (25, None)),
        ((54, *((5, j, 2.0) for j in range(4))), {0: 0.0, 3: 0.0}, (40, 40)),
    ],
    "box": [(1, 5)] * 4,
}
HS71_OPTIMUM, HS71_DUALS = 17.0140173, [0.55229366, -0.16146856]
