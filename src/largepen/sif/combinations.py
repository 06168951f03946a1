"""The linear parts of D groups, each of which is a combination of other groups."""

from collections import Counter, defaultdict

import numpy as np

from largepen.arrays import Vector
from largepen.sif.errors import SIFError
from largepen.sif.interpreter import Table
from largepen.sif.limits import MAX_COMBINED
from largepen.sif.names import Keys


def combined(linear: Table, combinations: Table) -> tuple[Keys, Keys, Vector]:
    """The rows, columns and values that the combinations add. Both tables hold numbers."""
    linear = linear.where(np.isin(linear.first, [combinations.first, combinations.second]))
    _check_growth(linear, combinations)
    parts: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for row, column, value in _entries(linear):
        parts[row][column] += value
    added: list[tuple[int, int, float]] = []
    for target, source, factor in _entries(combinations):
        for column, value in list(parts[source].items()):
            parts[target][column] += factor * value
            added.append((target, column, factor * value))
    rows, columns, values = np.reshape(added, (-1, 3)).T
    return rows.astype(np.int64), columns.astype(np.int64), values


def _check_growth(linear: Table, combinations: Table) -> None:
    """Refuse combinations that could copy too many coefficients, before any is copied."""
    cause = f"the D groups would copy more than {MAX_COMBINED:,} coefficients"
    copied = len(linear.line) + len(combinations.line)
    if copied > MAX_COMBINED:
        raise SIFError(cause, combinations.line[-1])
    sizes, columns = Counter(linear.first.tolist()), len(np.unique(linear.second))
    for line, (target, source, _) in zip(combinations.line, _entries(combinations), strict=True):
        copied += sizes[source]
        if copied > MAX_COMBINED:
            raise SIFError(cause, line)
        sizes[target] = min(columns, sizes[target] + sizes[source])


def _entries(table: Table) -> "zip[tuple[int, int, float]]":
    return zip(table.first.tolist(), table.second.tolist(), table.value.tolist(), strict=True)
