"""Read the state variables, and the equation that belongs to each, off a sparse Jacobian."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from largepen.arrays import Mask, Vector
from largepen.linalg.matrices import SparseMatrix

Positions = NDArray[np.intp]

LONGEST_STENCIL = 200  # a longer row is an integral, not a differential equation
CLEAR_LEAD = 1.25  # a row whose largest entry leads by this factor chooses first
MATCHING_ROUNDS = 4
WEAKEST_DIAGONAL = 0.3  # relative to the largest entry of its row
DOMINANCE = 2.5  # most rows of an elliptic operator have less than this off their diagonal
ELLIPTIC_SHARE = 0.9
SMOOTHNESS = 0.5  # and they sum to less than this share of it
MOST_COUPLING_ROWS = 20  # each costs a Krylov step or two
SCATTERED = 0.05  # the mean distance to a neighbour, over the size, that calls for reordering


@dataclass(frozen=True, eq=False)
class Split:
    """``J[equations][:, states]`` is the square state operator K, with a strong diagonal.

    Attributes
    ----------
    width : float
        The states on a typical front of a breadth-first search: about 1 for an ODE, k for a
        k-by-k grid and k^2 in 3-D. The fill of a factorisation grows with it. Zero if unknown.
    """

    equations: Positions
    states: Positions
    width: float = 0.0


def find_split(
    jacobian: SparseMatrix, equalities: Mask, candidates: Mask, *, insist: bool = False
) -> Split | None:
    """Pair equality rows with candidate columns, or return None if no PDE is to be seen.

    With `insist`, any pairing is returned, however little it looks like a PDE.
    """
    equations, states = _match(jacobian, equalities, candidates)
    split = paired_split(jacobian, equations, states, insist=insist)
    if split is None and not insist and 0 < 2 * len(states) <= np.count_nonzero(candidates):
        # The controls may have had the larger coefficients.
        others = candidates.copy()
        others[states] = False
        return paired_split(jacobian, *_match(jacobian, equalities, others), insist=False)
    return split


def paired_split(
    jacobian: SparseMatrix, equations: Positions, states: Positions, *, insist: bool = True
) -> Split | None:
    """The split with these pairs, less any Dirichlet rows, in an order with near neighbours."""
    operator = jacobian.to_scipy()[equations][:, states]
    operator.eliminate_zeros()
    coupled = np.flatnonzero((np.diff(operator.indptr) > 1) & (operator.diagonal() != 0))
    if not len(coupled) or not (insist or _is_elliptic(operator[coupled], coupled)):
        return None
    if len(coupled) < len(states):
        operator = operator[coupled][:, coupled]
        equations, states = equations[coupled], states[coupled]
    if not insist and _coupling_rows(jacobian, equations) > MOST_COUPLING_ROWS:
        return None
    order, width = _fronts(operator)
    return Split(equations[order], states[order], width)


def _match(jacobian: SparseMatrix, rows: Mask, columns: Mask) -> tuple[Positions, Positions]:
    """Let each row take the column of its largest entry, or its next best if that is taken."""
    m, n = jacobian.shape
    lengths = np.diff(jacobian.indptr)
    waiting = np.flatnonzero(rows & (lengths > 0) & (lengths <= LONGEST_STENCIL))
    sizes = abs(jacobian.to_scipy()[waiting])
    # A variable that only one equation sees is a control, whatever its coefficient.
    free = columns & (np.bincount(sizes.indices[sizes.data > 0], minlength=n) > 1)
    state_of = np.full(m, -1)
    least = None
    for _ in range(MATCHING_ROUNDS):
        if not len(waiting):
            break
        sizes.data *= free[sizes.indices]
        choice, largest, runner_up = _leaders(sizes)
        least = WEAKEST_DIAGONAL * largest if least is None else least
        bidders = np.flatnonzero(largest > least)
        lead = np.minimum(largest[bidders] / (runner_up[bidders] + 1e-300), CLEAR_LEAD)
        bidders = bidders[np.argsort(-lead, kind="stable")]
        taken, first = np.unique(choice[bidders], return_index=True)
        state_of[waiting[bidders[first]]] = taken
        free[taken] = False
        outbid = np.delete(bidders, first)
        waiting, sizes, least = waiting[outbid], sizes[outbid], least[outbid]
    equations = np.flatnonzero(state_of >= 0)
    return equations, state_of[equations]


def _leaders(sizes: scipy.sparse.csr_array) -> tuple[Positions, Vector, Vector]:
    """Each row's column of the largest entry, that entry, and the next largest."""
    starts = sizes.indptr[:-1]
    largest = np.maximum.reduceat(sizes.data, starts)
    leading = np.flatnonzero(sizes.data == largest.repeat(np.diff(sizes.indptr)))
    first = leading[np.searchsorted(leading, starts)]
    others = sizes.data.copy()
    others[first] = 0.0
    return sizes.indices[first], largest, np.maximum.reduceat(others, starts)


def _is_elliptic(rows: scipy.sparse.csr_array, diagonal_columns: Positions) -> bool:
    """Whether most rows have a dominant diagonal, which the other entries work against."""
    diagonal = rows[np.arange(rows.shape[0]), diagonal_columns]
    dominant = abs(rows).sum(axis=1) <= (1 + DOMINANCE) * np.abs(diagonal)
    differential = rows.sum(axis=1) / diagonal < SMOOTHNESS
    return bool(dominant.mean() >= ELLIPTIC_SHARE and differential.mean() >= 0.5)


def _coupling_rows(jacobian: SparseMatrix, equations: Positions) -> int:
    """How many other rows tie together several variables of the PDE."""
    if len(equations) == jacobian.shape[0]:
        return 0
    matrix = jacobian.to_scipy()
    in_pde = np.bincount(matrix[equations].indices, minlength=matrix.shape[1]) > 0
    ties = (matrix != 0) @ in_pde.astype(float)
    ties[equations] = 0
    return int(np.count_nonzero(ties > 1))


def _fronts(operator: scipy.sparse.csr_array) -> tuple[Positions, float]:
    """An order in which neighbours are near each other, and the width of the graph."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = operator.shape[0]
    # SciPy orders A + A^T, in which skew couplings would cancel.
    order = reverse_cuthill_mckee(abs(operator)).astype(np.intp)
    place = np.empty(size, np.int32)
    place[order] = np.arange(size)
    rows = np.arange(size, dtype=np.int32).repeat(np.diff(operator.indptr))
    reach = np.abs(place[rows] - place[operator.indices])
    width = float(np.median(reach[reach > 0])) if reach.any() else 0.0
    scattered = np.abs(rows - operator.indices).mean() > SCATTERED * size + width
    return order if scattered else np.arange(size), width
