"""Numbering the variables, groups and elements, and looking up the names that cards give."""

from typing import Any

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.sif.data_part import DEFAULT
from largepen.sif.errors import SIFError
from largepen.sif.interpreter import Table
from largepen.sif.names import Keys, Names


class Catalogue:
    """Things of one kind, numbered in the order in which the file first names them."""

    def __init__(self, kind: str, names: Names, mentions: Keys, lines: Keys) -> None:
        self.kind, self._names = kind, names
        self._sorted, first = np.unique(mentions, return_index=True)
        order = np.argsort(first)
        self.first_mention = first[order]
        self.keys, self.lines = mentions[self.first_mention], lines[self.first_mention]
        self._numbers = np.empty_like(order)
        self._numbers[order] = np.arange(len(order))

    def __len__(self) -> int:
        return len(self.keys)

    def describe(self, number: Any) -> str:
        return f"{self.kind} {self._names.text(self.keys[number])!r}"

    def holds(self, keys: Keys) -> Mask:
        return np.isin(keys, self._sorted)

    def find(self, keys: Keys, lines: Keys) -> Keys:
        """The numbers of `keys`, which cards on `lines` name."""
        places = np.searchsorted(self._sorted, keys)
        unknown = places == len(self)
        if not unknown.any():
            unknown = self._sorted[places] != keys
        if unknown.any():
            name = self._names.text(keys[unknown.argmax()])
            raise SIFError(f"unknown {self.kind} {name!r}", lines[unknown.argmax()])
        return self._numbers[places]

    def split_default(self, table: Table) -> tuple[Table, Table]:
        """The entries that set a default, and those that name something."""
        is_default = table.first == self._names.key(DEFAULT)
        return table.where(is_default), table.where(~is_default)

    def values(self, table: Table, default: float) -> Vector:
        """One value each: the last that `table` gives it, or else the last default."""
        defaults, table = self.split_default(table)
        values = np.full(len(self), defaults.value[-1] if len(defaults.value) else default)
        values[self.find(table.first, table.line)] = table.value
        return values
