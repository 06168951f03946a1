"""Read a semidefinite program in the sparse format of SDPA."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.file_error import FileError, harmless
from largepen.file_input import located, read_text, uncompressed_name
from largepen.problem.conversion import INFINITE_BOUND
from largepen.problem.problem import Problem
from largepen.problem.semidefinite.constraints import Entries, LinearMatrix

MAX_FILE_BYTES = 256 * 2**20
MAX_BLOCK_ENTRIES = 2**26  # over all blocks, which a solve holds dense: one of order 8,192
SMALL_BLOCK_ENTRIES = 2**18  # so many may lie in blocks that the file leaves nearly empty
MAX_ROWS_PER_USED = 10  # with more, the block sizes ask for memory that the file does not use

PUNCTUATION = str.maketrans(",(){}=:;\t", " " * 9)
COMMENT = re.compile(r'["*].*')
FORTRAN_EXPONENT = re.compile(r"[dD](?<=[\d.].)(?=[-+]?\d)")
FIELDS = "matrix, block, row, column, value"


def read_sdpa(path: str | os.PathLike[str]) -> Problem:
    """Read ``min c.x`` subject to ``sum(x_i F_i) - F_0`` being positive semidefinite.

    Parameters
    ----------
    path : str or path-like
        A ``.dat-s`` or ``.sdpa`` file, which may be compressed by gzip, bzip2 or xz.

    Returns
    -------
    Problem
        With a matrix constraint for each full block and a row ``c(x) >= c_lower`` for each entry
        of a diagonal block, both in the file's order. It starts at zero.

    Raises
    ------
    ValueError
        If the file is malformed or exceeds a limit. The message gives the line and the cause.
    OSError
        If the file cannot be opened.
    """
    file = os.fspath(path)
    with located(file), np.errstate(all="ignore"):
        name = harmless(Path(uncompressed_name(file)).stem)
        return _problem(read_text(file, MAX_FILE_BYTES), name)


def _problem(text: str, name: str) -> Problem:
    bare = FORTRAN_EXPONENT.sub("e", COMMENT.sub("", text).translate(PUNCTUATION))
    lines = ((k, line) for k, line in enumerate(bare.split("\n"), 1) if line.strip())
    n = int(_header(lines, 1, "the number of variables", least=1)[0])
    blocks = int(_header(lines, 1, "the number of blocks", least=1)[0])
    orders = _header(lines, blocks, "the block sizes", least=-np.inf)
    if _sizes(orders).sum() > MAX_BLOCK_ENTRIES:
        raise FileError(f"the blocks have more than {MAX_BLOCK_ENTRIES:,} entries in all")
    orders = orders.astype(np.int64)
    cost = _header(lines, n, "the objective's coefficients")
    term, block, row, column, value = _entries(list(lines), n, orders)
    _check_used(orders, block, row, column)
    value = np.where(term == 0, -value, value)

    heights = np.maximum(-orders, 0)
    diagonal = orders[block] < 0
    where = ((np.cumsum(heights) - heights)[block] + row)[diagonal], term[diagonal]
    table = scipy.sparse.csr_array((value[diagonal], where), shape=(heights.sum(), n + 1))
    rows, flat = table[:, 1:], scipy.sparse.csr_array((n, n))
    problem = Problem(
        lambda x: cost @ x,
        np.zeros(n),
        gradient=lambda x: cost,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        hessian=lambda x, y: flat,
        c_lower=-table[:, [0]].toarray().ravel(),
        matrix_constraints=_full_blocks(orders, n, term, block, row, column, value),
        name=name,
    )
    if re.search(r"^\*INTEGER", text, re.MULTILINE):
        problem.notes = ("the file's integer variables are treated as continuous",)
    return problem


def _sizes(orders: np.ndarray) -> np.ndarray:
    """The number of entries in each block. A negative order is that of a diagonal one."""
    return np.where(orders > 0, orders**2, -orders)


def _check_used(orders: np.ndarray, block: np.ndarray, *places: np.ndarray) -> None:
    firsts = np.cumsum(np.abs(orders)) - np.abs(orders)
    used = np.unique(firsts[block] + np.stack(places))
    counts = np.diff(np.searchsorted(used, firsts), append=len(used))
    hollow = np.abs(orders) > MAX_ROWS_PER_USED * counts
    if _sizes(orders)[hollow].sum() > SMALL_BLOCK_ENTRIES:
        k = np.argmax(np.abs(orders) * hollow)
        cause = f"block {k + 1} has {abs(orders[k]):,} rows, but entries in only {counts[k]:,}"
        raise FileError(f"{cause}; correct its size, or leave out its empty rows")


def _header(
    lines: Iterator[tuple[int, str]], count: int, what: str, least: float | None = None
) -> Vector:
    """`count` numbers, which may take several lines, and which a label may follow.

    A label may hold numbers too. After the two counts, whose `least` is 1, all is label.
    If `least` is given they are whole numbers, no smaller than that and not zero.
    """
    found: list[float] = []
    for number, line in lines:
        words = line.split()
        wanted = count - len(found)
        if least == 1 or not all(map(_is_number, words[wanted:])):
            del words[wanted:]
        for word in words:
            try:
                value = float(word)
            except ValueError:
                raise FileError(f"{word[:30]!r} is not a number; expected {what}", number) from None
            whole = least is None or (value >= least and value != 0 and value.is_integer())
            if not (whole and np.isfinite(value)):
                raise FileError(f"{word[:30]} is not valid for {what}", number)
            found.append(value)
        if len(found) > count:
            raise FileError(
                f"expected {count:,} for {what}, but found {len(found):,} numbers", number
            )
        if len(found) == count:
            return np.array(found)
    raise FileError(f"the file ends within {what}, after {len(found):,} of {count:,} numbers")


def _is_number(word: str) -> bool:
    try:
        return bool(np.isfinite(float(word)))
    except ValueError:
        return False


def _entries(lines: list[tuple[int, str]], n: int, orders: np.ndarray) -> tuple[np.ndarray, ...]:
    """The five fields of the upper triangles, with blocks, rows and columns counted from zero."""
    table = _table(lines)

    def refuse(faulty: Any, cause: str) -> None:
        if faulty.any():
            raise FileError(cause, lines[int(faulty.argmax())][0])

    refuse(~np.isfinite(table).all(axis=1), "a number is NaN or infinite")
    refuse((table[:, :4] % 1).any(axis=1), f"the first four of {FIELDS} must be whole numbers")
    indices = np.clip(table[:, :4], -1, 2**31).astype(np.int64)
    (term, block, first, second), value = (indices - [0, 1, 1, 1]).T, table[:, 4]
    row, column = np.minimum(first, second), np.maximum(first, second)
    refuse((term < 0) | (term > n), f"the matrix number must be between 0 and {n}")
    refuse((block < 0) | (block >= len(orders)), f"the block must be between 1 and {len(orders)}")
    refuse((row < 0) | (column >= np.abs(orders[block])), "the entry lies outside its block")
    refuse(
        (orders[block] < 0) & (row != column), "the entry is off the diagonal of a diagonal block"
    )
    bounds_a_row = (term == 0) & (orders[block] < 0)
    refuse(bounds_a_row & (value >= INFINITE_BOUND), "no value is as large as this lower bound")
    # Some programs write both triangles. Any other repeat may mean a sum or a correction.
    ranked = np.lexsort((first, column, row, term, block))
    keys = np.column_stack([term, block, row, column])[ranked]
    later, earlier = (
        part[(keys[1:] == keys[:-1]).all(axis=1)] for part in (ranked[1:], ranked[:-1])
    )
    repeated = np.isin(np.arange(len(value)), later)
    faulty = later[(first[later] == first[earlier]) | (value[later] != value[earlier])]
    refuse(np.isin(np.arange(len(value)), faulty), "the entry, or its mirror image, is given twice")
    kept = ranked[~repeated[ranked] & (value[ranked] != 0)]
    return tuple(field[kept] for field in (term, block, row, column, value))


def _table(lines: list[tuple[int, str]]) -> Vector:
    if not lines:
        raise FileError("the file ends before its first matrix entry")
    try:
        table = np.loadtxt([line for _, line in lines], comments=None, ndmin=2)
        if table.shape[1] == 5:
            return table
    except ValueError:
        pass
    rows = []
    for number, line in lines:
        try:
            rows.append(np.array(line.split(), float).reshape(5))
        except ValueError:
            raise FileError(f"expected {FIELDS}, but found {line.strip()[:60]!r}", number) from None
    return np.array(rows)


def _full_blocks(orders: np.ndarray, n: int, *fields: np.ndarray) -> list[LinearMatrix]:
    """The matrix constraints, from entries that are sorted by their block."""
    term, block, row, column, value = fields
    copies = np.repeat(np.arange(len(row)), 1 + (row != column))
    mirrored = np.diff(copies, prepend=-1) == 0
    row, column, order = row[copies], column[copies], orders[block[copies]]
    places = np.where(mirrored, column * order + row, row * order + column)
    entries = places, term[copies], value[copies]
    starts = np.searchsorted(block[copies], np.arange(len(orders) + 1))
    return [
        LinearMatrix(
            (int(orders[k]),) * 2,
            Entries(*(field[starts[k] : starts[k + 1]] for field in entries)),
            n,
            f"block {k + 1}",
        )
        for k in np.flatnonzero(orders > 0)
    ]
