"""Partial LDL^T of one dense front, with 1-by-1 and 2-by-2 threshold pivots.

The front is the lower triangle of a column-major square of order `size`. As in LAPACK's dlasyf,
updates are put off, and `panel` holds the columns of L D. A candidate's column is brought up to
date when it is examined, the fully summed columns every PANEL pivots, and the rest at the end.
"""

import numpy as np

from largepen.linalg.ldl.pointers import Pointer, at, call_fortran, routine, word

PANEL = 32
BLAS_ROWS = 20  # with fewer, plain loops beat a call
UPDATE_COLUMNS = 64  # of the trailing triangle, in one product
SAFE_GROWTH = 100.0  # a 1-by-1 pivot whose multipliers are under this needs no rival
RELAXATION = 1e3
NO_LIMIT = 1e100
PLAIN, TRANSPOSED = np.uint8(ord("N")), np.uint8(ord("T"))

Blas = tuple[int, int]


@routine
def store_inverse(inverse: Pointer, row: int, partner: int, diagonal: float, cross: float) -> None:
    """Keep a row of D^-1: its diagonal entry, its other entry, and the column of that."""
    inverse[3 * row], inverse[3 * row + 1], inverse[3 * row + 2] = diagonal, cross, partner


@routine
def _current_column(
    front: Pointer, size: int, first: int, k: int, c: int, panel: Pointer, out: Pointer, blas: Blas
) -> float:
    """Put rows k... of column c, less pivots first...k, in `out`; return max |off-diagonal|."""
    for i in range(k, c):
        out[i] = front[c + i * size]
    column = at(front, c * size)
    for i in range(c, size):
        out[i] = column[i]
    if size - k >= BLAS_ROWS and k - first > 2:
        factor, row = at(front, k + first * size), at(panel, c + first * size)
        call_fortran(
            blas[0], (PLAIN, size - k, k - first, -1.0, factor, size, row, size, 1.0, at(out, k), 1)
        )
    else:
        for t in range(first, k):
            weight, column = panel[c + t * size], at(front, t * size)
            if weight != 0.0:
                for i in range(k, size):
                    out[i] -= weight * column[i]
    diagonal, out[c], largest = out[c], 0.0, 0.0
    for i in range(k, size):
        largest = abs(out[i]) if abs(out[i]) > largest else largest
    out[c] = diagonal
    return largest


@routine
def _update_columns(
    front: Pointer, size: int, start: int, stop: int, first: int, k: int, panel: Pointer, blas: Blas
) -> None:
    """Subtract pivots first...k from columns start...stop."""
    if size - start >= BLAS_ROWS // 2 and k - first > 1:
        width = max(UPDATE_COLUMNS, (size - start) // 10)
        for j in range(start, stop, width):
            m, n = size - j, min(width, stop - j)
            a, b = at(front, j + first * size), at(panel, j + first * size)
            c = at(front, j + j * size)
            call_fortran(
                blas[1], (PLAIN, TRANSPOSED, m, n, k - first, -1.0, a, size, b, size, 1.0, c, size)
            )
        return
    for j in range(start, stop):
        target = at(front, j * size)
        for t in range(first, k):
            weight, column = panel[j + t * size], at(front, t * size)
            if weight != 0.0:
                for i in range(j, size):
                    target[i] -= weight * column[i]


@routine
def _bring_forward(
    front: Pointer, size: int, rows: Pointer, panel: Pointer, width: int, k: int, c: int
) -> None:
    """Exchange k and c > k. The new column k is not written: it is already in the panel."""
    rows[k], rows[c] = rows[c], rows[k]
    for t in range(k):
        column = at(front, t * size)
        column[k], column[c] = column[c], column[k]
    for t in range(width):
        column = at(panel, t * size)
        column[k], column[c] = column[c], column[k]
    old, new = at(front, k * size), at(front, c * size)
    new[c] = old[k]
    for i in range(k + 1, c):
        front[c + i * size] = old[i]
    for i in range(c + 1, size):
        new[i] = old[i]


@routine
def _pair_growth(u: Pointer, v: Pointer, k: int, size: int, c: int, r: int) -> float:
    """The largest multiplier of the 2-by-2 pivot (c, r), whose columns are u and v."""
    a, b, d = u[c], u[r], v[r]
    determinant = abs(a * d - b * b)
    if not determinant > 0.5 * b * b:
        return np.inf
    largest = 0.0
    for i in range(k, size):
        bound = abs(u[i]) * (abs(d) + abs(b)) + abs(v[i]) * (abs(a) + abs(b))
        if bound > largest and i != c and i != r:
            largest = bound
    return largest / determinant


@routine
def eliminate(
    front: Pointer,
    size: int,
    summed: int,
    rows: Pointer,
    max_growth: float,
    may_delay: int,
    inverse: Pointer,
    panel: Pointer,
    blas: Blas,
) -> tuple[int, int]:
    """Eliminate among the first `summed` rows; return the counts of pivots and of negative ones.

    A pivot's multipliers must be under `max_growth`, which gives way if more than `may_delay`
    rows would be left.
    """
    k = first = c = word(0)
    negatives = failures = 0
    while k < summed:
        if failures >= summed - k:
            if summed - k <= may_delay or max_growth > NO_LIMIT:
                break
            max_growth, failures = max_growth * RELAXATION, 0
        if c < k or c >= summed:
            c = k
        u, v = at(panel, k * size), at(panel, (k + 1) * size)
        growth = _current_column(front, size, first, k, c, panel, u, blas) / abs(u[c])
        r, paired = c, False
        if not growth <= SAFE_GROWTH:
            link = 0.0
            for i in range(k, summed):
                if abs(u[i]) > link and i != c:
                    r, link = i, abs(u[i])
        chosen = c
        if r != c:
            rival = _current_column(front, size, first, k, r, panel, v, blas) / abs(v[r])
            pair = _pair_growth(u, v, k, size, c, r)
            if pair < growth and pair < rival:
                growth, paired = pair * pair, True  # unlike that of single pivots, it compounds
            elif rival < growth:
                growth, chosen = rival, r
                for i in range(k, size):
                    u[i] = v[i]
        c += 1
        if not growth <= max_growth:
            failures += 1
            continue

        failures = 0
        if chosen != k:
            _bring_forward(front, size, rows, at(panel, first * size), k - first + 2, k, chosen)
        left = at(front, k * size)
        if paired:
            r = chosen if r == k else r
            if r != k + 1:
                _bring_forward(front, size, rows, at(panel, first * size), k - first + 2, k + 1, r)
            determinant = u[k] * v[k + 1] - u[k + 1] * u[k + 1]
            a, b, d = v[k + 1] / determinant, -u[k + 1] / determinant, u[k] / determinant
            right = at(left, size)
            left[k + 1] = 0.0
            for i in range(k + 2, size):
                left[i], right[i] = a * u[i] + b * v[i], b * u[i] + d * v[i]
            store_inverse(inverse, word(rows[k]), word(rows[k + 1]), a, b)
            store_inverse(inverse, word(rows[k + 1]), word(rows[k]), d, b)
            negatives += 1 if determinant < 0.0 else 2 * (a < 0.0)
            k += 2
        else:
            a = 1.0 / u[k]
            for i in range(k + 1, size):
                left[i] = a * u[i]
            store_inverse(inverse, word(rows[k]), word(rows[k]), a, 0.0)
            negatives += a < 0.0
            k += 1
        if k - first >= PANEL:
            _update_columns(front, size, k, summed, first, k, panel, blas)
            first = k
    _update_columns(front, size, k, summed, first, k, panel, blas)
    _update_columns(front, size, summed, size, word(0), k, panel, blas)
    return k, negatives
