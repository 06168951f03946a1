"""The ELEMENTS and GROUPS parts of a file, which define the types' functions in Fortran."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from largepen.arrays import Vector
from largepen.elements.differentiation import gradient_of, hessian_of
from largepen.elements.graph import Graph, GraphTooLarge
from largepen.elements.tape import Tape
from largepen.sif import fortran
from largepen.sif.cards import Card
from largepen.sif.data_part import Declaration
from largepen.sif.errors import SIFError
from largepen.sif.fortran import INTEGER, LOGICAL, REAL, Term
from largepen.sif.limits import MAX_OPERATIONS

_KINDS = {"I": INTEGER, "R": REAL, "L": LOGICAL}
_CODES = {"TEMPORARIES": "IRLMF", "GLOBALS": "AIE", "INDIVIDUALS": "TRAIEFGH"}


@dataclass
class FortranType:
    """An element or group type, compiled once its parameters are known."""

    line: int
    variables: list[str]
    parameters: list[str]
    cards: list[Card]
    temporaries: dict[str, str] = field(default_factory=dict)
    shared: list[Card] = field(default_factory=list)  # the GLOBALS section
    internal: Vector | None = None

    def bind(self, size: int, parameters: Sequence[Vector]) -> Tape:
        compiler = _Compiler(self)
        try:
            return compiler.compile(parameters)
        except SIFError as error:
            raise SIFError(error.cause, error.line or compiler.line) from None
        except GraphTooLarge as error:
            raise SIFError(str(error), compiler.line) from None


#: The elements of a QUADRATIC section.
PRODUCT = FortranType(0, ["U", "V"], [], [Card(0, "", "F", expression="U * V")])


class FunctionPart:
    """The definitions of the `declared` types of one `kind`: "element" or "group"."""

    def __init__(self, kind: str, cards: list[Card], declared: dict[str, Declaration]) -> None:
        self._kind, self._declared = kind, declared
        self._temporaries: dict[str, str] = {}
        self._globals: list[Card] = []
        self._individuals: dict[str, list[Card]] = {}
        section, current = "", None
        for card in _join_continuations(cards[1:-1]):
            if card.section:
                section = card.section
                if section not in _CODES:
                    raise SIFError(f"{section} may not come before this part's ENDATA", card.line)
            elif not section:
                continue  # some files repeat their declarations here
            elif card.code.removesuffix("+") not in tuple(_CODES[section]):
                raise SIFError(f"the code {card.code!r} has no meaning in {section}", card.line)
            elif section == "TEMPORARIES":
                if card.code in _KINDS:
                    self._temporaries[card.field2.upper()] = _KINDS[card.code]
            elif section == "GLOBALS":
                self._globals.append(card)
            elif card.code == "T":
                if card.field2 in self._individuals:
                    raise SIFError(f"the type {card.field2!r} is defined twice", card.line)
                current = self._individuals[card.field2] = [card]
            elif current is None:
                raise SIFError("INDIVIDUALS must start with a T card", card.line)
            else:
                current.append(card)

    def type(self, name: str) -> FortranType:
        declared, is_group = self._declared[name], self._kind == "group"
        if name not in self._individuals:
            cause = f"the {self._kind} type {name!r} is not defined after ENDATA"
            raise SIFError(f"{cause}, and external Fortran is not supported", declared.line)
        if not declared.variables or (is_group and len(declared.variables) > 1):
            count = len(declared.variables)
            raise SIFError(f"the {self._kind} type {name!r} has {count} variables", declared.line)
        header, *cards = self._individuals[name]
        if is_group:  # G and H cards need not name the only variable
            (only,) = declared.variables
            cards = [c._replace(field2=only, field3=only) if c.code in "GH" else c for c in cards]
        return FortranType(
            header.line,
            declared.internals or declared.variables,
            declared.parameters,
            [card for card in cards if card.code[0] != "R"],
            self._temporaries,
            self._globals,
            _transformation(header, [card for card in cards if card.code[0] == "R"], declared),
        )


def _join_continuations(cards: list[Card]) -> list[Card]:
    joined: list[Card] = []
    for card in cards:
        if not card.code.endswith("+") or card.code == "R+":
            joined.append(card)
        elif joined and joined[-1].code == card.code[0]:
            joined[-1] = joined[-1]._replace(expression=joined[-1].expression + card.expression)
        else:
            raise SIFError(f"{card.code} does not follow a card that it can continue", card.line)
    return joined


def _place(name: str, names: list[str], line: int) -> int:
    if name.upper() not in names:
        raise SIFError(f"{name!r} is not one of the variables {', '.join(names)}", line)
    return names.index(name.upper())


def _transformation(header: Card, cards: list[Card], declared: Declaration) -> Vector | None:
    """The matrix from elemental to internal variables."""
    if bool(cards) != bool(declared.internals):
        raise SIFError("a type has R cards exactly if it has internal variables", header.line)
    if not cards:
        return None
    matrix = np.zeros((len(declared.internals), len(declared.variables)))
    for card in cards:
        row = _place(card.field2, declared.internals, card.line)
        for name, number in ((card.field3, card.field4), (card.field5, card.field6)):
            if name:
                matrix[row, _place(name, declared.variables, card.line)] += card.number(number)
    return matrix


class _Compiler:
    """Follows a type's cards in order, keeping the node that each name stands for."""

    def __init__(self, kind: FortranType) -> None:
        self._type, self.line = kind, kind.line
        self._graph = Graph(len(kind.variables), MAX_OPERATIONS)
        self._terms: dict[str, Term] = {}
        self._unset: dict[int, SIFError] = {}
        self._value: int | None = None
        self._gradient: dict[int, int] = {}
        self._hessian: dict[tuple[int, int], int] = {}

    def compile(self, parameters: Sequence[Vector]) -> Tape:
        for card in self._type.shared:
            self._add(card)
        self._terms.update({name: Term(k, REAL) for k, name in enumerate(self._type.variables)})
        for name, values in zip(self._type.parameters, parameters, strict=True):
            self._terms[name] = Term(self._graph.constant(values), REAL)
        for card in self._type.cards:
            self._add(card)
        self.line = self._type.line
        return self._finish()

    def _lookup(self, name: str) -> Term:
        if name in self._terms:
            return self._terms[name]
        if name not in self._type.temporaries:
            raise SIFError(f"unknown name {name!r} in an expression")
        # As in Fortran, this is harmless unless a result depends on it.
        node = self._graph.new_node()
        self._unset[node] = SIFError(f"the temporary {name} is used before it is set", self.line)
        return Term(node, self._type.temporaries[name])

    def _add(self, card: Card) -> None:
        graph, variables, self.line = self._graph, self._type.variables, card.line
        term = fortran.parse(card.expression, graph, self._lookup)
        if card.code in "AIE":
            self._assign(card, term)
            return
        node = fortran.convert(graph, term, REAL).node
        if card.code == "F":
            self._value = node
        elif card.code == "G":
            self._gradient[_place(card.field2, variables, card.line)] = node
        else:
            i, j = sorted(_place(name, variables, card.line) for name in (card.field2, card.field3))
            self._hessian[i, j] = node

    def _assign(self, card: Card, term: Term) -> None:
        graph, name = self._graph, (card.field2 if card.code == "A" else card.field3).upper()
        if name not in self._type.temporaries and name not in self._terms:
            raise SIFError(f"{name!r} is not declared in TEMPORARIES")
        kind = self._type.temporaries.get(name, REAL)
        node = fortran.convert(graph, term, kind).node
        if card.code != "A":
            condition = fortran.convert(graph, self._lookup(card.field2.upper()), LOGICAL).node
            unset = graph.constant(False) if kind == LOGICAL else graph.zero
            old = self._terms[name].node if name in self._terms else unset
            branches = (node, old) if card.code == "I" else (old, node)
            node = graph.apply(np.where, condition, *branches)
        self._terms[name] = Term(node, kind)

    def _finish(self) -> Tape:
        graph, value, hessian = self._graph, self._value, self._hessian
        if value is None:
            raise SIFError("this type has no F card")
        outputs = [value, *self._gradient.values(), *hessian.values()]
        inputs = (a for node in graph.needed_for(outputs) for a in graph.operations[node][1])
        if unset := self._unset.keys() & {*outputs, *inputs}:
            raise self._unset[min(unset)]
        gradient = [self._gradient.get(i, graph.zero) for i in range(graph.size)]
        if not self._gradient:
            gradient = gradient_of(graph, value)
        return Tape(graph, value, gradient, hessian or hessian_of(graph, gradient))
