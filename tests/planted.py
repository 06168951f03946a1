"""Random problems built around a known solution, and the ways in which users hand them over."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator

import largepen
from largepen.problem.approximation import SMALL_SIZE

FUNCTIONS = ("objective", "gradient", "constraints", "jacobian", "hessian")
LARGE = SMALL_SIZE + 10  # operators stay operators

METHODS = {
    name: {"method": name}
    for name in (
        "auto",
        "bcl",
        "barrier",
        "multipliers",
        "quadratic-penalty",
        "exact-penalty",
        "slqp",
        "lcl",
        "fletcher",
    )
}
NORMS = {
    "exact-penalty-2": {"method": "exact-penalty", "norm": 2},
    "exact-penalty-inf": {"method": "exact-penalty", "norm": np.inf},
}
# These share their linear algebra with bcl or with exact-penalty, so one solver each is enough.
ONE_SOLVER = {
    "multipliers": ["cg"],
    "quadratic-penalty": ["ldl"],
    "exact-penalty-2": ["cg"],
    "exact-penalty-inf": ["ldl"],
}
SOLVERS = {
    f"{name}-{solver}": {**options, "linear_solver": solver}
    for name, options in (METHODS | NORMS).items()
    for solver in ONE_SOLVER.get(name, ["cg", "ldl"])
}


def _each(table):
    return pytest.mark.parametrize("options", table.values(), ids=table)


every_method = _each(METHODS)
every_norm = _each(METHODS | NORMS)
every_solver = _each(SOLVERS)


@dataclass(frozen=True)
class Case:
    """The keywords of a Problem, and its solution."""

    given: dict
    x: np.ndarray
    y: np.ndarray

    def problem(self):
        return largepen.Problem(**self.given)

    def solve(self, **options):
        return largepen.solve(self.problem(), **options)

    def changed(self, **given):
        return replace(self, given=self.given | given)

    def without(self, *names):
        return self.changed(**dict.fromkeys(names))

    def wrapped(self, wrap, names=FUNCTIONS):
        """Each function replaced by ``wrap(name, function)``."""
        present = [name for name in names if self.given.get(name) is not None]
        return self.changed(**{name: wrap(name, self.given[name]) for name in present})

    def converted(self, convert, names=("jacobian", "hessian")):
        """The results of some functions passed through `convert`."""
        return self.wrapped(lambda _, function: lambda *at: convert(function(*at)), names)

    def sparse(self):
        return self.converted(scipy.sparse.csr_array)

    def operators(self):
        return self.converted(operator)

    def scaled(self, objective=1.0, rows=1.0):
        """The same x, with f and the rows in other units."""
        given, rows = self.given, np.broadcast_to(rows, self.problem().m)
        other = self.converted(lambda value: objective * value, ["objective", "gradient"])
        other = other.changed(
            hessian=lambda x, y: objective * given["hessian"](x, y * rows / objective)
        )
        if len(rows):
            other = other.changed(
                constraints=lambda x: rows * given["constraints"](x),
                jacobian=lambda x: rows[:, None] * given["jacobian"](x),
                c_lower=rows * given["c_lower"],
                c_upper=rows * given["c_upper"],
            )
        return other

    def check(self, result, distance=1e-5):
        assert result.success, result.message
        assert np.abs(result.x - self.x).max() <= distance * max(1, np.abs(self.x).max())


def operator(matrix):
    return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)


def planted(seed=0, n=7, m=4):
    """A problem with every kind of bound and row, whose Lagrangian is convex at the planted y.

    Variables cycle through free, on the lower bound, between bounds, free, on the upper bound,
    free and fixed; rows through an equality, an active upper side, an inactive range and an
    active lower side.
    """
    rng = np.random.default_rng(seed)
    x, kind, row = rng.uniform(-1, 1, n), np.arange(n) % 7, np.arange(m) % 4
    room, force = rng.uniform(0.5, 2, n), rng.uniform(0.5, 1.5, n)
    lower = np.select([np.isin(kind, (1, 6)), np.isin(kind, (2, 4))], [x, x - room], -np.inf)
    upper = np.select([np.isin(kind, (4, 6)), kind == 2], [x, x + room], np.inf)
    z = force * np.select([kind == 1, np.isin(kind, (4, 6))], [-1, 1])
    c = rng.uniform(-1, 1, m)
    c_lower = np.select([row == 1, row == 2], [-np.inf, c - 1], c)
    c_upper = np.select([row == 3, row == 2], [np.inf, c + 1], c)
    y = rng.uniform(0.5, 1.5, m) * np.select([row == 2, row == 3], [0, -1], 1)

    # Each row leans on a variable of its own, which keeps the active rows independent.
    linear = 0.4 * rng.uniform(-1, 1, (m, n)) * (rng.random((m, n)) < 5 / n)
    own = np.flatnonzero(np.isin(kind, (0, 2, 3, 5)))[:m]
    linear[np.arange(m), own] = 1.5
    bend = 0.2 * rng.uniform(-1, 1, (m, n)) * (linear != 0)
    coupling = np.diag(rng.uniform(-0.4, 0.4, n - 1), 1)
    square = np.diag(rng.uniform(1.5, 3, n) + np.abs(y @ bend)) + coupling + coupling.T
    slope = -(y @ linear + z)

    def objective(at):
        d = at - x
        return 1 + slope @ d + d @ square @ d / 2 + np.sum(d**4) / 4

    given = {
        "objective": objective,
        "gradient": lambda at: slope + square @ (at - x) + (at - x) ** 3,
        "constraints": lambda at: c + linear @ (at - x) + bend @ (1 - np.cos(at - x)),
        "jacobian": lambda at: linear + bend * np.sin(at - x),
        "hessian": lambda at, w: square + np.diag(3 * (at - x) ** 2 + w @ bend * np.cos(at - x)),
        "x0": x + rng.uniform(-2, 2, n),
        "lower": lower,
        "upper": upper,
        "c_lower": c_lower,
        "c_upper": c_upper,
    }
    return Case(given, x, y)


def written(x, y=(), **given):
    """A case whose solution is known from its mathematics."""
    return Case(given, np.array(x, float), np.array(y, float))


def hs71():
    """Problem 71 of Hock and Schittkowski, whose start lies on four bounds."""

    def gradient(x):
        a, b, c, d = x
        return np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])

    def hessian(x, y):
        a, b, c, d = x
        lower = np.array([[d, 0, 0, 0], [d, 0, 0, 0], [d, 0, 0, 0], [2 * a + b + c, a, a, 0]])
        lower = lower + y[0] * np.tril(np.prod(x) / np.outer(x, x), -1)
        return lower + lower.T + 2 * y[1] * np.eye(4)

    return written(
        [1.0, 4.742999637, 3.821149984, 1.379408293],
        [-0.552293660, 0.161468567],
        objective=lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        gradient=gradient,
        constraints=lambda x: np.array([np.prod(x), x @ x]),
        jacobian=lambda x: np.array([np.prod(x) / x, 2 * x]),
        hessian=hessian,
        x0=np.array([1.0, 5, 5, 1]),
        lower=np.ones(4),
        upper=np.full(4, 5.0),
        c_lower=np.array([25.0, 40]),
        c_upper=np.array([np.inf, 40]),
    )


def circle():
    """The lowest point of a circle along (1, 1): a linear objective and one row."""
    return written(
        [-1, -1],
        [0.5],
        objective=lambda x: x[0] + x[1],
        gradient=lambda x: np.ones(2),
        constraints=lambda x: np.array([x @ x]),
        jacobian=lambda x: 2 * x[None, :],
        hessian=lambda x, y: 2 * y[0] * np.eye(2),
        x0=np.array([0.5, -2.0]),
        c_lower=np.array([2.0]),
        c_upper=np.array([2.0]),
    )


def beyond_round_off():
    """`SMALL`, whose first row no double satisfies: it is a multiple of 1e-17 or so, plus 1e-25."""
    first = np.eye(len(SMALL.y))[0]
    level = first * SMALL.given["c_lower"][0]
    sides = {side: SMALL.given[side] - level for side in ("c_lower", "c_upper")}
    return SMALL.converted(lambda c: c - level + 1e-25 * first, ["constraints"]).changed(**sides)


def rosenbrock(x0, x=None, **bounds):
    return written(
        np.ones(len(x0)) if x is None else x,
        objective=rosen,
        gradient=rosen_der,
        hessian=lambda x, y: rosen_hess(x),
        x0=x0,
        **bounds,
    )


def quadratic(x, y, square, slope, rows=None, **given):
    """Minimise ``x.(square x) / 2 + slope.x`` under linear rows."""
    slope = np.array(slope, float)
    square = np.diag(np.broadcast_to(square, slope.shape).astype(float))
    if rows is not None:
        rows = np.array(rows, float)
        given |= {"constraints": lambda at: rows @ at, "jacobian": lambda at: rows}
    return written(
        x,
        y,
        objective=lambda at: at @ square @ at / 2 + slope @ at,
        gradient=lambda at: square @ at + slope,
        hessian=lambda at, w: square,
        **given,
    )


SMALL, BIG = planted(), planted(1, LARGE, 8)
DERIVATIVES = ("gradient", "jacobian", "hessian")

# Each takes its own road through the code that calls the user's functions.
FORMS = {
    "arrays": SMALL,
    "large-operators": BIG.operators(),
    "no-hessian": SMALL.without("hessian"),
    "no-derivatives": SMALL.without(*DERIVATIVES),
}
every_form = pytest.mark.parametrize("case", FORMS.values(), ids=FORMS)
