"""From the tables that the data part fills to an element model."""

from collections.abc import Iterator

import numpy as np

from largepen.arrays import Vector
from largepen.elements import ElementModel
from largepen.problem.conversion import INFINITE_BOUND
from largepen.sif.catalogue import Catalogue
from largepen.sif.combinations import combined
from largepen.sif.data_part import DataPart, Declaration
from largepen.sif.errors import SIFError
from largepen.sif.function_part import PRODUCT, FunctionPart
from largepen.sif.interpreter import Table, join
from largepen.sif.names import Keys, NameList

_MAY_BE_INFINITE = ("lower", "upper", "ranges")
_UNTYPED = -1


class Assembly:
    """Builds `model` from a data part's tables and the two function parts."""

    def __init__(
        self,
        data: DataPart,
        tables: dict[str, Table],
        element_functions: FunctionPart,
        group_functions: FunctionPart,
    ) -> None:
        self._data, self._names, self._tables = data, data.names, tables
        self._check_values()
        declared, used = tables["variables"], tables["element variables"]
        mentions, lines = np.append(declared.first, used.third), np.append(declared.line, used.line)
        self._variables = Catalogue("variable", data.names, mentions, lines)
        if not len(self._variables):
            raise SIFError("the problem has no variables", data.last_line)
        groups = tables["groups"]
        self._groups = Catalogue("group", data.names, groups.first, groups.line)
        self._kinds = groups.second[self._groups.first_mention]
        lower, upper = self._bounds()
        self.model = ElementModel(
            self._start(),
            lower=lower,
            upper=upper,
            name=data.name,
            variable_names=NameList(data.names, self._variables.keys),
            constraint_names=NameList(data.names, self._groups.keys[self._kinds != ord("N")]),
        )
        self._group_numbers = self._add_groups()
        self._add_linear_parts()
        self._add_elements(element_functions)
        self._set_group_functions(group_functions)
        self._add_quadratic()

    def _check_values(self) -> None:
        for name, table in self._tables.items():
            bad = np.isnan(table.value) if name in _MAY_BE_INFINITE else ~np.isfinite(table.value)
            if bad.any():
                value, line = table.value[bad][0], table.line[bad][0]
                raise SIFError(f"this card uses the value {value}, which is not finite", line)
        scales = self._tables["scales"]
        if not scales.value.all():
            raise SIFError("a group's scale is zero", scales.line[scales.value == 0][0])

    def _start(self) -> Vector:
        table = self._tables["start"]
        is_multiplier = (table.second == 1) & self._groups.holds(table.first)
        is_multiplier &= ~self._variables.holds(table.first)
        return self._variables.values(table.where(~is_multiplier), 0.0)

    def _bounds(self) -> tuple[Vector, Vector]:
        variables, lows, ups = self._variables, self._tables["lower"], self._tables["upper"]
        (low_defaults, lows), (up_defaults, ups) = map(variables.split_default, (lows, ups))
        low, up = (t._replace(first=np.zeros_like(t.first)) for t in (low_defaults, up_defaults))
        (default_lower,), (default_upper,) = _apply_bounds(1, low, up, 0.0, np.inf)
        low, up = (t._replace(first=variables.find(t.first, t.line)) for t in (lows, ups))
        if self._data.is_mps:
            lower, upper = _apply_mps_bounds(len(variables), low, up)
        else:
            lower, upper = _apply_bounds(len(variables), low, up, default_lower, default_upper)
        self._limit_binaries(lower, upper)
        crossed = np.flatnonzero(
            (lower > upper) | (lower >= INFINITE_BOUND) | (upper <= -INFINITE_BOUND)
        )
        if len(crossed):
            k, given = crossed[0], join([lows, ups])
            lines = given.line[given.first == variables.keys[k]]
            cause = f"{variables.describe(k)} has the empty range [{lower[k]:g}, {upper[k]:g}]"
            raise SIFError(cause, lines.max(initial=variables.lines[k]))
        return lower, upper

    def _limit_binaries(self, lower: Vector, upper: Vector) -> None:
        integers = self._tables["integer"]
        binaries = self._variables.find(integers.first, integers.line)[integers.second == 1]
        lower[binaries] = np.maximum(lower[binaries], 0.0)
        upper[binaries] = np.minimum(upper[binaries], 1.0)

    def _add_groups(self) -> Keys:
        groups, kinds, ranges = self._groups, self._kinds, self._tables["ranges"]
        constant = groups.values(self._tables["constants"], 0.0)
        scale = groups.values(self._tables["scales"], 1.0)
        width = np.abs(groups.values(ranges, np.inf))
        signed = groups.values(groups.split_default(ranges)[1], 0.0)  # MPS lets E rows have one
        is_kind = [kinds == ord("L"), kinds == ord("G")]
        lower = np.select(is_kind, [-width, 0.0], np.minimum(signed, 0.0))
        upper = np.select(is_kind, [0.0, width], np.maximum(signed, 0.0))

        numbers, rows = np.empty(len(groups), np.int64), kinds != ord("N")
        numbers[rows] = self.model.add_constraints(
            int(rows.sum()),
            lower=lower[rows],
            upper=upper[rows],
            constant=constant[rows],
            scale=scale[rows],
        )
        numbers[~rows] = self.model.add_objective(
            int((~rows).sum()), constant=constant[~rows], scale=self._data.sense * scale[~rows]
        )
        return numbers

    def _add_linear_parts(self) -> None:
        table, combinations = self._tables["linear"], self._tables["combinations"]
        rows = self._groups.find(table.first, table.line)
        columns = self._variables.find(table.second, table.line)
        self.model.add_linear(self._group_numbers[rows], columns, table.value)

        targets = self._groups.find(combinations.first, combinations.line)
        sources = self._groups.find(combinations.second, combinations.line)
        rows, columns, values = combined(
            table._replace(first=rows, second=columns),
            combinations._replace(first=targets, second=sources),
        )
        self.model.add_linear(self._group_numbers[rows], columns, values)

    def _types(self, users: Catalogue, declared: dict[str, Declaration]) -> Keys:
        """The place in `declared` of each element's or group's type."""
        keys = np.array([self._names.key(name) for name in declared], np.int64)
        types = Catalogue(f"{users.kind} type", self._names, keys, keys)
        table = self._tables[f"{users.kind} types"]
        places = types.find(table.second, table.line).astype(float)
        return users.values(table._replace(value=places), _UNTYPED).astype(np.int64)

    def _add_elements(self, functions: FunctionPart) -> None:
        typed, variables = self._tables["element types"], self._tables["element variables"]
        mentions = join([self._groups.split_default(typed)[1], variables])
        elements = Catalogue("element", self._names, mentions.first, mentions.line)
        declared = self._data.element_types
        types = self._types(elements, declared)
        terms = self._tables["terms"]
        columns = elements.find(terms.second, terms.line)
        is_used = np.bincount(columns, minlength=len(elements)) > 0
        if len(untyped := np.flatnonzero(is_used & (types == _UNTYPED))):
            raise SIFError(
                f"{elements.describe(untyped[0])} has no type", elements.lines[untyped[0]]
            )
        types[~is_used] = _UNTYPED  # so never evaluated
        indices = self._variables.find(variables.third, variables.line)
        variables = variables._replace(value=indices.astype(float))
        numbers = np.empty(len(elements), np.int64)
        tables = (variables, self._tables["element parameters"])
        for name, members, given in self._by_type(elements, declared, types, *tables):
            slots = self._fill(elements, members, "variable", declared[name].variables, given[0])
            values = self._fill(elements, members, "parameter", declared[name].parameters, given[1])
            kind = functions.type(name)
            numbers[members] = self.model.add_elements(kind, slots.T.astype(int), list(values))
        rows = self._group_numbers[self._groups.find(terms.first, terms.line)]
        self.model.add_terms(rows, numbers[columns], terms.value)

    def _set_group_functions(self, functions: FunctionPart) -> None:
        groups, declared = self._groups, self._data.group_types
        types, table = self._types(groups, declared), self._tables["group parameters"]
        if len(untyped := table.line[types[groups.find(table.first, table.line)] == _UNTYPED]):
            raise SIFError("a group without a type has no parameters", untyped[0])
        for name, members, (given,) in self._by_type(groups, declared, types, table):
            values = self._fill(groups, members, "parameter", declared[name].parameters, given)
            kind = functions.type(name)
            self.model.set_function(self._group_numbers[members], kind, list(values))

    def _by_type(
        self, users: Catalogue, declared: dict[str, Declaration], types: Keys, *tables: Table
    ) -> Iterator[tuple[str, Keys, list[Table]]]:
        """Each type in use, with its users and their entries, which give numbers for names."""
        numbered = [table._replace(first=users.find(table.first, table.line)) for table in tables]
        shares = [_positions(types[table.first], len(declared)) for table in numbered]
        every = zip(declared, _positions(types, len(declared)), *shares, strict=True)
        for name, members, *rows in every:
            if len(members):
                yield name, members, list(map(Table.where, numbered, rows))

    def _fill(
        self, users: Catalogue, members: Keys, role: str, slots: list[str], given: Table
    ) -> Vector:
        """The value that each of `members` has for each of its type's variables or parameters."""
        keys = np.array([self._names.key(slot) for slot in slots], np.int64)
        known = Catalogue(f"{users.kind} {role}", self._names, keys, keys)
        values = np.full((len(slots), len(members)), np.nan)
        rows = known.find(given.second, given.line)
        values[rows, np.searchsorted(members, given.first)] = given.value
        if np.isnan(values).any():
            slot, member = np.argwhere(np.isnan(values))[0]
            cause = f"{users.describe(members[member])} is not given its {role} {slots[slot]}"
            raise SIFError(cause, users.lines[members[member]])
        return values

    def _add_quadratic(self) -> None:
        table = join([self._tables["quadratic"], _one_triangle(self._tables["qmatrix"])])
        table = table.where(table.value != 0)
        if len(table.line):
            i, j = (self._variables.find(keys, table.line) for keys in (table.first, table.second))
            products = self.model.add_elements(PRODUCT, np.column_stack([i, j]))
            weights = self._data.sense * np.where(i == j, 0.5, 1.0) * table.value
            self.model.add_terms(self.model.add_objective(), products, weights)


def _apply_bounds(
    count: int, lows: Table, ups: Table, default_lower: float, default_upper: float
) -> tuple[Vector, Vector]:
    """The bounds that result from entries which give numbers for names."""
    lower, upper = np.full(count, default_lower), np.full(count, default_upper)
    if default_lower == 0 and default_upper >= INFINITE_BOUND:
        # Two conventions of MPS: MI alone means x <= 0, and so does UP 0 alone.
        upper[lows.first[lows.second == 1]] = 0.0
        lower[ups.first[ups.value == 0]] = -np.inf
    lower[lows.first], upper[ups.first] = lows.value, ups.value
    return lower, upper


def _apply_mps_bounds(count: int, lows: Table, ups: Table) -> tuple[Vector, Vector]:
    """As LP solvers read them today: only a negative UP alone frees the lower bound."""
    lower, upper = np.zeros(count), np.full(count, np.inf)
    upper[ups.first] = ups.value
    lower[upper < 0] = -np.inf
    lower[lows.first] = lows.value
    return lower, upper


def _one_triangle(table: Table) -> Table:
    """QMATRIX has both triangles in QPS, and one in SIF: halve the entries that have a mirror."""
    names, places = np.unique([table.first, table.second], return_inverse=True)
    i, j = places.reshape(2, -1)
    mirrored = (i != j) & np.isin(i * len(names) + j, j * len(names) + i)
    return table._replace(value=np.where(mirrored, 0.5, 1.0) * table.value)


def _positions(labels: Keys, count: int) -> list[Keys]:
    """Where each of the labels 0 to ``count - 1`` occurs, in increasing order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count)))[1:]
