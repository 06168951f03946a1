"""Decide which model suits each of H and J, and supply the models of later ones."""

from enum import StrEnum
from functools import cached_property

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import Work
from largepen.linalg.ldl import DirectSolver, Fill
from largepen.linalg.matrices import LowRank, Matrix, Operator, SparseMatrix
from largepen.linalg.probing.budget import MOST_NUMBERS, most_vectors
from largepen.linalg.probing.dense import DenseReader, can_be_stored
from largepen.linalg.probing.inverse import ModelInverse
from largepen.linalg.probing.low_rank import HessianSketch
from largepen.linalg.probing.probe import Probe
from largepen.linalg.probing.rows import JacobianSketch, RowReader, Rows, Span
from largepen.linalg.probing.separation import separated
from largepen.linalg.probing.sketch import EASY_STEPS
from largepen.linalg.probing.sparse import SparseReader
from largepen.linalg.space import Space

FULL = 0.1  # rows with this share of entries join a dense model of H, rather than a factorisation


class Kind(StrEnum):
    """The form of a model, in the words of a note."""

    SPARSE = "sparse"
    LOW_RANK = "nearly of low rank"
    MIXED = "a sparse matrix plus a low rank"
    ROWS = "a few dense rows"
    WHOLE = "dense but small enough to store"
    DENSE = "dense"  # there is no model


STORED = (Kind.SPARSE, Kind.WHOLE)


class _Entries:
    """The entries of successive operators, read once each."""

    def __init__(self, reader: SparseReader | DenseReader, steps: Vector) -> None:
        self.reader, self._steps = reader, steps
        self._operator: Operator | None = None

    def of(self, operator: Operator) -> SparseMatrix:
        if operator is not self._operator:
            self.reader.read(Probe(operator, self._steps))
            self._operator = operator
        return self.reader.matrix


class Structure:
    """What products have shown of a problem's H and J.

    Parameters
    ----------
    hessian, jacobian : Matrix
        At a point where no entry vanishes by accident.
    patterns : pair of SparseMatrix or None
        What the user has said of each, in place of a search.

    Attributes
    ----------
    hessian_kind, jacobian_kind : Kind
    """

    def __init__(
        self,
        space: Space,
        inverse: ModelInverse,
        free: Mask,
        hessian: Matrix,
        jacobian: Matrix,
        patterns: tuple[SparseMatrix | None, SparseMatrix | None],
    ) -> None:
        self._space, self._steps = space, free.astype(float)
        self.inverse = inverse
        self.rows, self.size = map(int, space.sums(*jacobian.shape))
        self._hessian: _Entries | HessianSketch | None = None
        self._shelved: HessianSketch | None = None  # of no use, unless H has a sparse part
        self._jacobian: _Entries | RowReader | JacobianSketch | None = None
        given = hessian, jacobian
        hessian, jacobian = map(self._as_given, given)
        if isinstance(jacobian, Operator):
            self._jacobian = self._search(jacobian, patterns[1], symmetric=False)
        if self._is_best_read_whole(jacobian):
            self._jacobian, self.jacobian_kind = self._whole(jacobian, False), Kind.WHOLE
            self.hessian_kind = self._learn_hessian(hessian, patterns[0], whole=True)
        else:
            self.hessian_kind = self._learn_hessian(hessian, patterns[0], whole=False)
            self.jacobian_kind = self._learn_jacobian(jacobian)
        self._first = [
            each.reader.matrix if isinstance(each, _Entries) else matrix
            for each, matrix in zip((self._hessian, self._jacobian), given, strict=True)
        ]

    def __str__(self) -> str:
        return f"that H is {self.hessian_kind}, and J is {self.jacobian_kind}"

    @cached_property
    def fill(self) -> Fill:
        """Of the factors of a `sparse` structure."""
        return self.inverse.factors.estimate(*self._first)

    @property
    def entry_count(self) -> int:
        """Of a `sparse` structure, with the diagonal."""
        entries = (len(each.data) for each in self._first if isinstance(each, SparseMatrix))
        return len(self._steps) + sum(entries)

    @property
    def first_jacobian(self) -> SparseMatrix | None:
        """The entries of J where it was probed, if it is sparse."""
        return self._first[1] if isinstance(self._first[1], SparseMatrix) else None

    @property
    def sparse(self) -> bool:
        return self.hessian_kind in STORED and self.jacobian_kind in STORED

    @property
    def useful(self) -> bool:
        """Whether the models could do better than an estimate of the diagonal."""
        if self.hessian_kind is Kind.DENSE:  # CG takes one more step for each of a few rows
            return self.jacobian_kind is not Kind.DENSE and self.rows > EASY_STEPS
        if self.jacobian_kind is Kind.DENSE and self.hessian_kind is Kind.SPARSE:
            return self.entry_count > 2 * self.size
        return True

    @property
    def hessian_is_close(self) -> bool:
        """Whether the model of H is good enough to tell if a system is convex."""
        sketch = self._hessian
        if isinstance(sketch, HessianSketch):
            return sketch.captured and sketch.convex
        return self.hessian_kind != Kind.DENSE

    @property
    def jacobian_is_exact(self) -> bool:
        return self.jacobian_kind in (*STORED, Kind.ROWS)

    @property
    def verified(self) -> bool:
        """Whether the latest H and J are sparse, and their entries explained a random product."""
        readers = (each for each in (self._hessian, self._jacobian) if isinstance(each, _Entries))
        return self.sparse and all(each.reader.verified for each in readers)

    def looks_closer(self) -> bool:
        """Search a dense H for a sparse part, once. Say whether that gave it a model."""
        sketch, self._shelved = self._shelved, None
        if found := sketch is not None and sketch.separated():
            self._hessian, self.hessian_kind = sketch, Kind.MIXED
        return found

    def entries(self, hessian: Matrix, jacobian: Matrix) -> tuple[Matrix, Matrix]:
        """Each as a stored matrix if it is sparse, and otherwise as it is."""
        return _entries(self._hessian, hessian), _entries(self._jacobian, jacobian)

    def hessian_model(self, hessian: Matrix) -> Matrix | LowRank:
        """The model of H, or H itself if it has none."""
        hessian = self._as_given(hessian)
        if isinstance(hessian, Operator) and hessian.low_rank is not None:
            return hessian.low_rank
        if isinstance(self._hessian, HessianSketch):
            return self._hessian.of(_operator(hessian))
        stored = _entries(self._hessian, hessian)
        if self.jacobian_kind in STORED or isinstance(stored, Operator):
            return stored
        if (stored.rows != stored.indices).any():
            return stored
        return LowRank.of_diagonal(stored.dot(np.ones(stored.shape[0])))

    def jacobian_model(
        self, jacobian: Matrix, weights: Vector, diagonal: float
    ) -> Matrix | Rows | Span:
        """The model of J, for those weights of its rows, beside a typical `diagonal` of H."""
        reader = self._jacobian
        if isinstance(reader, RowReader):
            return reader.of(_operator(jacobian))
        if isinstance(reader, JacobianSketch):
            return reader.of(_operator(jacobian), weights, diagonal)
        return _entries(reader, jacobian)

    def charge(self, steps: int) -> None:
        """Tell the sketches how many steps a Krylov solve took."""
        for sketch in (self._hessian, self._jacobian):
            if isinstance(sketch, HessianSketch | JacobianSketch):
                sketch.account.charge(steps)
            elif isinstance(sketch, _Entries) and isinstance(sketch.reader, DenseReader):
                sketch.reader.account.charge(steps)

    def _as_given(self, matrix: Matrix) -> Matrix:
        """On ranks even a stored matrix is known by products, since nothing can factorise it."""
        return _operator(matrix) if self._space.distributed else matrix

    def _search(
        self, operator: Operator, pattern: SparseMatrix | None, symmetric: bool
    ) -> _Entries | None:
        if self._space.distributed:
            return None
        if pattern is not None:
            entries = _Entries(SparseReader(pattern, symmetric), self._steps)
            entries.of(operator)
            return entries
        reader = SparseReader.discover(Probe(operator, self._steps), symmetric)
        return None if reader is None else _Entries(reader, self._steps)

    def _learn_hessian(self, hessian: Matrix, pattern: SparseMatrix | None, whole: bool) -> Kind:
        if isinstance(hessian, SparseMatrix):
            return Kind.SPARSE
        if hessian.low_rank is not None:
            return Kind.LOW_RANK
        self._hessian = self._search(hessian, pattern, symmetric=True)
        if self._hessian is not None:
            return Kind.SPARSE
        if whole:
            self._hessian = self._whole(hessian, symmetric=True)
            return Kind.WHOLE
        separate = None if self._space.distributed else _mixed_model
        sketch = HessianSketch(self._space, hessian, separate)
        if not sketch.useful:
            self._shelved = sketch
            return Kind.DENSE
        self._hessian = sketch
        return Kind.LOW_RANK if sketch.of(hessian).couplings is None else Kind.MIXED

    def _learn_jacobian(self, jacobian: Matrix) -> Kind:
        entries = self._jacobian.reader.matrix if isinstance(self._jacobian, _Entries) else jacobian
        few = self.rows <= most_vectors(self.size)
        if isinstance(entries, SparseMatrix):
            full = len(entries.data) > FULL * self.rows * self.size
            if self.hessian_kind == Kind.SPARSE or not (few and full):
                return Kind.SPARSE
        if few:
            self._jacobian = RowReader(self._space, jacobian.shape)
            return Kind.ROWS
        sketch = JacobianSketch(self._space, _operator(jacobian))
        self._jacobian = sketch if sketch.useful else None
        return Kind.LOW_RANK if sketch.useful else Kind.DENSE

    def _is_best_read_whole(self, jacobian: Matrix) -> bool:
        """Whether J is a dense operator with more rows than columns, and no sketch is cheaper."""
        if self._space.distributed or self._jacobian or not isinstance(jacobian, Operator):
            return False
        if self.rows <= self.size or not can_be_stored(jacobian):
            return False
        # A sketch may come to hold so few columns anyway, and for two products each.
        few = self.size <= most_vectors(self.rows)
        return few or not JacobianSketch(self._space, jacobian).useful

    def _whole(self, matrix: Matrix, symmetric: bool) -> _Entries:
        return _Entries(DenseReader(matrix.shape, symmetric), self._steps)


def _mixed_model(hessian: Operator) -> LowRank | None:
    """A dense H as a sparse matrix plus a low rank, if it is one and the factors fit the budget."""
    if (model := separated(hessian)) is None or model.couplings is None:
        return None
    fill = DirectSolver(Work()).estimate(model.couplings, SparseMatrix.zero(0, hessian.shape[1]))
    return model if fill.nonzeros <= MOST_NUMBERS else None


def _entries(reader: object, matrix: Matrix) -> Matrix:
    if isinstance(reader, _Entries) and isinstance(matrix, Operator):
        return reader.of(matrix)
    return matrix


def _operator(matrix: Matrix) -> Operator:
    return matrix if isinstance(matrix, Operator) else matrix.operator
