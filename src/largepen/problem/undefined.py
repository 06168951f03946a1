"""Points at which a function is NaN or infinite: say where and why, and find a start nearby."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.halt import Halt, Status
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.problem import names
from largepen.problem.box import NEARBY, displaced, pushed_inside
from largepen.problem.model import Model, Point

DISTANCES = (NEARBY, 0.3, 1.0, 1.0, 1.0, 1.0)  # at which other starts are tried, relative to x
EDGE = 1e-4  # a stall this near to an undefined point, relative to x, is put down to it
START_REMEDY = "No point tried nearby was better. Choose an x0 and bounds inside its domain."
EDGE_REMEDY = (
    "Add bounds that keep it finite, or rewrite it. "
    "If a value overflows, check that the objective has a minimum."
)


class Fault(NamedTuple):
    """One of the four functions is not finite at a point, in these rows if it has any."""

    point: Point
    function: str
    rows: Mask | None

    @property
    def order(self) -> int:
        return int(self.function in ("gradient", "jacobian"))

    def suspects(self) -> Mask:
        """The variables that may be the cause."""
        found = self.point.model.problem._culprits(self._x, self.order, self.rows)
        return self._by_derivatives(self.rows) if found is None else found.all

    def text(self, where: str) -> str:
        """What is not finite `where`, and for the first row the operation and its variables."""
        problem, space, x = self.point.model.problem, self.point.model.space, self._x
        text, row = f"{self.function}(x) returned NaN or infinity {where}", None
        if self.rows is not None:
            text += f", in {names.rows_listed(problem, space, self.rows)}"
            row = self.rows & (np.cumsum(self.rows) == 1)
        if (found := problem._culprits(x, self.order, row)) is None:
            variables, operation = self._by_derivatives(row), ""
        else:
            variables, operation = found.first, found.operation
        fixed = self.point.model.fixed
        own = [
            f"{names.variable_name(problem, j)} = {x[j]:.6g}" + " (fixed)" * int(fixed[j])
            for j in names.first(variables)
        ]
        text += f"; {operation}" * bool(operation)
        return f"{text}, where {names.gathered(space, own, variables)}"

    @property
    def _x(self) -> Vector:
        return self.point.model.derivatives.to_user(self.point.x)

    def _by_derivatives(self, rows: Mask | None) -> Mask:
        """Those in which the function's derivative is not finite; else not zero; else all."""
        point, model = self.point, self.point.model
        found, problem = np.zeros(model.n, bool), model.problem
        differenced = problem.differenced("gradient" if rows is None else "jacobian")
        if self.order or not (differenced or model.space.distributed):
            # A model that has no value here may well refuse its derivative.
            with suppress(Exception):
                slopes = point.gradient if rows is None else _columns(point.jacobian, rows)
                found = ~np.isfinite(slopes)
                found = found if model.space.count(found) else slopes != 0
        elif rows is not None and problem.jacobian_pattern is not None:
            found[problem.jacobian_pattern.indices[rows[problem.jacobian_pattern.rows]]] = True
        return found if model.space.count(found) else ~found


def faults(point: Point) -> Iterator[Fault]:
    """Those of the values or, if they are finite, of the first derivatives."""
    space = point.model.space
    if not np.isfinite(point.f):
        yield Fault(point, "objective", None)
    if not space.all_finite(point.c):
        yield Fault(point, "constraints", ~np.isfinite(point.c))
    if point.finite and not point.smooth:
        if in_gradient := not space.all_finite(point.gradient):
            yield Fault(point, "gradient", None)
        rows = ~np.isfinite(point.jacobian.dot(np.ones(len(point.x))))
        if space.count(rows) or not in_gradient:  # an operator need not fail a second time
            yield Fault(point, "jacobian", rows)


def defined_start(start: Point, note: Callable[[str], None]) -> Point:
    """The start or, with a note, a point near it at which the first derivatives are finite."""
    point = start
    if not start.smooth:
        detail = next(faults(start)).text("at the starting point")
        for point in other_starts(start):
            if point.smooth:
                break
        else:
            raise Halt(Status.EVALUATION_ERROR, detail, START_REMEDY)
        model = start.model
        moved = names.variables_listed(model.problem, model.space, point.x != start.x)
        note(f"{detail}; so values nearby were taken for {moved}")
    point.model.evaluator.unchecked_start = point.model.derivatives.to_user(point.x)
    return point


def defined_restart(point: Point) -> Point:
    """The point, or one just inside its bounds. Else the solve has stalled: x0 is not to blame."""
    if point.smooth:
        return point
    if (inside := _inside(point)).smooth:
        return inside
    raise stall_at(point)


def stall_at(point: Point) -> Halt:
    """The ending of a method that cannot get past this undefined point."""
    return Halt(Status.STALLED, next(faults(point)).text("just beside the last point"), EDGE_REMEDY)


def undefined_beside(model: Model, x: Vector) -> Point | None:
    """A point beyond it, if an overflow or the edge of a domain is next to x.

    Of two opposite steps, one crosses such an edge. Both stay off the bounds, where a function
    may be singular without harm.
    """
    size, direction = np.abs(x), model.space.random(model.n, seed=0)
    # Before exp underflows to zero it loses its digits, which stops a method some way short.
    for length, sign in product((EDGE * np.maximum(size, 1.0), np.sqrt(EDGE) * size), (1, -1)):
        step = sign * length * direction
        point = model.evaluate(x + np.clip(step, (model.lower - x) / 2, (model.upper - x) / 2))
        if not (point.smooth if model.problem.has_first_derivatives else point.finite):
            return point
    return None


def away_from_edge(model: Model, x: Vector) -> Point | None:
    """A point well inside the domain, if x is at its edge and there is one nearby."""
    if (beyond := undefined_beside(model, x)) is None:
        return None
    return next((point for point in other_starts(beyond) if point.smooth), None)


def other_starts(start: Point) -> Iterator[Point]:
    """Inside the bounds; inside the rows that act as bounds; then ever farther up, down or either.

    Only the variables of what is still undefined are drawn again, as in Moser and Tardos's
    algorithm. The rest of the start is kept, and so is each draw that has mended its row.
    """
    model, space = start.model, start.model.space
    yield _inside(start)
    point, x = start, np.where(_suspects(start), _inside_simple_rows(start), start.x)
    if space.count(x != start.x):
        yield (point := model.evaluate(x))
    for seed, (distance, sign) in enumerate(product(DISTANCES, (1, -1, 0))):
        drawn = _suspects(point)
        shares = distance * space.random(model.n, seed)
        x = displaced(start.x, model.lower, model.upper, sign * np.abs(shares) if sign else shares)
        yield (point := model.evaluate(np.where(drawn, x, point.x) if space.count(drawn) else x))


def _suspects(point: Point) -> Mask:
    return np.logical_or.reduce([fault.suspects() for fault in faults(point)]) & ~point.model.fixed


def _inside_simple_rows(point: Point) -> Vector:
    """x, inside the linearised rows of one variable: bounds are often written as constraints."""
    model, jacobian = point.model, None
    if not (model.problem.differenced("jacobian") or model.space.distributed):
        with suppress(Exception):
            jacobian = point.jacobian
    if not isinstance(jacobian, SparseMatrix):
        return point.x
    entries = np.flatnonzero(jacobian.data)
    counts = np.bincount(jacobian.rows[entries], minlength=model.m)
    entries = entries[counts[jacobian.rows[entries]] == 1]
    entries = entries[np.isfinite(jacobian.data[entries])]
    i, j = jacobian.rows[entries], jacobian.indices[entries]
    ends = [(side - point.c)[i] / jacobian.data[entries] for side in (model.c_lower, model.c_upper)]
    lower, upper = model.lower.copy(), model.upper.copy()
    np.fmax.at(lower, j, point.x[j] + np.minimum(*ends))  # which passes over NaN
    np.fmin.at(upper, j, point.x[j] + np.maximum(*ends))
    narrowed = (lower > model.lower) | (upper < model.upper)
    return np.where(narrowed, pushed_inside(point.x, lower, upper), point.x)


def _inside(point: Point) -> Point:
    model = point.model
    x = pushed_inside(point.x, model.lower, model.upper)
    return model.evaluate(x) if model.space.count(x != point.x) else point


def _columns(jacobian: Matrix, rows: Mask) -> Vector:
    """For each column, a number that is zero or not finite as its entries in those rows are."""
    if not isinstance(jacobian, SparseMatrix):
        return jacobian.tdot(rows * np.linspace(1, 2, len(rows)))
    own = rows[jacobian.rows]
    return jacobian.with_data(np.where(own, np.abs(jacobian.data), 0.0)).tdot(np.ones(len(rows)))
