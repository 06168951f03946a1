"""Partial LDL^T of a small front, which skips its zeros and leaves sparse columns of L.

Merged nodes and delayed pivots make a small front mostly zeros, and its columns are too short for
vector instructions. The pivots are chosen as in front.py, but no row moves: `alive` lists the rows
that are left, in increasing order, from the count of pivots onwards.
"""

import numpy as np

from largepen.linalg.ldl.front import NO_LIMIT, RELAXATION, SAFE_GROWTH, store_inverse
from largepen.linalg.ldl.pointers import Pointer, at, routine, word


@routine
def _gather(
    front: Pointer, size: int, alive: Pointer, k: int, p: int, places: Pointer, u: Pointer
) -> tuple[int, float]:
    """List the nonzeros off the diagonal of row ``alive[p]``; return their count and the most."""
    c, count, largest = alive[p], 0, 0.0
    for q in range(k, p):
        places[count], u[count] = alive[q], front[c + alive[q] * size]
        largest = abs(u[count]) if abs(u[count]) > largest else largest
        count += u[count] != 0.0
    column = at(front, c * size)
    for q in range(p + 1, size):
        entry = column[alive[q]]
        places[count], u[count] = alive[q], entry
        largest = abs(entry) if abs(entry) > largest else largest
        count += entry != 0.0
    return count, largest


@routine
def _gather_pair(
    front: Pointer, size: int, alive: Pointer, k: int, c: int, r: int, places: Pointer, u: Pointer
) -> tuple[int, float, float]:
    """The same for two rows, interleaved in `u`. Also the growth of r alone, and of the pair."""
    a, b, d = front[c + c * size], front[max(c, r) + min(c, r) * size], front[r + r * size]
    count, own, largest = 0, abs(b), 0.0
    for q in range(k, size):
        i = alive[q]
        left, right = front[max(i, c) + min(i, c) * size], front[max(i, r) + min(i, r) * size]
        if i != c and i != r:
            places[count], u[2 * count], u[2 * count + 1] = i, left, right
            bound = abs(left) * (abs(d) + abs(b)) + abs(right) * (abs(a) + abs(b))
            own = abs(right) if abs(right) > own else own
            largest = bound if bound > largest else largest
            count += (left != 0.0) | (right != 0.0)
    determinant = abs(a * d - b * b)
    return count, own / abs(d), largest / determinant if determinant > 0.5 * b * b else np.inf


@routine
def _retire(alive: Pointer, k: int, c: int) -> None:
    """Make row c the pivot k."""
    q, carried = k, c
    while alive[q] != c:
        alive[q], carried = carried, alive[q]
        q += 1
    alive[q] = carried


@routine
def eliminate_small(
    front: Pointer, size: int, summed: int, rows: Pointer, max_growth: float, may_delay: int,
    inverse: Pointer, u: Pointer, alive: Pointer, indices: Pointer, factor: Pointer,
) -> tuple[int, int, int]:  # fmt: skip
    """Eliminate as `eliminate` does. Returns also how many entries of L it wrote to `factor`.

    `indices` receives, for each pivot, its row, its count of entries and their rows.
    """
    places = at(alive, size)
    for i in range(size):
        alive[i] = i
    k = p = word(0)
    negatives = failures = used = 0
    while k < summed:
        if failures >= summed - k:
            if summed - k <= may_delay or max_growth > NO_LIMIT:
                break
            max_growth, failures = max_growth * RELAXATION, 0
        if p < k or p >= summed:
            p = k
        c = r = word(alive[p])
        count, largest = _gather(front, size, alive, k, p, places, u)
        pivot, paired = front[c + c * size], False
        growth = 0.0 if largest < SAFE_GROWTH * abs(pivot) else largest / abs(pivot)
        if not growth <= SAFE_GROWTH:
            link = 0.0
            for a in range(count):
                if places[a] < summed and abs(u[a]) > link:
                    r, link = word(places[a]), abs(u[a])
        if r != c:
            count, rival, pair = _gather_pair(front, size, alive, k, c, r, places, u)
            if pair < growth and pair < rival:
                growth, paired = pair * pair, True
            elif min(growth, rival) <= max_growth:
                if rival < growth:
                    growth, c, pivot = rival, r, front[r + r * size]
                q = k
                while alive[q] != c:
                    q += 1
                count, _ = _gather(front, size, alive, k, q, places, u)
        p += 1
        if not growth <= max_growth:
            failures += 1
            continue

        failures = 0
        _retire(alive, k, c)
        indices[0], indices[1], column = rows[c], count, at(factor, used)
        if paired:
            _retire(alive, k + 1, r)
            link, other = front[max(c, r) + min(c, r) * size], front[r + r * size]
            determinant = pivot * other - link * link
            first, cross, second = other / determinant, -link / determinant, pivot / determinant
            more = at(indices, count + 2)
            more[0], more[1] = rows[r], count
            for a in range(count):
                left = first * u[2 * a] + cross * u[2 * a + 1]
                right = cross * u[2 * a] + second * u[2 * a + 1]
                column[a], column[count + a] = left, right
                indices[2 + a] = more[2 + a] = rows[places[a]]
                target = at(front, places[a] * size)
                for b in range(a, count):
                    target[places[b]] -= left * u[2 * b] + right * u[2 * b + 1]
            store_inverse(inverse, word(rows[c]), word(rows[r]), first, cross)
            store_inverse(inverse, word(rows[r]), word(rows[c]), second, cross)
            negatives += 1 if determinant < 0.0 else 2 * (first < 0.0)
        else:
            first = 1.0 / pivot
            for a in range(count):
                column[a] = left = first * u[a]
                indices[2 + a] = rows[places[a]]
                target = at(front, places[a] * size)
                for b in range(a, count):
                    target[places[b]] -= left * u[b]
            store_inverse(inverse, word(rows[c]), word(rows[c]), first, 0.0)
            negatives += first < 0.0
        width = 1 + paired
        indices = at(indices, width * (count + 2))
        used += width * count
        k += width
    return k, negatives, used
