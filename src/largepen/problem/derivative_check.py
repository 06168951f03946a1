"""Test a problem's derivatives along one random direction, and find a wrong entry by bisection."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from largepen.arrays import Vector
from largepen.linalg.probing.probe import EPSILON
from largepen.linalg.space import Space
from largepen.problem.box import NUDGE, pushed_inside
from largepen.problem.conversion import as_vector
from largepen.problem.differences import TINY
from largepen.problem.evaluator import Evaluator
from largepen.problem.problem import Problem
from largepen.problem.semidefinite.constraints import CallbackMatrix
from largepen.problem.semidefinite.matrices import as_rows

STEPS = (1e-4, 1e-5, 1e-6)  # the middle one gives the estimate, and the others its uncertainty
NOISE_MARGIN = 10.0
TOLERANCE = 1e-6  # relative
SMALLEST_REACH = 0.1  # steps are relative to |x|, but no smaller than for a variable of this size

Map = Callable[[Vector], Vector]


@dataclass(frozen=True)
class Check:
    """The verdict on one function or property.

    Attributes
    ----------
    name : str
    ok : bool
    detail : str
    entry : tuple of int, optional
        The index of the worst entry, if one is wrong.
    """

    name: str
    ok: bool
    detail: str
    entry: tuple[int, ...] | None = None


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """The `checks` made at `x`. It is true if all passed, and prints as a table."""

    x: Vector
    checks: list[Check]

    @property
    def ok(self) -> bool:
        return not self.failures

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.checks if not check.ok]

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        rows = (f"{c.name:<19} {'ok' if c.ok else 'WRONG':<7}{c.detail}" for c in self.checks)
        return "\n".join(rows) or "The problem has no derivatives of its own to check."


def check_derivatives(
    problem: Problem, x: ArrayLike | None = None, *, seed: int = 0
) -> DerivativeReport:
    """Compare a problem's derivatives with differences, and its products with their transposes.

    A correct problem costs a few dozen calls whatever its size, and each fault about
    ``6 log2(n)`` more. No function is called outside the bounds.

    Parameters
    ----------
    problem : Problem
    x : array_like, optional
        Where to check; by default a random point near x0. It is moved off its bounds.
    seed : int
        Picks the point, the direction and the multipliers.

    Returns
    -------
    DerivativeReport
        Names each function at fault, and its worst entry.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a largepen.Problem, not {type(problem).__name__}")
    if problem.comm is not None:
        raise ValueError(
            "check_derivatives cannot run on MPI ranks: build the problem without comm"
        )
    if seed < 0:
        raise ValueError(f"seed must be at least 0, not {seed}")
    with np.errstate(all="ignore"):
        checker = _Checker(problem, x, seed)
        checks = checker.everything()
        for matrix in problem.matrix_constraints:
            if isinstance(matrix, CallbackMatrix):
                own = _Checker(as_rows(problem, matrix), checker.x, seed).everything()
                checks += [replace(check, name=f"{matrix.name} {check.name}") for check in own]
    return DerivativeReport(checker.x, checks)


class _Checker:
    def __init__(self, problem: Problem, x: ArrayLike | None, seed: int) -> None:
        self.problem, self.evaluator = problem, Evaluator(problem, Space())
        self._seeds = iter(range(8 * seed, 8 * seed + 8))
        lower, upper = problem.lower, problem.upper
        if x is None:  # wrong formulas are often right at 0 and 1
            sizes = np.where(problem.x0 == 0, 1.0, np.abs(problem.x0))
            x = problem.x0 + NUDGE * sizes * self._random(problem.n)
        x = as_vector(x, "x", problem.n)
        if not np.isfinite(x).all():
            raise ValueError(f"x[{np.isfinite(x).argmin()}] is not finite")
        self.x = x = pushed_inside(x, lower, upper)
        room = np.minimum(x - lower, upper - x)
        reach = np.minimum(np.maximum(SMALLEST_REACH, np.abs(x)), room / NUDGE)
        self.direction = reach * self._random(problem.n)

    def everything(self) -> list[Check]:
        """Second derivatives are checked only once the first ones pass."""
        checks = self.finiteness() or self.first_derivatives()
        if "hessian" in self.problem.provided and all(check.ok for check in checks):
            checks += self.second_derivatives()
        return checks

    def finiteness(self) -> list[Check]:
        """A failure for each of f and c that is not finite at x."""
        f, c = self.evaluator.values(self.x)
        values = {"objective": np.array([f]), "constraints": c}
        return [_not_finite(k, v) for k, v in values.items() if not np.isfinite(v).all()]

    def first_derivatives(self) -> list[Check]:
        evaluator, checks = self.evaluator, []
        if "gradient" in self.problem.provided:
            gradient = evaluator.gradient(self.x)

            def slope(v: Vector) -> Vector:
                return np.array([gradient[v != 0] @ v[v != 0]])

            checks.append(self._compare("gradient", slope, lambda x: evaluator.values(x)[0]))
        if "jacobian" in self.problem.provided and self.problem.m:
            jacobian = evaluator.jacobian(self.x)
            checks.append(self._compare("jacobian", jacobian.dot, lambda x: evaluator.values(x)[1]))
            checks.append(self._transposes("jacobian transpose", jacobian.dot, jacobian.tdot))
        return checks

    def second_derivatives(self) -> list[Check]:
        """The objective's Hessian is checked alone first, to tell whose terms are wrong."""
        y = self._random(self.problem.m)
        check = self._hessian(0 * y)
        if self.problem.m:
            terms = "the constraints'" if check.ok else "the objective's"
            check = self._hessian(y) if check.ok else check
            if not check.ok:
                check = replace(check, detail=f"{check.detail}, in {terms} terms")
        product = self.evaluator.hessian(self.x, y).dot
        return [check, self._transposes("hessian symmetry", product, product)]

    def _hessian(self, y: Vector) -> Check:
        evaluator, movable = self.evaluator, self.direction != 0
        hessian = evaluator.hessian(self.x, y)

        def lagrangian_gradient(x: Vector) -> Vector:
            return np.where(movable, evaluator.gradient(x) + evaluator.jacobian(x).tdot(y), 0.0)

        return self._compare(
            "hessian", lambda v: np.where(movable, hessian.dot(v), 0.0), lagrangian_gradient
        )

    def _compare(
        self, name: str, product: Map, function: Callable[[Vector], Vector | float]
    ) -> Check:
        """Whether `product` is the derivative of `function`."""
        given = product(self.direction)
        if not np.isfinite(given).all():
            return _not_finite(name, given)
        estimate, noise = self._differences(function, self.direction)
        if not np.isfinite(noise).all():
            return Check(name, False, "cannot be checked: NaN or infinity arises close to x")
        gap, size = np.abs(given - estimate), np.maximum(np.abs(given), np.abs(estimate))
        # An entry may be zero by cancellation, and then carries the round-off of its terms.
        floor = EPSILON / STEPS[1] * size.max()
        wrong = gap > NOISE_MARGIN * noise + TOLERANCE * size + (name == "hessian") * floor
        if not wrong.any():
            error = gap.max() / max(size.max(), TINY)
            doubt = ", within the noise of the differences" if error > STEPS[0] else ""
            return Check(name, True, f"relative error {error:.0e}{doubt}")
        i = int(np.argmax(gap * wrong))
        j = _bisect(lambda v: product(v)[i] - self._differences(function, v)[0][i], self.direction)
        along, length = _only(self.direction, j, j + 1), self.direction[j]
        value, right = product(along)[i] / length, self._differences(function, along)[0][i] / length
        entry = (j,) if name == "gradient" else (i, j)
        detail = f"{self._label(name, entry)} is {value:.6g}, but differences give {right:.6g}"
        return Check(name, False, detail, entry)

    def _differences(
        self, function: Callable[[Vector], Vector | float], v: Vector
    ) -> tuple[Vector, Vector]:
        """The derivative along v by central differences, and its uncertainty."""
        slopes, box = [], (self.problem.lower, self.problem.upper)
        for step in STEPS:
            ahead, behind = (function(np.clip(self.x + t * v, *box)) for t in (step, -step))
            slopes.append(np.atleast_1d(ahead - behind) / (2 * step))
        round_off = EPSILON * np.abs(ahead) / STEPS[1]
        return slopes[1], np.abs(np.diff(slopes, axis=0)).sum(axis=0) + round_off

    def _transposes(self, name: str, product: Map, transposed: Map) -> Check:
        """Whether ``<w, A v> = <A^T w, v>``."""
        v = self._random(self.problem.n)
        image = product(v)
        w = self._random(len(image))
        left, right = w * image, transposed(w) * v
        if not np.isfinite(left.sum() + right.sum()):
            return Check(name, False, "a product holds NaN or infinity")
        size = max(np.linalg.norm(left), np.linalg.norm(right), TINY)
        error = abs(left.sum() - right.sum()) / size
        if error <= TOLERANCE:
            return Check(name, True, f"relative error {error:.0e}")
        i = _bisect(lambda part: float(part @ image - transposed(part) @ v), w)
        row = transposed(_only(np.ones_like(w), i, i + 1))
        j = _bisect(lambda part: product(part)[i] - row @ part, v)
        value, label = product(_only(np.ones_like(v), j, j + 1))[i], self._label(name, (i, j))
        if product is transposed:
            detail = f"{label} is {value:.6g}, but [{j}, {i}] is {row[j]:.6g}; give both triangles"
        else:
            detail = f"{label} is {value:.6g} in J v, but {row[j]:.6g} in J^T w"
        return Check(name, False, detail, (i, j))

    def _label(self, name: str, entry: tuple[int, ...]) -> str:
        """An entry's index, with the names of its row and column if the problem has them."""
        lists = [self.problem.variable_names] * len(entry)
        if name.startswith("jacobian"):
            lists[0] = self.problem.constraint_names
        names = [known[k] for known, k in zip(lists, entry, strict=True) if known is not None]
        return f"entry {list(entry)}" + (f" ({', '.join(names)})" if names else "")

    def _random(self, size: int) -> Vector:
        return self.evaluator.space.random(size, next(self._seeds))


def _not_finite(name: str, values: Vector) -> Check:
    row = f" in row {np.isfinite(values).argmin()}" if len(values) > 1 else ""
    return Check(name, False, f"holds NaN or infinity{row}")


def _bisect(error: Callable[[Vector], float], v: Vector) -> int:
    """An index of v that adds most to the linear function `error`, following the worse half."""
    candidates, total = np.flatnonzero(v), error(v)
    while len(candidates) > 1:
        first, second = np.array_split(candidates, 2)
        share = error(_only(v, first[0], first[-1] + 1))
        worse = abs(share) >= abs(total - share)
        candidates, total = (first, share) if worse else (second, total - share)
    return int(candidates[0])


def _only(v: Vector, start: int, stop: int) -> Vector:
    part = np.zeros_like(v)
    part[start:stop] = v[start:stop]
    return part
