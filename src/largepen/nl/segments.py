"""Check a file's segments against its header, and gather what they hold, all segments at once."""

from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.elements.patterns import Integers, spans
from largepen.nl.header import Header
from largepen.nl.records import BOUND_FIELDS, DATA, SEGMENTS, WIDTHS, Records

RANGE, UPPER, LOWER, FREE, EQUAL, COMPLEMENTS = range(6)
ON_VARIABLES, ON_CONSTRAINTS, ON_OBJECTIVES = range(3)  # kinds of suffix; 3 is the problem's
LARGEST_COUNT = 2**31


class Entries(NamedTuple):
    """The lines "index value" of some segments."""

    owner: Integers  # the number of the segment, among those asked for
    columns: Integers
    value: Vector
    records: Integers


class Bounds(NamedTuple):
    lower: Vector
    upper: Vector
    records: Integers


class Complementarity(NamedTuple):
    """Each row complements a variable; a side is 1 for its lower bound, 2 its upper, 3 both."""

    rows: Integers
    variables: Integers
    sides: Integers


class Segments:
    """A segment is known by its head: the record that has its letter."""

    def __init__(self, records: Records, header: Header) -> None:
        self.records, self.header = records, header
        self._widths = np.diff(records.starts)
        self._heads = np.flatnonzero(np.isin(records.letters, list(SEGMENTS.encode())))
        self._refuse_what_is_not_solved()
        self._check_letters()

    def heads(self, letters: str) -> Integers:
        return self._heads[np.isin(self.records.letters[self._heads], list(letters.encode()))]

    def ends(self, heads: Integers) -> Integers:
        """The record after the last of each segment."""
        bounds = np.append(self._heads, len(self.records.letters))
        return bounds[np.searchsorted(self._heads, heads) + 1]

    def numbered(self, letter: str, count: int, what: str, first: int = 0) -> Integers:
        """The heads of the segments of `count` items, each of which must have one."""
        found, numbers = self._distinct(letter, first + count, what)
        self.records.require(numbers >= first, found, f"{what}'s number must be {first} or more")
        heads = np.full(count, -1)
        heads[numbers - first] = found
        if len(found) < count:
            self._missing(f"there is no segment {letter}{first + heads.argmin()}")
        return heads

    def entries(self, heads: Integers, place: int, stop: int, what: str) -> Entries:
        """The lines that the number at `place` in each head announces."""
        records = self.records
        counts = records.index(heads, place, LARGEST_COUNT, "the number of lines")
        owner, lines = self._lines(heads, counts)
        records.require(self._widths[lines] == 2, lines, "expected an index and a value")
        return Entries(owner, records.index(lines, 0, stop, what), records.field(lines, 1), lines)

    def coefficients(self, heads: Integers, stop: int) -> Entries:
        """The linear terms of J, G or V segments."""
        entries = self.entries(heads, 1, stop, "the variable's number")
        finite = np.isfinite(entries.value)
        self.records.require(finite, entries.records, "a coefficient must be finite")
        return entries

    def linear_part(self, letter: str, rows: int, declared: int, what: str) -> Entries:
        """The J or G segments, with the row as the owner."""
        heads, numbers = self._distinct(letter, rows, what)
        entries = self.coefficients(heads, self.header.n)
        if (found := len(entries.columns)) < declared:
            self._missing(
                f"the {letter} segments have {found:,} of the {declared:,} lines declared"
            )
        return entries._replace(owner=numbers[entries.owner])

    def first_values(self, letter: str, size: int) -> Vector:
        """The x or d segment, with zeros for what it omits."""
        entries = self.entries(self.heads(letter), 0, size, "the index")
        finite = np.isfinite(entries.value)
        self.records.require(finite, entries.records, "a first value must be finite")
        return _scattered(entries, size)

    def suffixes(self, *names: str) -> dict[tuple[str, int], Vector]:
        """Those of these names, by name and kind, with zeros for what they omit."""
        header, heads, found = self.header, self.heads("S"), {}
        kinds = self.records.index(heads, 0, 8, "the kind of suffix") & 3  # 4 marks real values
        for kind, size in enumerate((header.n, header.m, header.objectives, 1)):
            own = heads[kinds == kind]
            entries = self.entries(own, 1, size, "the index")
            called = np.array([self.records.name(head) for head in own], object)[entries.owner]
            for name in names:
                if (chosen := called == name).any():
                    found[name, kind] = _scattered(entries, size, chosen)
        return found

    def check_column_counts(self) -> None:
        """They only help a reader to allocate, but a fault in them is one in the file."""
        heads = self.heads("kK")
        counts = self.records.index(heads, 0, self.header.n, "the number of columns")
        _, lines = self._lines(heads, counts)
        self.records.require(self._widths[lines] == 1, lines, "expected one count")
        self.records.index(lines, 0, LARGEST_COUNT, "the count")

    def bounds(self, letter: str, count: int) -> Bounds:
        """The b or r segment. A row that complements a variable is free."""
        records, heads = self.records, self.heads(letter)
        if len(heads) > 1:
            records.refuse(heads[1], f"this is a second {letter} segment")
        if count and not len(heads):
            self._missing(f"there is no {letter} segment, with the bounds")
        _, lines = self._lines(heads, np.full(len(heads), count))
        kinds = records.index(lines, 0, COMPLEMENTS + (letter == "r"), "the kind of bound")
        widths = np.array([1 + len(fields) for fields in BOUND_FIELDS])[kinds]
        cause = "this kind of bound has another count of numbers"
        records.require(self._widths[lines] == widths, lines, cause)
        first = records.field(lines, np.minimum(1, widths - 1))
        last = records.field(lines, widths - 1)
        lower = np.where(np.isin(kinds, (RANGE, LOWER, EQUAL)), first, -np.inf)
        return Bounds(lower, np.where(np.isin(kinds, (RANGE, UPPER, EQUAL)), last, np.inf), lines)

    def complementarity(self, rows: Bounds) -> Complementarity:
        records = self.records
        which = np.flatnonzero(records.field(rows.records, 0) == COMPLEMENTS)
        lines = rows.records[which]
        sides = records.index(lines, 1, 4, "the kind of complementarity")
        variables = records.index(lines, 2, self.header.n + 1, "the variable's number")
        records.require(variables > 0, lines, "a complemented variable is counted from 1")
        return Complementarity(which, variables - 1, sides)

    def _refuse_what_is_not_solved(self) -> None:
        records = self.records
        if len(functions := self.heads("F")):
            names = ", ".join(records.name(head) for head in functions[:10])
            records.refuse(functions[0], f"external functions are not supported: {names}")
        if len(logical := self.heads("L")):
            records.refuse(logical[0], "logical constraints are not supported")

    def _check_letters(self) -> None:
        records, letters = self.records, self.records.letters
        if not len(letters):
            self._missing("nothing follows the header")
        wrong = (letters != DATA) & (self._widths != WIDTHS[letters])
        if wrong.any():
            record = int(wrong.argmax())
            letter, width = chr(letters[record]), WIDTHS[letters[record]]
            if letter == "h":
                records.refuse(record, "strings are not supported")
            if width < 0:
                records.refuse(record, f"nothing in an .nl file starts with {letter!r}")
            records.refuse(record, f"{letter} takes {width} numbers, not {self._widths[record]}")
        if not len(self._heads) or self._heads[0]:
            records.refuse(0, "expected the letter of a segment")

    def _distinct(self, letter: str, stop: int, what: str) -> tuple[Integers, Integers]:
        heads = self.heads(letter)
        numbers = self.records.index(heads, 0, stop, f"{what}'s number")
        latest = np.zeros(stop, np.int64)
        np.maximum.at(latest, numbers, heads)
        cause = f"{what} has two {letter} segments"
        self.records.require(latest[numbers] == heads, latest[numbers], cause)
        return heads, numbers

    def _lines(self, heads: Integers, counts: Integers) -> tuple[Integers, Integers]:
        """The lines of data after each head. Only a V segment may go on beyond them."""
        records, ends, stops = self.records, self.ends(heads), heads + 1 + counts
        records.require(stops <= ends, ends, "the segment before has too few lines")
        complete = (stops == ends) | (records.letters[heads] == ord("V"))
        records.require(complete, stops, "the segment has more lines than it should")
        owner, lines = spans(heads + 1, counts)
        records.require(records.letters[lines] == DATA, lines, "expected a line of numbers")
        return owner, lines

    def _missing(self, cause: str) -> None:
        self.records.refuse(len(self.records.letters), cause)


def _scattered(entries: Entries, size: int, chosen: Mask | slice = slice(None)) -> Vector:
    values = np.zeros(size)
    values[entries.columns[chosen]] = entries.value[chosen]
    return values
