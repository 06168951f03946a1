"""Whether quasi-Newton steps go first: one more gradient shows what a Hessian would cost."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.probing.budget import most_vectors
from largepen.linalg.probing.search import LONGEST_ROW, NEGLIGIBLE
from largepen.linalg.probing.structure import FULL
from largepen.methods.lbfgs.sqp import READ_ROWS, has_few_rows
from largepen.methods.linear_solvers import FACTORISATIONS
from largepen.methods.run import Run
from largepen.options import Options
from largepen.problem.box import NEARBY, inward
from largepen.problem.first_differences import FEW_VARIABLES
from largepen.problem.model import Point

CHEAP_COLUMN = 30  # entries: so sparse a Hessian is known to repay its colours


def may_be_a_simulation(run: Run) -> bool:
    """Whether neither the problem nor the options name a better way than updates."""
    problem, options, earlier = run.problem, run.options, run.options.warm_start
    choices = "method", "linear_solver", "preconditioner", "hessian_approximation", "penalty"
    free = all(
        isinstance(value := getattr(options, name), str | None) and value == getattr(Options, name)
        for name in choices
        if not (name == "linear_solver" and run.space.distributed)
    )
    structured = problem.partitioned or problem.pde is not None or problem.has_complementarity
    structured |= problem.hessian_pattern is not None or problem.jacobian_pattern is not None
    if problem.differenced("gradient"):  # then even a small Hessian takes very many calls
        large = problem.n > FEW_VARIABLES and problem.m <= READ_ROWS
    else:
        large = problem.metric is not None or not run.derivatives.small
        large &= problem.has_first_derivatives
    return (
        free
        and not structured
        and "objective" in problem.provided
        and large
        and (earlier is None or earlier.method == "lbfgs")
    )


def surveyed_start(run: Run, x: Vector) -> Point:
    """The scaled start. Sets the account's `newton_price` if the Hessian is to wait."""
    point, given = run.defined_at(x), "hessian" in run.problem.provided
    if not _suits_updates(point, given) or (given and run.derivatives.has_stored_hessian(point.x)):
        return run.scaled(point)
    space, n = run.space, run.problem.total_n
    if run.problem.differenced("gradient"):
        run.account.newton_price = 2 * n * min(n, CHEAP_COLUMN)  # even if it is sparse
        run.note("method: lbfgs (a Hessian from function values alone is expensive)")
        return run.scaled(point)
    with run.account.aside():
        nearby, column = _column(point)
        if column is None:
            return run.scaled(point)
        sizes = np.abs(column)
        noise = max(NEGLIGIBLE, space.max(run.problem.rounding("gradient", "jacobian")))
        entries = space.count(sizes > noise * space.max_norm(column))
        if entries <= min(CHEAP_COLUMN, n // 2):
            return run.scaled(point)
        # Products may show a low rank. Differences take a gradient for each entry of each Hessian.
        run.account.newton_price = min(entries, LONGEST_ROW) if given else FACTORISATIONS * entries
        run.note(f"method: lbfgs (the Hessian is dense, with {entries:,} entries in a column)")
        return run.scaled(point, nearby)


def _suits_updates(point: Point, has_hessian: bool) -> bool:
    """Many sparse rows are for factorisations, and many with a Hessian for Newton's steps."""
    space, jacobian = point.model.space, point.jacobian
    m, n = space.size(point.c), space.size(point.x)
    if not isinstance(jacobian, SparseMatrix):
        return has_few_rows(point) or not has_hessian
    dense = space.sum(len(jacobian.data)) > FULL * m * n
    return m <= most_vectors(n) and (dense or m <= READ_ROWS)


def _column(point: Point) -> tuple[Point, Vector | None]:
    """A point with one variable moved, and the change of a Lagrangian's gradient if it is finite.

    The variable is a steep one, as it surely matters; and not the steepest, which may be special.
    """
    model, space = point.model, point.model.space
    y = space.random(model.m, seed=0)
    before = point.lagrangian_gradient(y)
    ranks = np.where(model.fixed, -1.0, np.abs(before) + (not space.max_norm(before)))
    ranks *= np.abs(space.random(model.n, seed=0)) - 1 / 2
    chosen = np.zeros(model.n, bool)
    tops = space.gather(ranks.max(initial=-np.inf))
    if space.rank == np.argmax(tops):
        chosen[ranks.argmax()] = True
    sizes = NEARBY * np.minimum(np.maximum(np.abs(point.x), 1.0), model.upper - model.lower)
    nearby = model.evaluate(point.x + chosen * inward(point.x, model.lower, model.upper, sizes))
    if not nearby.finite or not space.all_finite(after := nearby.lagrangian_gradient(y)):
        return nearby, None
    return nearby, after - before
