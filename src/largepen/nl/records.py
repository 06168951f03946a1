"""The body of a file as records, alike for text and binary: a letter or none, and some numbers.

In a text file a record is a line.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from largepen.arrays import Mask, Vector
from largepen.elements.patterns import Integers
from largepen.linalg.threads import kernel
from largepen.nl.errors import NLError
from largepen.nl.header import Header
from largepen.nl.operators import IS_LIST

Bytes = NDArray[np.uint8]

DATA = 0  # the letter of a record that has none
LONGEST_NUMBER = 64  # characters
EXACT_DIGITS = 15  # a whole number of so many is a float exactly

#: The numbers that follow each letter: i is an integer of 4 bytes, h one of 2, and d a double.
FIELDS = {"C": "i", "L": "i", "O": "ii", "V": "iii", "F": "iii", "S": "ii", "J": "ii", "G": "ii"}
FIELDS |= {"d": "i", "x": "i", "k": "i", "K": "i", "r": "", "b": ""}
SEGMENTS = "".join(FIELDS)
FIELDS |= {"o": "i", "v": "i", "n": "d", "l": "i", "s": "h", "f": "ii"}
#: Those that follow the first digit of a bound: range, upper, lower, free, equal, complements.
BOUND_FIELDS = ("dd", "d", "d", "", "d", "ii")

WIDTHS = np.full(256, -1)  # how many numbers each letter has; -1 for an unknown one
WIDTHS[[ord(letter) for letter in FIELDS]] = [len(fields) for fields in FIELDS.values()]

_INTEGER_ROW, _REAL_PAIR, _INTEGER_PAIR = 1, 2, 3  # codes that no letter has
_LAYOUTS = {ord(letter): fields for letter, fields in FIELDS.items()}
_LAYOUTS |= {ord("0") + kind: fields for kind, fields in enumerate(BOUND_FIELDS)}
_LAYOUTS |= {_INTEGER_ROW: "i", _REAL_PAIR: "id", _INTEGER_PAIR: "ii"}
_SIZES = np.zeros((256, 3), np.int64)
for _code, _fields in _LAYOUTS.items():
    _SIZES[_code, : len(_fields)] = [{"h": 2, "i": 4, "d": 8}[field] for field in _fields]

_NEWLINE, _SPACE, _COMMENT, _UNDERSCORE, _ZERO = b"\n #_0"
_SUFFIX, _FUNCTION, _STRING, _OPERATOR, _ROW_BOUNDS, _BOUNDS = b"SFhorb"
_COUNTED_FIRST, _COUNTED_SECOND, _COLUMNS = tuple(b"dx"), tuple(b"VJG"), tuple(b"kK")


@dataclass
class Records:
    """Record k has the numbers from ``starts[k]`` to ``starts[k + 1]``."""

    data: bytes
    binary: bool
    letters: Bytes
    starts: Integers
    numbers: Vector
    offsets: Integers  # of each record in `data`, and then of the end

    def field(self, records: Integers, place: int | Integers) -> Vector:
        return self.numbers[self.starts[records] + place]

    def index(self, records: Integers, place: int, stop: float, what: str) -> Integers:
        """A field that must be a whole number from 0 to ``stop - 1``."""
        values = self.field(records, place)
        valid = (values >= 0) & (values < stop) & (values == np.floor(values))
        if not valid.all():
            first = valid.argmin()
            span = f"a whole number from 0 to {stop - 1:.0f}" if stop else "absent here"
            self.refuse(records[first], f"{what} is {values[first]:.15g}, but must be {span}")
        return values.astype(np.int64)

    def name(self, record: int) -> str:
        """The name that ends an S or F record."""
        text = self.data[self.offsets[record] + 1 : self.offsets[record + 1]]
        count = WIDTHS[self.letters[record]]
        words = [text[4 * count + 4 :]] if self.binary else text.split(b"#")[0].split()[count:]
        return b" ".join(words).decode(errors="replace")

    def require(self, valid: Mask, records: Integers, cause: str) -> None:
        if not valid.all():
            self.refuse(records[valid.argmin()], cause)

    def refuse(self, record: int, cause: str, kind: type[NLError] = NLError) -> NoReturn:
        """Raise an error at a record, or at the end of the file if there is no such record."""
        if record >= len(self.letters):
            cause = f"the file ends too soon: {cause}"
        offset = min(int(self.offsets[record]), len(self.data) - 1)
        if self.binary:
            raise kind(f"{cause} (at byte {offset:,} of a binary file)")
        raise kind(cause, self.data.count(b"\n", 0, offset) + 1)


def read_records(data: bytes, header: Header) -> Records:
    """The records after the header, up to the first string, which only refused features have."""
    raw = np.frombuffer(data, np.uint8)
    # Bounds both the records and their numbers. What is not needed is never touched.
    most = len(raw) + 1 if header.binary else np.count_nonzero(raw <= _SPACE) + 2
    letters, numbers = np.empty(most, np.uint8), np.empty(most)
    starts, offsets = np.zeros((2, most), np.int64)
    out: tuple[Any, Any, Any, Any] = letters, starts, numbers, offsets
    if header.binary:
        sizes = header.n, header.m, header.big_endian
        count, whole = _scan_binary(raw, header.length, *sizes, _SIZES, WIDTHS, IS_LIST, *out)
    else:
        spans = np.empty((most, 3), np.int64)
        count, others = _scan_text(raw, header.length, WIDTHS, spans, *out)
    ends = slice(count + 1)
    numbers = numbers[: starts[count]]
    records = Records(data, header.binary, letters[:count], starts[ends], numbers, offsets[ends])
    if not header.binary:
        _convert(records, raw, *spans[:others].T)
    elif not whole:
        records.refuse(count, "a record is cut off")
    if np.isnan(numbers).any():
        records.refuse(_owner(records, np.isnan(numbers).argmax()), "a number is NaN")
    return records


def _owner(records: Records, number: Any) -> int:
    return int(np.searchsorted(records.starts, number, side="right")) - 1


def _convert(
    records: Records, raw: Bytes, places: Integers, begins: Integers, lengths: Integers
) -> None:
    """Fill in the numbers that are not plain digits. NumPy rounds them correctly."""
    width = min(lengths.max(initial=1), LONGEST_NUMBER)
    table = np.zeros((len(places), width), np.uint8)
    _copy_words(raw, begins, lengths, table)
    words = table.view(f"S{width}").ravel()
    try:
        records.numbers[places] = words.astype(float)
    except ValueError:
        for place, begin, length, word in zip(places, begins, lengths, words, strict=True):
            try:
                float(word)
            except ValueError:
                text = records.data[begin : begin + min(length, 30)].decode(errors="replace")
                records.refuse(_owner(records, place), f"{text!r} is not a number")
        raise


@kernel
def _copy_words(raw: Bytes, begins: Integers, lengths: Integers, table: Bytes) -> None:
    """A word that Python might take for a number, though AMPL would not, is spoilt."""
    for row in range(len(table)):
        if lengths[row] <= LONGEST_NUMBER:
            for k in range(lengths[row]):
                table[row, k] = raw[begins[row] + k]
                if table[row, k] == _UNDERSCORE:
                    table[row, k] = _COMMENT


@kernel
def _scan_text(
    raw: Bytes,
    at: int,
    widths: Integers,
    spans: Integers,
    letters: Bytes,
    starts: Integers,
    numbers: Vector,
    offsets: Integers,
) -> tuple[int, int]:
    """Count the records, and the `spans`: place, start and length of each number not converted."""
    count = total = others = 0
    letter, in_record, skipping = DATA, False, False
    while at < len(raw) and letter != _STRING:
        char = raw[at]
        if char == _NEWLINE:
            in_record = skipping = False
        elif char == _COMMENT:
            skipping = True
        if skipping or char <= _SPACE:
            at += 1
        elif not in_record:
            letter = int(char) if 97 <= char | 32 <= 122 else DATA
            letters[count], offsets[count], starts[count] = letter, at, total
            count, in_record = count + 1, True
            at += letter != DATA
        elif letter in (_SUFFIX, _FUNCTION) and total - starts[count - 1] == widths[letter]:
            skipping = True  # its name
        else:
            begin, value, plain = at, 0.0, True
            while at < len(raw) and raw[at] > _SPACE and raw[at] != _COMMENT:
                digit = int(raw[at]) - _ZERO
                value, plain = 10 * value + digit, plain and 0 <= digit <= 9
                at += 1
            if not plain or at - begin > EXACT_DIGITS:
                spans[others, 0], spans[others, 1], spans[others, 2] = total, begin, at - begin
                others += 1
            numbers[total] = value
            total += 1
    starts[count], offsets[count] = total, at
    return count, others


@kernel
def _scan_binary(
    raw: Bytes,
    at: int,
    n: int,
    m: int,
    big_endian: bool,
    sizes: Integers,
    widths: Integers,
    is_list: Mask,
    letters: Bytes,
    starts: Integers,
    numbers: Vector,
    offsets: Integers,
) -> tuple[int, bool]:
    """Count the records, and say whether the last is whole. A letter announces its rows of data."""
    count = total = rows = layout = 0
    bits = np.zeros(1, np.int64)
    real = bits.view(np.float64)
    while at < len(raw):
        letter, code = DATA, layout
        starts[count], offsets[count] = total, at
        if rows <= 0 or layout == DATA:
            code = int(raw[at])
            at += 1
            if rows <= 0:
                letter = code
            else:
                numbers[total] = code - _ZERO
                total += 1
        rows -= 1
        named = letter in (_SUFFIX, _FUNCTION)
        for place in range(3 + named):
            size = 4 if named and place == widths[letter] else sizes[code, min(place, 2)]
            if size == 0 or (named and place > widths[letter]):
                break
            if at + size > len(raw):
                return count, False
            bits[0] = 0
            for k in range(size):
                bits[0] = bits[0] << 8 | raw[at + (k if big_endian else size - 1 - k)]
            at += size
            unused = 64 - 8 * size
            value = real[0] if size == 8 else float(bits[0] << unused >> unused)
            if named and place == widths[letter]:
                at += max(int(value), 0)  # the length of its name
            else:
                numbers[total] = value
                total += 1
        letters[count] = letter
        count += 1
        first, last = numbers[starts[count - 1]], numbers[max(total - 1, 0)]
        if letter == _OPERATOR and 0 <= first < len(is_list) and is_list[int(first)]:
            rows, layout = 1, _INTEGER_ROW
        elif letter in (_ROW_BOUNDS, _BOUNDS):
            rows, layout = m if letter == _ROW_BOUNDS else n, DATA
        elif letter in _COLUMNS:
            rows, layout = int(first), _INTEGER_ROW
        elif letter in _COUNTED_FIRST:
            rows, layout = int(first), _REAL_PAIR
        elif letter in _COUNTED_SECOND:
            rows, layout = int(numbers[starts[count - 1] + 1]), _REAL_PAIR
        elif letter == _SUFFIX:
            rows, layout = int(last), _REAL_PAIR if int(first) & 4 else _INTEGER_PAIR
        elif letter != DATA and widths[letter] < 0:
            break
    starts[count], offsets[count] = total, min(at, len(raw))
    return count, True
