"""Read the state variables, and the equation that belongs to each, off a sparse Jacobian."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array

from largepen.arrays import Mask
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid.pairing import Pairs, Positions, balanced, match
from largepen.linalg.multigrid.pressures import with_pressures

LONGEST_STENCIL = 600  # a longer row is an integral, not a differential equation
DOMINANCE = 2.5  # most rows of an elliptic operator have less than this off their diagonal
MUTUAL_DOMINANCE = 12.0  # the same for elasticity on quadratic elements, with room to spare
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
    pressures : int
        So many of the last states are a flow's pressures, where K has no diagonal.
    """

    equations: Positions
    states: Positions
    width: float = 0.0
    pressures: int = 0


def find_split(
    jacobian: SparseMatrix, equalities: Mask, candidates: Mask, *, insist: bool = False
) -> Split | None:
    """Pair equality rows with candidate columns, or return None if no PDE is to be seen.

    With `insist`, any pairing is returned, however little it looks like a PDE.
    """
    matrix = jacobian.to_scipy()
    lengths = np.diff(jacobian.indptr)
    rows = equalities & (lengths <= LONGEST_STENCIL)
    pairings, pool = _pairings(matrix, rows, candidates), (rows, candidates)
    first = next(pairings)
    split = _checked(matrix, *first, pool, insist=False)
    while _is_doubtful(split, rows) and (pairs := next(pairings, None)):
        other = _checked(matrix, *pairs, pool, insist=False)
        if other and (split is None or other.pressures > split.pressures):
            split = other
    return _checked(matrix, *first, pool, insist=True) if insist and split is None else split


def paired_split(jacobian: SparseMatrix, equations: Positions, states: Positions) -> Split | None:
    """The split with these pairs. Those that meet in a zero are a flow's pressures."""
    matrix = jacobian.to_scipy()
    meet = matrix[equations, states] != 0
    m, n = matrix.shape
    others = np.isin(np.arange(m), equations), np.isin(np.arange(n), states)
    return _checked(matrix, equations[meet], states[meet], others, insist=True)


def _is_doubtful(split: Split | None, rows: Mask) -> bool:
    """A flow that leaves rows over may have lost a few of them to its pressures."""
    return split is None or (split.pressures > 0 and len(split.equations) < rows.sum())


def _pairings(matrix: csr_array, rows: Mask, candidates: Mask) -> Iterator[Pairs]:
    """Ways to give each row the state on its diagonal, the likeliest first."""
    if not (rows.all() and matrix.data.all()):
        matrix = csr_array(diags_array(1.0 * rows) @ matrix)  # which drops the zeros
    # A variable that only one equation sees is a control, whatever its coefficient, and so is
    # one that very many see.
    seen = np.bincount(matrix.indices, minlength=len(candidates))
    free = candidates & (seen > 1) & (seen <= LONGEST_STENCIL)
    equations, states = match(matrix, free)
    yield equations, states
    if 0 < 2 * len(states) <= np.count_nonzero(candidates):  # the controls may have outweighed them
        others = free.copy()
        others[states] = False
        yield match(matrix, others)
    if len(states) < np.count_nonzero(rows):  # or the pressures, if the viscosity is small
        yield match(balanced(matrix, free), free)


def _checked(
    matrix: csr_array,
    equations: Positions,
    states: Positions,
    pool: tuple[Mask, Mask],
    insist: bool,
) -> Split | None:
    """These pairs less any Dirichlet rows, near neighbours together, and then the pressures.

    The pressures and their equations come from the rows and the columns in `pool`.
    """
    operator, coupled = _operator(matrix, equations, states)
    if not len(coupled) or not (insist or _is_elliptic(operator, coupled)):
        return None
    rows, columns = (mask.copy() for mask in pool)
    rows[np.delete(equations, coupled)] = columns[np.delete(states, coupled)] = False
    pairs, flow = (equations[coupled], states[coupled]), (equations[:0], states[:0])
    if np.count_nonzero(rows & (np.diff(matrix.indptr) > 1)) > len(coupled) + MOST_COUPLING_ROWS:
        velocities, flow = with_pressures(matrix, pairs, rows, columns)
        pairs = velocities if len(flow[0]) else pairs
    if len(coupled) < len(states) or len(flow[0]):
        operator = _operator(matrix, *pairs)[0]
    order, width = _fronts(operator)
    equations, states = pairs[0][order], pairs[1][order]
    if len(flow[0]):  # in the order of their velocities
        divergence = abs(matrix[flow[0]][:, states])
        order = np.argsort(divergence @ np.arange(len(states)) / divergence.sum(axis=1))
        equations, states = np.append(equations, flow[0][order]), np.append(states, flow[1][order])
    if not insist and _coupling_rows(matrix, equations) > MOST_COUPLING_ROWS:
        return None
    return Split(equations, states, width, len(flow[0]))


def _operator(
    matrix: csr_array, equations: Positions, states: Positions
) -> tuple[csr_array, Positions]:
    """K, and those of its rows that are not Dirichlet's."""
    operator = matrix[equations][:, states]
    operator.eliminate_zeros()
    return operator, np.flatnonzero(np.diff(operator.indptr) > 1)


def _is_elliptic(operator: csr_array, coupled: Positions) -> bool:
    """Whether most rows have a dominant diagonal, which the other entries work against.

    Systems and high-order elements are less dominant, but their couplings are mutual.
    """
    diagonal = operator.diagonal()[coupled]
    if (operator.sum(axis=1)[coupled] / diagonal < SMOOTHNESS).mean() < 0.5:
        return False
    sizes = abs(operator)
    off_diagonal = sizes.sum(axis=1)[coupled] / np.abs(diagonal) - 1
    dominance = np.quantile(off_diagonal, ELLIPTIC_SHARE)
    if not DOMINANCE < dominance <= MUTUAL_DOMINANCE:
        return bool(dominance <= DOMINANCE)
    sizes = sizes[coupled][:, coupled]
    return bool(sizes.multiply(sizes.T > 0).sum() >= ELLIPTIC_SHARE * sizes.sum())


def _coupling_rows(matrix: csr_array, equations: Positions) -> int:
    """How many other rows tie together several variables of the PDE."""
    if len(equations) == matrix.shape[0]:
        return 0
    in_pde = np.bincount(matrix[equations].indices, minlength=matrix.shape[1]) > 0
    ties = (matrix != 0) @ in_pde.astype(float)
    ties[equations] = 0
    return int(np.count_nonzero(ties > 1))


def _fronts(operator: csr_array) -> tuple[Positions, float]:
    """An order in which neighbours are near each other, and the width of the graph."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = operator.shape[0]
    # SciPy orders A + A^T, in which skew couplings would cancel.
    pattern = csr_array((operator.data != 0, operator.indices, operator.indptr), operator.shape)
    order = reverse_cuthill_mckee(pattern).astype(np.intp)
    place = np.empty(size, np.int32)
    place[order] = np.arange(size)
    rows = np.arange(size, dtype=np.int32).repeat(np.diff(operator.indptr))
    reach = np.abs(place[rows] - place[operator.indices])
    width = float(np.quantile(reach[reach > 0], 0.75)) if reach.any() else 0.0
    scattered = np.abs(rows - operator.indices).mean() > SCATTERED * size + width
    return order if scattered else np.arange(size), width
