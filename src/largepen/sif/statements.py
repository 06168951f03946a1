"""What the cards of the data part do: assign a parameter, record an entry, or loop.

Operands read their value from a `Scope`, which gives either one number or, when a loop runs all
its passes at once, an array.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from largepen.sif.names import BASE, COMMA, MAX_STEMS

Symbol = str | int  # an integer parameter's name, or a real parameter's key


class Scope(Protocol):
    def value_of(self, symbol: Any, /) -> Any: ...
    def append_index(self, code: Any, name: str) -> Any: ...


@dataclass(slots=True)
class Constant:
    """A number, or the key of a name without indices."""

    value: Any

    def get(self, scope: Scope) -> Any:
        return self.value


@dataclass(slots=True)
class Integer:
    name: str

    def get(self, scope: Scope) -> Any:
        return scope.value_of(self.name)


@dataclass(slots=True)
class ArrayName:
    """The key of a name such as ``X(I,J)``."""

    stem: int
    tail: int
    indices: tuple[str, ...]

    def get(self, scope: Scope) -> Any:
        code = scope.append_index(self.tail, self.indices[0])
        for name in self.indices[1:]:
            code = scope.append_index(code * BASE + COMMA, name)
        return code * MAX_STEMS + self.stem


@dataclass(slots=True)
class Real:
    name: Constant | ArrayName

    def get(self, scope: Scope) -> Any:
        return scope.value_of(self.name.get(scope))


Operand = Constant | Integer | ArrayName | Real


@dataclass(slots=True)
class Assignment:
    line: int
    target: Integer | Real
    function: Callable[[Any, Any], Any]
    operands: tuple[Operand, Operand]


@dataclass(slots=True)
class Entry:
    """Adds a row to a table: three keys and a value."""

    line: int
    table: str
    operands: tuple[Operand, Operand, Operand, Operand]


@dataclass
class Loop:
    line: int
    index: str
    operands: list[Operand]  # first, last and step
    body: list["Statement"] = field(default_factory=list)

    @cached_property
    def written(self) -> set[Symbol]:
        """The scalar parameters that the loop assigns."""
        symbols: set[Symbol] = {self.index}
        for statement in self.body:
            symbols |= statement.written if isinstance(statement, Loop) else _assigned(statement)
        return symbols

    @cached_property
    def array_stores(self) -> int:
        """How many of the loop's own cards assign an entry of a real array."""
        return sum(isinstance(s, Assignment) and not _assigned(s) for s in self.body)

    @cached_property
    def is_parallel(self) -> bool:
        """Whether no pass of this loop, or of one inside it, needs an earlier pass."""
        return not _shares_array(self) and _assigns_before_use(self, self.written, set())


Statement = Assignment | Entry | Loop


def _assigned(statement: Assignment | Entry) -> set[Symbol]:
    if isinstance(statement, Entry):
        return set()
    if isinstance(statement.target, Integer):
        return {statement.target.name}
    name = statement.target.name
    return {name.value} if isinstance(name, Constant) else set()


def _used(statement: Statement) -> Iterator[Symbol]:
    operands = list(statement.operands)
    if isinstance(statement, Assignment) and not _assigned(statement):
        operands.append(statement.target)  # for its indices
    for operand in operands:
        name = operand.name if isinstance(operand, Real | Integer) else operand
        if isinstance(name, ArrayName):
            yield from name.indices
        elif name is not operand:
            yield name if isinstance(name, str) else name.value


def _assigns_before_use(loop: Loop, varying: set[Symbol], known: set[Symbol]) -> bool:
    known = (known - loop.written) | {loop.index}
    for statement in loop.body:
        if not varying.intersection(_used(statement)) <= known:
            return False
        if not isinstance(statement, Loop):
            known |= _assigned(statement)
        elif _assigns_before_use(statement, varying, known):
            known -= statement.written
        else:
            return False
    return True


def _real_accesses(loop: Loop) -> Iterator[tuple[int, bool, bool]]:
    """For each use of a real that may be in an array: its stem, if indexed, and if assigned."""
    for statement in loop.body:
        if isinstance(statement, Loop):
            yield from _real_accesses(statement)
            continue
        target = statement.target if isinstance(statement, Assignment) else None
        for operand in (target, *statement.operands):
            if isinstance(operand, Real):
                if isinstance(operand.name, ArrayName):
                    yield operand.name.stem, True, operand is target
                elif operand.name.value >= 0:
                    yield operand.name.value % MAX_STEMS, False, operand is target


def _shares_array(loop: Loop) -> bool:
    """Whether two uses of a real array might meet in an entry that one of them assigns."""
    by_stem: dict[int, list[tuple[bool, bool]]] = {}
    for stem, indexed, assigned in _real_accesses(loop):
        by_stem.setdefault(stem, []).append((indexed, assigned))
    return any(
        len(uses) > 1 and all(map(any, zip(*uses, strict=True))) for uses in by_stem.values()
    )
