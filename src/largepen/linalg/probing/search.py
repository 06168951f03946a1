"""Find the entries of a sparse operator, in any order of its rows and columns.

Each round hashes the columns into buckets. A bucket is probed with random weights, and again with
those weights times each digit of a column's rank in the bucket. Where a row has just one unknown
entry in the bucket, the ratios of the answers are those digits, and so name the column. Entries
found are subtracted from later rounds, until no row has anything left. This is the peeling decoder
of an invertible Bloom filter (Goodrich and Mitzenmacher), run on all rows at once.
"""

import itertools
import math

import numpy as np
import scipy.sparse

from largepen.arrays import Mask, Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.probing.budget import MOST_NUMBERS
from largepen.linalg.probing.probe import Noise, Probe

LONGEST_ROW = 100  # an operator whose typical row has more entries is dense
MOST_PRODUCTS = 2000
SAMPLED_ROWS = 3
NEGLIGIBLE = 1e-8  # of a row's size: the aim for the largest entry that may go unseen
FEWEST_LEVELS = 16  # of a digit
MARGIN = 20.0  # an entry is read if the noise moves a digit by less than 1 / MARGIN
DIGIT_SLACK = 1e-6  # a digit may always be this far from a whole number
DOUBT = 4.0  # on the noise of a row, for each round that cannot read what is left in it
FEWEST_BUCKETS = 3  # after the first round; three separate pairs at the least cost
BUCKETS_PER_COLLISION = 2.3  # a bucket that cannot be read holds about this many entries


def levels_for(noise: Noise) -> float:
    """How many values one digit can take."""
    return max(FEWEST_LEVELS, NEGLIGIBLE / (MARGIN * noise.relative))


def unseen(probe: Probe, noise: Noise, size: Vector) -> Vector:
    """The largest part of each row's product that the search may leave unexplained."""
    return MARGIN * min(levels_for(noise), max(len(probe.steps), 2)) * noise.of(probe, size)


def find_entries(
    probe: Probe, noise: Noise, size: Vector, known: SparseMatrix | None = None
) -> tuple[SparseMatrix, Noise] | None:
    """The matrix behind the probe and the noise that it showed, or None if it is dense.

    `size` is that of each row's product. The rows in which something is `known` are taken as whole.
    """
    if not np.isfinite(size).all():
        return None
    search = _Search(probe, noise, size, known or SparseMatrix.zero(*probe.operator.shape))
    buckets = search.first_buckets()
    if buckets > 2 * LONGEST_ROW:
        return None
    budget = MOST_PRODUCTS if probe.has_rows else min(MOST_PRODUCTS, len(probe.steps))
    for round_ in itertools.count():
        left, cost = int(search.open_rows.sum()), buckets * (1 + search.digits(buckets))
        if not left or (probe.has_rows and left <= 2 * cost and search.read_open_rows()):
            return search.matrix(), search.noise
        budget -= cost
        if budget < 0 or buckets > 2 * LONGEST_ROW or len(search.known.data) > MOST_NUMBERS:
            break
        collisions = search.decode_round(buckets, round_)
        buckets = max(FEWEST_BUCKETS, math.ceil(BUCKETS_PER_COLLISION * collisions))
    return None


class _Search:
    """The entries `known` so far, each times its column's step, and the rows with more to find."""

    def __init__(self, probe: Probe, noise: Noise, size: Vector, known: SparseMatrix) -> None:
        self._probe, self.noise, self._size = probe, noise, size.copy()
        self._columns = np.flatnonzero(probe.steps)
        self.known = known.scaled(columns=probe.steps)
        self.open_rows: Mask = (size > self._unseen()) & (np.diff(known.indptr) == 0)

    def first_buckets(self) -> int:
        """Enough for the typical row, if a few can be read."""
        rows = np.flatnonzero(self.open_rows)
        if not self._probe.has_rows or len(rows) <= SAMPLED_ROWS:
            return 1
        sample = np.random.default_rng(0).choice(rows, SAMPLED_ROWS, replace=False)
        lengths = [len(self._entries_of(row)[0]) for row in self._probe.rows(sample)]
        return max(2 * int(np.median(lengths)) - 1, 1)

    def digits(self, buckets: int) -> int:
        """How many a rank in a bucket has."""
        ranks = max(len(self._columns) / buckets, 2)
        return math.ceil(math.log(ranks) / math.log(levels_for(self.noise)))

    def decode_round(self, buckets: int, round_: int) -> float:
        """Find more entries. Return in how many buckets an open row had several, on average."""
        # Kronecker's hash is universal, and treats all rows of a stencil alike.
        multiplier = (math.sqrt(5 + 4 * round_ * (round_ + 2)) + round_ * math.pi - 1) / 2 % 1
        hashed = (self._columns * multiplier % 1 * buckets).astype(np.int16)
        members = [self._columns[hashed == bucket] for bucket in range(buckets)]
        digits, weights = self.digits(buckets), self._probe.weights(3 + round_)
        levels = max(math.ceil((max(map(len, members)) + 0.5) ** (1 / digits)), 2)

        def coded(columns: np.ndarray, place: int | None) -> Vector:
            w = np.zeros(len(weights))
            w[columns] = weights[columns]
            if place is not None:
                w[columns] *= np.arange(len(columns)) // levels**place % levels / levels
            return w

        places = None, *range(digits)
        asked, kept = itertools.tee(coded(cs, place) for cs in members for place in places)
        answers = zip(kept, self._probe.products(asked), strict=True)
        found, collisions = [], np.zeros(len(self._size), np.int32)
        read = np.zeros(len(self._size), bool)
        for columns in members:
            rest = [self._unexplained(*next(answers)) for _ in places]
            rows, ranks, clear = self._decode(rest, levels, len(columns))
            collisions[rows[~clear]] += 1
            rows, hit = rows[clear], columns[ranks[clear]]
            read[rows] = True
            found.append((rest[0][rows] / weights[hit], rows, hit))
        self._add(found, self.known)
        self.open_rows = collisions > 0
        self.noise = self.noise._replace(
            excess=self.noise.excess
            * np.where(self.open_rows & ~read & (2 * collisions <= buckets), DOUBT, 1.0)
        )
        return float(collisions.sum() / max(self.open_rows.sum(), 1))

    def read_open_rows(self) -> bool:
        """Read the rows that are left, which are long ones or few. False if they are too large."""
        rows, found, total = np.flatnonzero(self.open_rows), [], len(self.known.data)
        for index, row in zip(rows, self._probe.rows(rows), strict=True):
            columns, values = self._entries_of(row)
            found.append((values, np.full(len(columns), index), columns))
            if (total := total + len(columns)) > MOST_NUMBERS:
                return False
        self._add(found, self.known.with_data(self.known.data * ~self.open_rows[self.known.rows]))
        return True

    def matrix(self) -> SparseMatrix:
        """Without the entries that one round misread and a later one took back."""
        known = self.known.to_scipy().copy()
        known.data[np.abs(known.data) <= self._unseen()[self.known.rows] / MARGIN] = 0.0
        known.eliminate_zeros()
        known.data /= self._probe.steps[known.indices]
        return SparseMatrix.from_scipy(known)

    def _unseen(self) -> Vector:
        return unseen(self._probe, self.noise, self._size)

    def _unexplained(self, weights: Vector, product: Vector) -> Vector:
        np.maximum(self._size, np.abs(product), out=self._size)
        return product - self.known.dot(weights)

    def _decode(
        self, rest: list[Vector], levels: int, count: int
    ) -> tuple[np.ndarray, np.ndarray, Mask]:
        """The rows with unknown entries, the rank that each names, and whether that is clear."""
        rows = np.flatnonzero(np.abs(rest[0]) > self._unseen())
        plain = rest[0][rows]
        blur = levels * self.noise.of(self._probe, self._size)[rows] / np.abs(plain)
        ranks, clear = np.zeros(len(rows)), np.ones(len(rows), bool)
        for place, product in enumerate(rest[1:]):
            ratio = levels * product[rows] / plain
            digit = np.rint(ratio)
            clear &= (np.abs(ratio - digit) <= blur + DIGIT_SLACK) & (digit >= 0) & (digit < levels)
            ranks += digit * levels**place
        clear &= ranks < count
        return rows, np.where(clear, ranks, 0).astype(np.intp), clear

    def _entries_of(self, row: Vector) -> tuple[np.ndarray, Vector]:
        row = row * self._probe.steps
        sizes = np.abs(row)
        columns = np.flatnonzero(sizes > MARGIN * self.noise.relative * sizes.max(initial=0.0))
        return columns, row[columns]

    def _add(self, found: list[tuple[Vector, np.ndarray, np.ndarray]], old: SparseMatrix) -> None:
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        new = scipy.sparse.csr_array((values, (rows, columns)), old.shape)
        self.known = SparseMatrix.from_scipy(old.to_scipy() + new)
