"""Names as integers, so that a loop can expand a million of them in a few array operations.

``X(I,J)`` with I = 3 and J = 4 is the same name as ``X3,4``. So a name is split into a stem and
a tail of digits, commas and minus signs, and its key holds the stem's number and the tail in
bijective base 12. Names whose stem no array uses are numbered downwards from -1. Keys never
collide, and the name can be recovered from its key.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from largepen.sif.cards import Card
from largepen.sif.errors import SIFError

Keys = NDArray[np.int64]

TAIL_CHARACTERS = "0123456789,-"
BASE = len(TAIL_CHARACTERS)
COMMA, MINUS = 11, 12
MAX_STEMS = 4096
MAX_TAIL = 2**63 // MAX_STEMS - BASE**13  # 14 characters fit; the format allows a name 10 in all


def encode_tail(tail: str) -> int:
    # The ordinary base-12 number, with each digit raised by one.
    ones = (BASE ** len(tail) - 1) // (BASE - 1)
    return int("0" + tail.replace(",", "a").replace("-", "b"), BASE) + ones


@lru_cache(maxsize=4096)
def encode_index(index: int) -> tuple[int, int]:
    """The code of an integer's digits, and the factor that makes room for them."""
    digits = str(index)
    return encode_tail(digits), BASE ** len(digits)


def encode_indices(indices: Keys) -> tuple[Keys, Keys]:
    """`encode_index` for an array."""
    least, greatest = indices.min(), indices.max()
    if 2 * (greatest - least + 1) < len(indices):  # nested loops repeat a few indices many times
        code, room = encode_indices(np.arange(least, greatest + 1))
        return code[indices - least], room[indices - least]
    rest, digit = np.divmod(np.abs(indices), 10)
    code, room = digit + 1, np.full(len(indices), BASE)
    while (more := rest > 0).any():
        rest, digit = np.divmod(rest, 10)
        code += more * (digit + 1) * room
        room[more] *= BASE
    negative = indices < 0
    code[negative] += MINUS * room[negative]
    room[negative] *= BASE
    return code, room


class Names:
    """The keys of one file's names."""

    def __init__(self, cards: Iterable[Card]) -> None:
        self._stems: dict[str, int] = {}
        for card in cards:
            if card.code.startswith(("X", "Z", "A")):
                for field in (card.field2, card.field3, card.field5):
                    if "(" in field:
                        stem = field.split("(")[0].rstrip(TAIL_CHARACTERS)
                        if self._stems.setdefault(stem, len(self._stems)) >= MAX_STEMS:
                            raise SIFError(f"more than {MAX_STEMS} array names", card.line)
        self._stem_list = list(self._stems)
        self._plain: list[str] = []
        self._keys: dict[str, int] = {}

    def key(self, name: str) -> int:
        if name not in self._keys:
            stem, tail = self.split(name)
            if stem is None or tail >= MAX_TAIL:
                self._plain.append(name)
                self._keys[name] = -len(self._plain)
            else:
                self._keys[name] = tail * MAX_STEMS + stem
        return self._keys[name]

    def split(self, name: str) -> tuple[int | None, int]:
        """The number of the stem, if an array uses it, and the code of the tail."""
        stem = name.rstrip(TAIL_CHARACTERS)
        return self._stems.get(stem), encode_tail(name[len(stem) :])

    def text(self, key: Any) -> str:
        if key < 0:
            return self._plain[-1 - key]
        code, stem = divmod(int(key), MAX_STEMS)
        tail = ""
        while code:
            code, digit = divmod(code - 1, BASE)
            tail = TAIL_CHARACTERS[digit] + tail
        return self._stem_list[stem] + tail


class NameList(Sequence[str]):
    """Names that are spelt out only when asked for."""

    def __init__(self, names: Names, keys: Keys) -> None:
        self._names, self._keys = names, keys

    def __len__(self) -> int:
        return len(self._keys)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self._names.text(key) for key in self._keys[index]]
        return self._names.text(self._keys[index])
