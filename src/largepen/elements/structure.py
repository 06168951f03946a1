"""All that does not depend on x, arranged so that evaluation is a few sparse products.

Groups are rows: the m constraints, then the objective's. Element results are stored batch after
batch, and within a batch one derivative after another, each for all its elements.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.elements.patterns import Integers, entries_of, linear_map, pattern_of, row_range
from largepen.elements.types import BoundFunction, upper_triangle
from largepen.linalg.matrices import SparseMatrix

_NO_INTEGERS: Integers = np.zeros(0, np.intp)


@dataclass
class ElementBatch:
    """The elements of one type; `variables` has a column for each."""

    function: BoundFunction
    variables: Integers
    internal: Vector | None

    def __post_init__(self) -> None:
        self.count = self.variables.shape[1]
        self.size = len(self.variables if self.internal is None else self.internal)
        entries = self.function.hessian_entries
        self.entries = upper_triangle(self.size) if entries is None else entries

    def arguments(self, x: Vector) -> Vector:
        elemental = x.take(self.variables)
        return elemental if self.internal is None else self.internal @ elemental


@dataclass
class GroupBatch:
    """The groups that share one group function."""

    function: BoundFunction
    rows: Integers


class Structure:
    """The sparse maps between variables, elements and groups.

    Attributes
    ----------
    arguments : SparseMatrix
        Takes ``[x, element values, 1]`` to the groups' arguments.
    internals : SparseMatrix
        Takes x to all internal variables; `owner` gives the element of each.
    linear_gradients, gradient_map : SparseMatrix
        The arguments' Jacobian is the first, plus the second times the element gradients.
    first, second : ndarray
        The two internal variables of each stored second derivative.
    blocks : list
        For each order of derivative and each batch, its slice and shape in that order's storage.
    """

    def __init__(
        self,
        linear: scipy.sparse.csr_array,
        weights: scipy.sparse.csr_array,
        constant: Vector,
        scale: Vector,
        m: int,
        elements: list[ElementBatch],
        functions: list[GroupBatch],
    ) -> None:
        self.group_count, self.n = linear.shape
        self.m, self.elements, self.functions = m, elements, functions
        self.has_function = np.zeros(self.group_count, bool)
        for batch in functions:
            self.has_function[batch.rows] = True
        self.function_scales = [1 / scale[batch.rows] for batch in functions]
        self.has_hessians = all(b.function.hessian_entries is not None for b in elements)

        # A group without a function is linear in its parts, which can therefore carry its scale.
        divisor = np.where(self.has_function, 1.0, scale)
        parts = [linear, weights, scipy.sparse.csr_array(-constant[:, None])]
        self.arguments, scaled_linear, self.weights = (
            _divide_rows(matrix, divisor)
            for matrix in (scipy.sparse.hstack(parts, format="csr"), linear, weights)
        )
        self._lay_out_elements()
        self._map_gradients(scaled_linear)

    def _lay_out_elements(self) -> None:
        self.blocks: list[list[tuple[slice, tuple[int, int]]]] = [[], [], []]
        self.sizes = [0, 0, 0]
        rows, columns, owner, first, second = ([_NO_INTEGERS] for _ in range(5))
        values = [np.zeros(0)]
        for batch in self.elements:
            count = batch.count
            numbers = self.sizes[1] + np.arange(batch.size * count).reshape(-1, count)
            owner.append(np.tile(self.sizes[0] + np.arange(count), batch.size))
            first += [numbers[i] for i, _ in batch.entries]
            second += [numbers[j] for _, j in batch.entries]
            transform = np.eye(batch.size) if batch.internal is None else batch.internal
            i, j = np.nonzero(transform)
            rows.append(numbers[i].ravel())
            columns.append(batch.variables[j].ravel())
            values.append(np.repeat(transform[i, j], count))
            for order, height in enumerate((1, batch.size, len(batch.entries))):
                start = self.sizes[order]
                self.sizes[order] += height * count
                self.blocks[order].append((slice(start, self.sizes[order]), (height, count)))
        self.owner, self.first, self.second = map(np.concatenate, (owner, first, second))
        triplets = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
        self.internals = linear_map(*triplets, (self.sizes[1], self.n))
        self.entry_owner = self.owner[self.first]

    def _map_gradients(self, linear: SparseMatrix) -> None:
        count = len(self.owner)
        owned = linear_map(self.owner, np.arange(count), np.ones(count), (self.sizes[0], count))
        term, place = entries_of(owned, self.weights.indices)
        internal = owned.indices[place]
        which, place = entries_of(self.internals, internal)
        term, internal = term[which], internal[which]

        rows = np.concatenate([linear.rows, self.weights.rows[term]])
        columns = np.concatenate([linear.indices, self.internals.indices[place]])
        self.linear_gradients, targets = pattern_of(rows, columns, linear.shape)
        linear_targets, targets = np.split(targets, [len(linear.data)])
        self.linear_gradients.data[linear_targets] = linear.data
        factors = self.weights.data[term] * self.internals.data[place]
        shape = (len(self.linear_gradients.data), count)
        self.gradient_map = linear_map(targets, internal, factors, shape)
        self.constraint_pattern = row_range(self.linear_gradients, 0, self.m)
        self.objective_pattern = row_range(self.linear_gradients, self.m, self.group_count)

    def has_constant_hessian(self) -> bool:
        """Whether this is a quadratic program, as far as the types reveal."""
        varying = self.has_function.copy()
        varying[: self.m] = True
        return (
            all(b.function.constant_hessian for b in self.elements)
            and all(b.function.constant_hessian for b in self.functions)
            and not self.has_function[: self.m].any()
            and not varying[self.weights.rows].any()
        )


def _divide_rows(matrix: scipy.sparse.csr_array, divisor: Vector) -> SparseMatrix:
    stored = SparseMatrix.from_scipy(matrix)
    with np.errstate(over="ignore"):
        return stored.with_data(stored.data / divisor[stored.rows])
