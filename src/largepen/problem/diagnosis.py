"""`diagnose`: what a model's first derivatives say of its structure and its scaling."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from largepen.arrays import Mask, Vector
from largepen.halt import Halt
from largepen.linalg.augmented import NotConvex, SolverUnfit
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.probing.budget import MOST_NUMBERS
from largepen.linalg.probing.dense import entries_of
from largepen.linalg.probing.probe import Probe
from largepen.linalg.probing.sparse import SparseReader
from largepen.linalg.rank import Sparse, dependent_rows, dulmage_mendelsohn
from largepen.linalg.space import Space
from largepen.problem.box import NEARBY
from largepen.problem.conversion import as_vector
from largepen.problem.derivatives import Derivatives
from largepen.problem.evaluator import Evaluator
from largepen.problem.model import Model, Point
from largepen.problem.names import listed, row_name, variable_name
from largepen.problem.problem import Problem
from largepen.problem.scaling import LARGEST_GRADIENT
from largepen.problem.undefined import defined_start
from largepen.result import SUMMARY_WIDTH

SHOWN = 10  # names in each printed list, and worst-scaled rows and variables
RANK_POWER = 0.7  # of the derivatives' relative error: a smaller singular value counts as zero


@dataclass(repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as a table, which shortens the long lists.

    Attributes
    ----------
    variables, fixed_variables, equalities, inequalities : int
    degrees_of_freedom : int
        The variables that are not fixed, less the equalities.
    overdetermined_rows, overdetermined_variables : list of str
        Equalities that outnumber the variables in them: some are redundant, or they conflict.
    underdetermined_rows, underdetermined_variables : list of str
        Variables that outnumber the equalities in which they appear. Fix one of these to remove a
        degree of freedom.
    dependent_rows : list of list of str
        Sets of equalities whose gradients are linearly dependent at the point.
    worst_rows, worst_variables : dict
        For up to ten names each, the largest derivative, if that is under 0.01 or over 100.
        The worst comes first.
    notes : list of str
        Functions that are not finite at the point, and what could not be examined.
    """

    variables: int
    fixed_variables: int
    equalities: int
    inequalities: int
    degrees_of_freedom: int
    overdetermined_rows: list[str] = field(default_factory=list)
    overdetermined_variables: list[str] = field(default_factory=list)
    underdetermined_rows: list[str] = field(default_factory=list)
    underdetermined_variables: list[str] = field(default_factory=list)
    dependent_rows: list[list[str]] = field(default_factory=list)
    worst_rows: dict[str, float] = field(default_factory=dict)
    worst_variables: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        lines = list(self._lines())
        indent = 2 + max(len(label) for label, _ in lines)
        fill = partial(textwrap.fill, width=SUMMARY_WIDTH, break_on_hyphens=False)
        return "\n".join(
            fill(f"{label:<{indent}}{text}", subsequent_indent=" " * indent, break_long_words=False)
            for label, text in lines
        )

    def _lines(self) -> Iterator[tuple[str, str]]:
        sizes = (
            f"variables {self.variables:,}, fixed {self.fixed_variables:,}, "
            f"equalities {self.equalities:,}, inequalities {self.inequalities:,}"
        )
        yield "degrees of freedom", f"{self.degrees_of_freedom:,} ({sizes})"
        for label, rows, variables in (
            ("overdetermined", self.overdetermined_rows, self.overdetermined_variables),
            ("underdetermined", self.underdetermined_rows, self.underdetermined_variables),
        ):
            if rows or variables:
                yield label, _counted("row", rows)
                yield "", _counted("variable", variables)
        for k, rows in enumerate(self.dependent_rows[:SHOWN]):
            yield "dependent rows" * (k == 0), _counted("row", rows)
        if (more := len(self.dependent_rows) - SHOWN) > 0:
            yield "", f"and {more:,} more sets"
        for label, worst in (("rows", self.worst_rows), ("variables", self.worst_variables)):
            if worst:
                yield f"worst-scaled {label}", ", ".join(f"{k} ({v:.0e})" for k, v in worst.items())
        yield from (("note", note) for note in self.notes)


def diagnose(problem: Problem, x: ArrayLike | None = None) -> Diagnosis:
    """Look for the faults of a model that make it hard or impossible to solve.

    This counts the degrees of freedom, splits the equalities into their over- and underdetermined
    parts (Dulmage and Mendelsohn), and finds dependent equalities and badly scaled rows and
    variables. It takes the first derivatives at two points, and one or two sparse factorisations.

    Parameters
    ----------
    problem : Problem
    x : array_like, optional
        Where to take the derivatives; x0 by default. It is moved into the bounds.

    Returns
    -------
    Diagnosis
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a largepen.Problem, not {type(problem).__name__}")
    if problem.comm is not None:
        raise ValueError("diagnose cannot run on MPI ranks: build the problem without comm")
    problem.refresh()
    x = problem.x0 if x is None else as_vector(x, "x", problem.n)
    if not np.isfinite(x).all():
        raise ValueError(f"x[{np.isfinite(x).argmin()}] is not finite")
    model = Model.unscaled(Derivatives(Evaluator(problem, Space()), "auto", probes=False))
    equal = problem.c_lower == problem.c_upper
    fixed, equalities = int(model.fixed.sum()), int(equal.sum())
    freedom = problem.n - fixed - equalities
    report = Diagnosis(problem.n, fixed, equalities, problem.m - equalities, freedom)
    if problem.matrix_constraints:
        report.notes.append("the matrix constraints are not examined")
    with np.errstate(all="ignore"):
        try:
            point = defined_start(model.evaluate(x), report.notes.append)
        except Halt as halt:
            report.notes.append(f"nothing else is examined, as {halt.detail}")
        else:
            _examine(point, equal, report)
    return report


def _examine(point: Point, equal: Mask, report: Diagnosis) -> None:
    model, problem = point.model, point.model.problem
    if (jacobian := _entries(point.jacobian, model.fixed)) is None:
        report.notes.append("nothing else is examined, as the Jacobian is a large dense operator")
        return
    other = model.near(point.x, NEARBY, seed=0)  # where no entry vanishes by accident
    nearby = _entries(other.jacobian, model.fixed) if other.smooth else None
    free, rows = np.flatnonzero(~model.fixed), np.flatnonzero(equal)

    def of_rows(chosen: Iterable[int]) -> list[str]:
        return [row_name(problem, i) for i in chosen]

    def of_variables(chosen: Iterable[int]) -> list[str]:
        return [variable_name(problem, j) for j in chosen]

    pattern = _pattern(jacobian) + _pattern(jacobian if nearby is None else nearby)
    over, under = dulmage_mendelsohn(pattern[rows])
    report.overdetermined_rows = of_rows(rows[over.rows])
    report.overdetermined_variables = of_variables(free[over.columns])
    report.underdetermined_rows = of_rows(rows[under.rows])
    report.underdetermined_variables = of_variables(free[under.columns])

    threshold = problem.slope_error() ** RANK_POWER
    try:
        sets = dependent_rows(jacobian[rows], threshold)
        report.dependent_rows = [of_rows(rows[each]) for each in sets]
        if sets and nearby is not None and not dependent_rows(nearby[rows], threshold):
            report.notes.append("those rows are dependent at this point, but not at one nearby")
    except (NotConvex, SolverUnfit) as error:
        report.notes.append(f"dependent rows could not be found: {error}")

    entries, by_row, by_column = jacobian.tocoo(), np.zeros(model.m), np.abs(point.gradient[free])
    np.maximum.at(by_row, entries.row, np.abs(entries.data))
    np.maximum.at(by_column, entries.col, np.abs(entries.data))
    worst = _worst(by_row)
    report.worst_rows = dict(zip(of_rows(worst), by_row[worst].tolist(), strict=True))
    worst = _worst(by_column)
    names = of_variables(free[worst])
    report.worst_variables = dict(zip(names, by_column[worst].tolist(), strict=True))


def _entries(jacobian: Matrix, fixed: Mask) -> Sparse | None:
    """The columns that are not fixed. None for an operator that is too large and dense to read."""
    if not isinstance(jacobian, SparseMatrix):
        (m, n), probe = jacobian.shape, Probe(jacobian, (~fixed).astype(float))
        if (reader := SparseReader.discover(probe, symmetric=False)) is not None:
            jacobian = reader.read_all(probe)
        elif m * n <= MOST_NUMBERS:
            jacobian = SparseMatrix.from_scipy(entries_of(jacobian))
        else:
            return None
    return jacobian.to_scipy()[:, np.flatnonzero(~fixed)]


def _pattern(matrix: Sparse) -> Sparse:
    """The stored entries; but a matrix that stores them all may hold zeros of structure."""
    ones = np.ones(matrix.nnz) if matrix.nnz < np.prod(matrix.shape) else 1.0 * (matrix.data != 0)
    return scipy.sparse.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape)


def _worst(sizes: Vector) -> np.ndarray:
    """The places of the sizes that are farthest from 1. Zero says nothing of a scale."""
    distance = np.abs(np.log(np.where(sizes > 0, sizes, 1.0)))
    order = np.argsort(-distance, kind="stable")[:SHOWN]
    return order[distance[order] > np.log(LARGEST_GRADIENT)]


def _counted(noun: str, names: list[str]) -> str:
    count = f"{len(names):,} {noun}{'s' * (len(names) != 1)}"
    return f"{count}: {listed(names[:SHOWN], len(names))}" if names else count
