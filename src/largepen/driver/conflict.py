"""Say why a problem is infeasible: a small set of rows and bounds that cannot hold together.

The constraints are linearised at the point of least violation, as ``A d <= b``. The support of each
vertex of ``w >= 0, A^T w = 0, b.w = -1`` is an irreducible infeasible subsystem (Gleeson and Ryan,
1990), and a weighted least ``sum(w)`` tends to pick a small one.
"""

import math
from itertools import chain, zip_longest

import numpy as np
import scipy.sparse

from largepen.arrays import Mask, Vector
from largepen.linalg.compiling import clock
from largepen.linalg.matrices import SparseMatrix
from largepen.methods.certificate import (
    NEGLIGIBLE,
    certificate_at,
    is_global,
    linear_rows,
    reach_of,
    support,
)
from largepen.methods.incumbent import Iterate
from largepen.methods.run import CANCELLATION, Run
from largepen.output.records import Conflict
from largepen.problem.model import Point
from largepen.problem.names import NAMED, listed, row_name, variable_name

LEAST_SECONDS = 0.25  # for the simplex method, however quick the solve was
MOST_ENTRIES = 10**7  # in the rows that are read from an operator


def evidence_at(run: Run, iterate: Iterate) -> tuple[Point, Vector | None]:
    """The iterate, of a model scaled there, and multipliers that show it to be a dead end."""
    point = run.start_at(iterate.in_units(run.derivatives.units).x)
    return point, certificate_at(point, point.model.scaled_multipliers(iterate.y), run.options.tol)


def is_proof(run: Run, iterate: Iterate) -> bool:
    """Whether the iterate shows that the problem has no feasible point anywhere."""
    point, y = evidence_at(run, iterate)
    return y is not None and is_global(point, y, linear_rows(point))


def find_conflict(run: Run, iterate: Iterate) -> Conflict:
    """For a point of least violation. This takes no more products or time than the solve did."""
    counts, seconds = run.evaluator.counts, max(run.seconds, LEAST_SECONDS)
    products = counts.jacobian_products
    point, y = evidence_at(run, iterate)
    y = point.excess if y is None else y
    rows, pull, model = support(point, y), point.jacobian.tdot(y), point.model
    if not run.space.distributed and (jacobian := _rows_of(point, rows, products)) is not None:
        seconds = min(seconds, run.space.deadline - clock())
        if (found := _irreducible(point, np.flatnonzero(rows), jacobian, seconds)) is not None:
            return found
    force = np.abs(pull) * np.maximum(np.abs(point.x), 1.0)
    force *= force > math.sqrt(NEGLIGIBLE) * run.space.max_norm(y)
    lower = force * (pull > 0) * np.isfinite(model.lower)
    upper = force * (pull < 0) * np.isfinite(model.upper)
    return Conflict(_by_weight(np.abs(y) * rows), _by_weight(lower), _by_weight(upper), False)


def described(run: Run, conflict: Conflict) -> str:
    """The first few rows and bounds, by name."""
    problem, space = run.problem, run.space
    rows = [row_name(problem, i) for i in conflict.rows[:NAMED]]
    sides = (
        [f"{variable_name(problem, j)} {sign} {bound[j]:g}" for j in chosen[:NAMED]]
        for chosen, sign, bound in (
            (conflict.upper, "<=", problem.upper),
            (conflict.lower, ">=", problem.lower),
        )
    )
    bounds = [name for pair in zip_longest(*sides) for name in pair if name]
    parts = [
        f"the {noun}{'s' * (total > 1)} {listed([*chain(*space.gather(own))][:NAMED], total)}"
        for noun, own, count in (
            ("constraint", rows, len(conflict.rows)),
            ("bound", bounds, len(conflict.lower) + len(conflict.upper)),
        )
        if (total := int(space.sum(count)))
    ]
    return (
        " cannot hold with ".join(parts)
        if len(parts) > 1
        else "".join(f"{p} cannot hold" for p in parts)
    )


def _rows_of(point: Point, rows: Mask, products: int) -> scipy.sparse.csr_array | None:
    """Those rows of J, unless reading them would take more than so many products."""
    jacobian, chosen = point.jacobian, np.flatnonzero(rows)
    if isinstance(jacobian, SparseMatrix):
        return jacobian.to_scipy()[chosen]
    if not 0 < len(chosen) <= min(products, MOST_ENTRIES / len(point.x)):
        return None
    units = (np.eye(1, len(rows), i)[0] for i in chosen.tolist())
    read = [scipy.sparse.csr_array(row[None]) for row in jacobian.transpose().dot_each(units)]
    return scipy.sparse.vstack(read, format="csr")


def _irreducible(
    point: Point, rows: np.ndarray, jacobian: scipy.sparse.csr_array, seconds: float
) -> Conflict | None:
    model, n, x = point.model, len(point.x), point.x
    identity, c = scipy.sparse.eye_array(n, format="csr"), point.c[rows]
    reach = np.full(n, np.inf) if linear_rows(point)[rows].all() else reach_of(point)
    # The linearisation holds only nearby, so nonlinear rows get a box, which is not reported.
    blocks = [
        (jacobian, model.c_upper[rows] - c),
        (-jacobian, c - model.c_lower[rows]),
        (-identity, x - model.lower),
        (identity, model.upper - x),
        (-identity, reach),
        (identity, reach),
    ]
    a = scipy.sparse.vstack([block for block, _ in blocks], format="csr")
    b = np.concatenate([side for _, side in blocks])
    finite, w = np.isfinite(b), np.zeros(len(b))
    price = np.concatenate([np.ones(2 * len(rows) + 2 * n), reach, reach])
    if (vertex := _cheapest_vertex(a[finite], b[finite], price[finite], seconds)) is None:
        return None
    w[finite] = vertex
    above, below, lower, upper, *_ = np.split(w, np.cumsum([len(side) for _, side in blocks]))
    size = np.maximum(np.abs(x), 1.0)
    if np.isfinite(reach).all():  # a slope that vanishes at the exact minimum needs no bound
        size *= (lower + upper) * size > math.sqrt(NEGLIGIBLE) * (above + below).max()
    ordered = tuple(rows[list(_by_weight(above + below))].tolist())
    return Conflict(ordered, _by_weight(lower * size), _by_weight(upper * size), irreducible=True)


def _cheapest_vertex(
    a: scipy.sparse.csr_array, b: Vector, price: Vector, seconds: float
) -> Vector | None:
    import highspy

    from largepen.methods.linearised.linear_program import SETTINGS

    unit = -b.min(initial=0.0)  # the largest violation, so that w is near 1
    if unit <= 0 or seconds <= 0:
        return None
    columns = scipy.sparse.hstack([a, scipy.sparse.csr_array(b[:, None] / unit)], format="csr")
    sides = np.append(np.zeros(a.shape[1]), -1.0)
    highs, count = highspy.Highs(), len(b)
    for name, value in (SETTINGS | {"time_limit": seconds}).items():
        highs.setOptionValue(name, value)
    highs.addRows(len(sides), sides, sides, 0, *(np.zeros(0, np.int32),) * 2, np.zeros(0))
    limits = np.zeros(count), np.full(count, math.inf)
    highs.addCols(count, price, *limits, columns.nnz, columns.indptr, columns.indices, columns.data)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    w = np.array(highs.getSolution().col_value)
    return w * (w > CANCELLATION * w.max())


def _by_weight(weights: Vector) -> tuple[int, ...]:
    """The places of the positive ones, the largest first."""
    return tuple(np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 0)].tolist())
