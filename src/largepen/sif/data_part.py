"""From the cards between NAME and ENDATA to statements and type declarations."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from largepen.sif import mps, parameters
from largepen.sif.cards import Card
from largepen.sif.errors import SIFError
from largepen.sif.limits import MAX_INTEGER, MAX_LOOP_DEPTH, MAX_TYPE_VARIABLES
from largepen.sif.names import Names
from largepen.sif.statements import (
    ArrayName,
    Assignment,
    Constant,
    Entry,
    Integer,
    Loop,
    Operand,
    Real,
    Statement,
)

DEFAULT, SCALE = "'DEFAULT'", "'SCALE'"
_UNUSED = Constant(0)
_ROW_SECTIONS = "VARIABLES", "CONSTANTS", "RANGES"
_BOUND_CODES = {
    array_code: code
    for code, letter in zip(("LO", "UP", "FX", "FR", "MI", "PL"), "LUXRMP", strict=True)
    for array_code in (code, "X" + letter, "Z" + letter)
} | {"LI": "LO", "UI": "UP", "BV": "BV"}


@dataclass
class Declaration:
    """The names that an element or group type uses."""

    line: int
    variables: list[str] = field(default_factory=list)
    internals: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)


class DataPart:
    """The parsed data part, with the values in `overrides` on its settable parameters."""

    def __init__(
        self, cards: list[Card], overrides: Mapping[str, Any], is_mps: bool = False
    ) -> None:
        self.name, self.names, self.last_line = cards[0].field3, Names(cards), cards[-1].line
        self.is_mps, self.sense = is_mps, mps.sense(cards)
        self.free_rows = mps.free_rows(cards, is_mps)
        self.program: list[Statement] = []
        self.element_types: dict[str, Declaration] = {}
        self.group_types: dict[str, Declaration] = {}
        self.settable: dict[str, float] = {}
        self._overrides = overrides
        self._loops: list[Loop] = []
        self._vectors: dict[str, str] = {}
        self._section, self._sections_seen = "NAME", set[str]()
        self._between_markers = False  # of MPS, around integer variables
        self._read(cards[1:-1])
        for name in overrides:
            if name not in self.settable:
                valid = ", ".join(self.settable) or "none"
                raise SIFError(f"{name!r} is not a parameter of this file; it has {valid}")

    def _read(self, cards: list[Card]) -> None:
        readers: dict[str, Callable[[Card], None]] = {
            "NAME": self._preamble,
            "VARIABLES": self._variable,
            "GROUPS": self._group,
            "CONSTANTS": self._group_value,
            "RANGES": self._group_value,
            "BOUNDS": self._bound,
            "START POINT": self._start,
            "QUADRATIC": self._quadratic,
            "QMATRIX": self._quadratic,
            "OBJSENSE": self._preamble,
            "OBJNAME": self._preamble,
            "ELEMENT TYPE": self._declaration,
            "ELEMENT USES": self._element_use,
            "GROUP TYPE": self._declaration,
            "GROUP USES": self._group_use,
            "OBJECT BOUND": lambda card: None,  # a hint that no method needs
        }
        for card in cards:
            if card.section:
                if card.section not in readers or card.section == "NAME":
                    raise SIFError(f"{card.section} may only come after ENDATA", card.line)
                self._require_closed_loops()
                self._section = card.section
                self._sections_seen.add(card.section)
            elif card.code in parameters.CODES:
                self._add(self._assignment(card))
            elif card.code in ("DO", "DI", "OD", "ND"):
                self._loop(card)
            else:
                readers[self._section](card)
        self._require_closed_loops()

    def _add(self, statement: Statement) -> None:
        (self._loops[-1].body if self._loops else self.program).append(statement)

    def _require_closed_loops(self) -> None:
        if self._loops:
            raise SIFError("this loop has no OD or ND in its section", self._loops[-1].line)

    def _loop(self, card: Card) -> None:
        if card.code == "DO":
            if len(self._loops) == MAX_LOOP_DEPTH:
                raise SIFError(f"loops are nested more than {MAX_LOOP_DEPTH} deep", card.line)
            limits: list[Operand] = [Integer(card.field3), Integer(card.field5), Constant(1)]
            loop = Loop(card.line, _required(card, card.field2), limits)
            self._add(loop)
            self._loops.append(loop)
        elif card.code == "DI":
            if not self._loops:
                raise SIFError("DI must follow a DO card", card.line)
            if card.field2 == self._loops[-1].index:
                self._loops[-1].operands[2] = Integer(card.field3)
        else:
            del self._loops[-1 if card.code == "OD" else 0 :]

    def _name(self, card: Card, text: str) -> Constant | ArrayName:
        head, bracket, rest = _required(card, text).partition("(")
        if not bracket or not card.code.startswith(("X", "Z", "A")):
            return Constant(self.names.key(text))
        inside, bracket, _ = rest.partition(")")
        if not bracket:
            raise SIFError(f"the array name {text!r} has no closing bracket", card.line)
        indices = tuple(filter(None, map(str.strip, inside.split(","))))
        stem, tail = self.names.split(head)
        if stem is None or not indices:
            return Constant(self.names.key(head))
        return ArrayName(stem, tail, indices)

    def _assignment(self, card: Card) -> Assignment:
        def parameter(text: str, is_integer: bool) -> Integer | Real:
            return Integer(_required(card, text)) if is_integer else Real(self._name(card, text))

        is_integer = card.code[0] == "I"
        target = parameter(card.field2, is_integer)
        if card.code in parameters.CALLS:
            if card.field3 not in parameters.FUNCTIONS:
                valid = ", ".join(parameters.FUNCTIONS)
                raise SIFError(f"unknown function {card.field3!r}; use one of {valid}", card.line)
            function = parameters.FUNCTIONS[card.field3]
            argument = self._number(card) if card.code[1] == "F" else parameter(card.field5, False)
            return Assignment(card.line, target, lambda a, _: function(a), (argument, _UNUSED))
        converts = card.code in parameters.CONVERSIONS
        operation, *fields = parameters.OPERATIONS["=" if converts else card.code[1]]
        operands = {
            k: self._number(card)
            if k == 4
            else parameter(card.field3 if k == 3 else card.field5, is_integer != converts)
            for k in set(fields)
        }
        return Assignment(card.line, target, operation, (operands[fields[0]], operands[fields[1]]))

    def _number(self, card: Card) -> Constant:
        """Field 4 of a parameter card, unless the caller has set the parameter."""
        value, name, is_integer = card.number(card.field4), card.field2, card.code[0] == "I"
        settable = card.settable and card.code in ("IE", "RE")
        if settable and name in self._overrides:
            value = _override(card, self._overrides[name], is_integer)
        if is_integer:
            if abs(value) >= MAX_INTEGER:
                raise SIFError(f"{value:g} is too large for an integer", card.line)
            value = int(value)
        if settable:
            self.settable[name] = value
        return Constant(value)

    def _record(self, card: Card, table: str, *keys: Operand, value: Operand = _UNUSED) -> None:
        first, second, third = (*keys, _UNUSED, _UNUSED)[:3]
        self._add(Entry(card.line, table, (first, second, third, value)))

    def _pairs(self, card: Card, blank: float = 0.0) -> Iterator[tuple[str, Operand]]:
        """The names in fields 3 and 5 with their values. A Z card has one, valued by field 5."""
        if card.code.startswith("Z"):
            if card.field3:
                yield card.field3, Real(self._name(card, card.field5))
            return
        for name, number in ((card.field3, card.field4), (card.field5, card.field6)):
            if name and not (name in self.free_rows and self._section in _ROW_SECTIONS):
                yield name, Constant(card.number(number, blank))
            if name in (DEFAULT, SCALE) and not card.field6:
                return  # so field 5 can only be a remark

    def _kind(self, card: Card, *allowed: str) -> str:
        """The card's code, without the X or Z that marks array names."""
        kind = card.code[1:] if card.code.startswith(("X", "Z")) else card.code
        if kind not in allowed:
            raise self._bad_code(card)
        return kind

    def _bad_code(self, card: Card) -> SIFError:
        return SIFError(f"the code {card.code!r} has no meaning in {self._section}", card.line)

    def _in_first_vector(self, card: Card) -> bool:
        """A section may hold several named vectors, of which the first is the problem's."""
        return self._vectors.setdefault(self._section, card.field2) == card.field2

    def _preamble(self, card: Card) -> None:
        if card.field3 or card.field4:  # a stray name alone occurs in the collection
            raise self._bad_code(card)

    def _variable(self, card: Card) -> None:
        if card.field3 == "'MARKER'":
            self._between_markers = "INTORG" in card.expression
            return
        self._kind(card, "")
        variable = self._name(card, card.field2)
        self._record(card, "variables", variable)
        if self._between_markers or _marks_integer(card):
            self._record(card, "integer", variable, Constant("ZERO-ONE" in card.field3))
        if _marks_integer(card) or self._is_remark(card, "GROUPS"):
            return
        for name, value in self._pairs(card):
            if name != SCALE:
                self._record(card, "linear", self._name(card, name), variable, value=value)

    def _is_remark(self, card: Card, section: str) -> bool:
        """Whether field 3 is only a word: it has no value, and `section` is yet to come."""
        has_value = card.field5 if card.code.startswith("Z") else card.field4
        return not has_value and section not in self._sections_seen

    def _group(self, card: Card) -> None:
        kind = self._kind(card, "N", "E", "L", "G", "DN", "DE", "DL", "DG")
        group = self._name(card, card.field2)
        self._record(card, "groups", group, Constant(ord(kind[-1])))
        if self._is_remark(card, "VARIABLES"):
            return
        for name, value in self._pairs(card):
            if name == SCALE:
                self._record(card, "scales", group, value=value)
            else:
                table = "combinations" if kind[0] == "D" else "linear"
                self._record(card, table, group, self._name(card, name), value=value)

    def _group_value(self, card: Card) -> None:
        self._kind(card, "", "N", "E", "L", "G")
        if self._in_first_vector(card):
            for name, value in self._pairs(card):
                self._record(card, self._section.lower(), self._name(card, name), value=value)

    def _bound(self, card: Card) -> None:
        if card.code not in _BOUND_CODES:
            raise self._bad_code(card)
        if not self._in_first_vector(card):
            return
        code, variable = _BOUND_CODES[card.code], self._name(card, card.field3)
        if card.code in ("LI", "UI", "BV"):
            self._record(card, "integer", variable, Constant(code == "BV"))
        if code in ("FR", "MI"):
            self._record(card, "lower", variable, Constant(code == "MI"), value=Constant(-math.inf))
        if code in ("FR", "PL"):
            self._record(card, "upper", variable, value=Constant(math.inf))
        if code in ("LO", "FX"):
            self._record(card, "lower", variable, value=next(self._pairs(card))[1])
        if code in ("UP", "FX"):
            self._record(card, "upper", variable, value=next(self._pairs(card))[1])

    def _start(self, card: Card) -> None:
        kind = self._kind(card, "", "V", "M")
        if self._in_first_vector(card) and kind != "M":
            for name, value in self._pairs(card):
                maybe_multiplier = Constant(kind == "")
                self._record(card, "start", self._name(card, name), maybe_multiplier, value=value)

    def _quadratic(self, card: Card) -> None:
        self._kind(card, "")
        row = self._name(card, card.field2)
        for name, value in self._pairs(card):
            self._record(card, self._section.lower(), row, self._name(card, name), value=value)

    def _declaration(self, card: Card) -> None:
        is_element = self._section == "ELEMENT TYPE"
        if card.code not in (("EV", "IV", "EP") if is_element else ("GV", "GP")):
            raise self._bad_code(card)
        types = self.element_types if is_element else self.group_types
        declared = types.setdefault(_required(card, card.field2), Declaration(card.line))
        lists = {"IV": declared.internals, "EP": declared.parameters, "GP": declared.parameters}
        names = lists.get(card.code, declared.variables)
        for name in filter(None, (card.field3.upper(), card.field5.upper())):
            if name in names:
                raise SIFError(f"{name} is declared twice in type {card.field2}", card.line)
            if len(names) == MAX_TYPE_VARIABLES:
                raise SIFError(f"a type has more than {MAX_TYPE_VARIABLES} names", card.line)
            names.append(name)

    def _type_name(self, card: Card) -> Constant:
        return Constant(self.names.key(_required(card, card.field3)))

    def _fortran_name(self, card: Card, text: str) -> Constant:
        return Constant(self.names.key(_required(card, text).upper()))

    def _element_use(self, card: Card) -> None:
        kind, element = self._kind(card, "T", "V", "P"), self._name(card, card.field2)
        if kind == "T":
            self._record(card, "element types", element, self._type_name(card))
        elif kind == "V":
            slot, variable = self._fortran_name(card, card.field3), self._name(card, card.field5)
            self._record(card, "element variables", element, slot, variable)
        else:
            self._type_parameters(card, "element parameters", element)

    def _group_use(self, card: Card) -> None:
        if not card.code and card.field2 == DEFAULT:
            card = card._replace(code="T")
        kind, group = self._kind(card, "T", "E", "P"), self._name(card, card.field2)
        if kind == "T":
            self._record(card, "group types", group, self._type_name(card))
        elif kind == "E":
            for name, weight in self._pairs(card, blank=1.0):
                self._record(card, "terms", group, self._name(card, name), value=weight)
        else:
            self._type_parameters(card, "group parameters", group)

    def _type_parameters(self, card: Card, table: str, owner: Operand) -> None:
        for name, value in self._pairs(card):
            self._record(card, table, owner, self._fortran_name(card, name), value=value)


def _marks_integer(card: Card) -> bool:
    """The collection also writes these marks without their quotes, and then without a value."""
    is_mark = card.field3.strip("'") in ("INTEGER", "ZERO-ONE")
    return is_mark and ("'" in card.field3 or not card.field4)


def _required(card: Card, name: str) -> str:
    if not name:
        raise SIFError("a name is missing (names start in columns 5, 15 and 40)", card.line)
    return name


def _override(card: Card, given: Any, is_integer: bool) -> float:
    try:
        value = card.number(given, math.nan) if isinstance(given, str) else float(given)
    except (TypeError, ValueError, OverflowError):
        value = math.nan
    if not math.isfinite(value) or (is_integer and not value.is_integer()):
        kind = "an integer" if is_integer else "a finite number"
        raise SIFError(f"the parameter {card.field2} must be {kind}, not {given!r}", card.line)
    return value
