"""Running the data part's statements, which fills tables of entries.

A loop whose passes are independent runs them all at once, on arrays with one lane for each
pass. Any other loop runs pass by pass. Both give the same tables, in the same order.
"""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from largepen.arrays import Vector
from largepen.sif.errors import SIFError
from largepen.sif.limits import (
    MAX_ARRAY_VALUES,
    MAX_CARD_EXECUTIONS,
    MAX_ENTRIES,
    MAX_INTEGER,
    MAX_LOOP_PASSES,
)
from largepen.sif.names import MAX_TAIL, Keys, Names, encode_index, encode_indices
from largepen.sif.statements import Assignment, Entry, Integer, Loop, Statement, Symbol

MIN_LANES = 24  # a shorter loop is quicker pass by pass
# So much of a nest of loops shows whether the rest of it can stay within the limits.
FORECAST_PASSES, FORECAST_EXECUTIONS = 10, 100_000

_BAD_INTEGER = "an integer parameter overflows or is divided by zero"
_LONG_NAME = "an array name is too long with its indices written out"
_ZERO_STEP = "a loop has step zero"
_TOO_LONG = f"the loops would execute more than {MAX_CARD_EXECUTIONS:,} cards"


class Table(NamedTuple):
    """Entries in the order in which the file makes them."""

    line: Keys
    first: Keys
    second: Keys
    third: Keys
    value: Vector

    def where(self, selection: Any) -> "Table":
        return Table(*(column[selection] for column in self))


_TYPES: tuple[Any, ...] = (np.int64, np.int64, np.int64, np.int64, np.float64)
_EMPTY = Table(*(np.zeros(0, dtype) for dtype in _TYPES))


def join(tables: list[Table]) -> Table:
    return Table(*map(np.concatenate, zip(_EMPTY, *tables, strict=True)))


def run(program: list[Statement], names: Names) -> dict[str, Table]:
    """Execute `program`. A table that it never adds to is empty."""
    machine = _Machine(names)
    try:
        machine.run(program)
    except SIFError as error:
        raise SIFError(error.cause, machine.line) from None
    for table in list(machine.rows):
        machine.flush(table)
    tables = {table: join(chunks) for table, chunks in machine.chunks.items()}
    return defaultdict(lambda: _EMPTY, tables)


def _check_size(executions: float, entries: float, stored: float) -> None:
    if executions > MAX_CARD_EXECUTIONS:
        raise SIFError(_TOO_LONG)
    if entries > MAX_ENTRIES:
        raise SIFError(f"the loops would declare more than {MAX_ENTRIES:,} entries")
    if stored > MAX_ARRAY_VALUES:
        raise SIFError(f"the loops would store more than {MAX_ARRAY_VALUES:,} values in arrays")


class _Parameters(dict[Symbol, Any]):
    def __init__(self, names: Names) -> None:
        self._names = names

    def __missing__(self, symbol: Symbol) -> int:
        if not isinstance(symbol, str):
            raise SIFError(f"the real parameter {self._names.text(symbol)!r} has no value")
        if not re.fullmatch("-?[0-9]+", symbol):  # a numeral stands for itself
            raise SIFError(f"the integer parameter {symbol!r} has no value")
        self[symbol] = int(symbol)
        return self[symbol]


class _Machine:
    """Executes one card at a time."""

    def __init__(self, names: Names) -> None:
        self.line = self.executions = self.entries = self.stored = 0
        self.values = _Parameters(names)
        self.value_of = self.values.__getitem__
        self.rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
        self.chunks: dict[str, list[Table]] = defaultdict(list)

    def append_index(self, code: int, name: str) -> int:
        digits, room = encode_index(self.values[name])
        code = code * room + digits
        if code >= MAX_TAIL:
            raise SIFError(_LONG_NAME)
        return code

    def charge(self, loop: Loop, passes: int) -> None:
        """Count a loop's own cards against the limits, before it runs."""
        if passes > MAX_LOOP_PASSES:
            raise SIFError(f"this loop would make more than {MAX_LOOP_PASSES:,} passes")
        self.executions += passes * (len(loop.body) + 1)
        self.entries += passes * sum(isinstance(statement, Entry) for statement in loop.body)
        self.stored += passes * loop.array_stores
        _check_size(self.executions, self.entries, self.stored)

    def flush(self, table: str) -> None:
        if rows := self.rows.pop(table, None):
            self.chunks[table].append(Table(*map(np.array, zip(*rows, strict=True), _TYPES)))

    def run(self, body: list[Statement]) -> None:
        for statement in body:
            self.line = statement.line
            if isinstance(statement, Entry):
                a, b, c, value = statement.operands
                row = (statement.line, a.get(self), b.get(self), c.get(self), value.get(self))
                self.rows[statement.table].append(row)
            elif isinstance(statement, Assignment):
                (a, b), target = statement.operands, statement.target
                result = statement.function(a.get(self), b.get(self))
                if not isinstance(target, Integer):
                    self.values[target.name.get(self)] = float(result)
                elif abs(result) < MAX_INTEGER:
                    self.values[target.name] = int(result)
                else:
                    raise SIFError(_BAD_INTEGER)
            else:
                self._loop(statement)

    def _loop(self, loop: Loop) -> None:
        first, last, step = (operand.get(self) for operand in loop.operands)
        if not step:
            raise SIFError(_ZERO_STEP)
        passes = max(0, (last - first) // step + 1)
        if passes >= MIN_LANES and loop.is_parallel:
            _Nest(self).run(loop)
            return
        self.charge(loop, passes)
        executions, entries, stored = self.executions, self.entries, self.stored
        before_last = executions
        for done in range(passes):
            if done >= FORECAST_PASSES and self.executions - executions > FORECAST_EXECUTIONS:
                # Inner loops that are getting shorter may sweep a triangle, which is half the work.
                shrinking = (self.executions - before_last) * done < self.executions - executions
                self.line, factor = loop.line, passes / done / (2 if shrinking else 1)
                _check_size(
                    factor * (self.executions - executions),
                    factor * (self.entries - entries),
                    factor * (self.stored - stored),
                )
            self.values[loop.index], before_last = first + done * step, self.executions
            self.run(loop.body)


class _Nest:
    """Collects what a parallel loop does, and hands it to the machine in serial order."""

    def __init__(self, machine: _Machine) -> None:
        self.machine = machine
        self.entries: dict[str, list[tuple[Keys, Table]]] = defaultdict(list)
        self.last_assigned: dict[Symbol, tuple[int, Any]] = {}

    def run(self, loop: Loop) -> None:
        machine, start = self.machine, np.zeros(1, np.int64)
        _Lanes(self, None, start, start).loop(loop, start, 2**62)
        machine.values.update({key: value for key, (_, value) in self.last_assigned.items()})
        for table, made in self.entries.items():
            times, chunks = zip(*made, strict=True)
            machine.flush(table)
            order = np.argsort(np.concatenate(times), kind="stable")
            machine.chunks[table].append(join(list(chunks)).where(order))


class _Lanes:
    """The passes of one loop, for all passes of the loops around it.

    Each lane owns a span of time, which its statements share out among themselves, so sorting
    by time restores the serial order. `origin` gives each lane's lane in `outer`.
    """

    def __init__(self, nest: _Nest, outer: "_Lanes | None", origin: Keys, times: Keys) -> None:
        self._nest, self._machine = nest, nest.machine
        self._outer, self._origin, self._times = outer, origin, times
        self._values: dict[Symbol, Any] = {}
        self._encoded: dict[Symbol, tuple[Any, Any]] = {}

    def value_of(self, symbol: Any) -> Any:
        if np.ndim(symbol):  # entries of an array that the nest does not assign
            return np.fromiter(map(self._machine.value_of, symbol.tolist()), float, len(symbol))
        if symbol not in self._values:
            value = (self._outer or self._machine).value_of(symbol)
            self._values[symbol] = value[self._origin] if np.ndim(value) else value
        return self._values[symbol]

    def append_index(self, code: Any, name: str) -> Any:
        if name not in self._encoded:
            index = self.value_of(name)
            self._encoded[name] = (encode_indices if np.ndim(index) else encode_index)(index)
        digits, room = self._encoded[name]
        if np.any(1.0 * code * room + digits >= MAX_TAIL):
            raise SIFError(_LONG_NAME)
        return code * room + digits

    def loop(self, loop: Loop, times: Keys, span: int) -> None:
        first, last, step = (self._spread(operand.get(self)) for operand in loop.operands)
        if not step.all():
            raise SIFError(_ZERO_STEP)
        passes = np.maximum(0, (last - first) // step + 1)
        self._machine.charge(loop, int(passes.sum(dtype=float)))
        if not passes.any():
            return
        slots = len(loop.body) + 1
        span //= int(passes.max()) * slots
        if not span:
            raise SIFError(_TOO_LONG)
        origin = np.repeat(np.arange(len(passes)), passes)
        done = np.arange(len(origin)) - (np.cumsum(passes) - passes)[origin]
        inner = _Lanes(self._nest, self, origin, times[origin] + done * (span * slots))
        inner._store(loop.index, first[origin] + done * step[origin], 0)
        inner._run(loop.body, span)

    def _run(self, body: list[Statement], span: int) -> None:
        for position, statement in enumerate(body, 1):
            self._machine.line, delay = statement.line, position * span
            if isinstance(statement, Loop):
                self.loop(statement, self._times + delay, span)
                continue
            operands = [operand.get(self) for operand in statement.operands]
            if isinstance(statement, Entry):
                table = Table(*map(self._spread, (statement.line, *operands)))
                self._nest.entries[statement.table].append((self._times + delay, table))
            else:
                self._assign(statement, np.asarray(statement.function(*operands), float), delay)

    def _assign(self, statement: Assignment, result: Vector, delay: int) -> None:
        if isinstance(statement.target, Integer):
            if not (np.abs(result) < MAX_INTEGER).all():
                raise SIFError(_BAD_INTEGER)
            self._store(statement.target.name, result.astype(np.int64), delay)
        elif np.ndim(key := statement.target.name.get(self)):
            pairs = zip(key.tolist(), self._spread(result).tolist(), strict=True)
            self._machine.values.update(pairs)
        else:
            self._store(int(key), result, delay)

    def _store(self, symbol: Symbol, value: Any, delay: int) -> None:
        self._values[symbol] = value if value.ndim else value.item()
        self._encoded.pop(symbol, None)
        time, latest = self._times[-1] + delay, self._nest.last_assigned
        if symbol not in latest or latest[symbol][0] < time:
            latest[symbol] = time, value.flat[-1].item()

    def _spread(self, value: Any) -> Any:
        return np.broadcast_to(value, self._times.shape)
