"""The user's functions as a distributed solve calls them: a failure on one rank reaches all.

A function of the point is followed by a reduction at once. A product is not, so that a Krylov
step makes none beyond its own: one that fails gives zeros, and the next reduction raises.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from largepen.arrays import Vector
from largepen.mpi.space import DistributedSpace
from largepen.problem.conversion import as_vector, is_operator
from largepen.problem.pde_hints import PDEHints
from largepen.problem.problem import Problem

Product = Callable[[Vector], Vector]


class _Operator(NamedTuple):
    shape: tuple[int, int]
    matvec: Product
    rmatvec: Product


class GuardedProblem(Problem):
    """A view of a distributed problem, for one solve.

    Attributes
    ----------
    latest_share : float
        What the user's objective last returned on this rank.
    """

    def __init__(self, given: Problem, space: DistributedSpace) -> None:
        vars(self).update(vars(given))
        self._given, self._guard, self.latest_share = given, space, 0.0
        if given.pde is not None and given.pde.has_solver:
            self.pde = _guarded_hints(given.pde, space)

    def objective(self, x: ArrayLike) -> float:
        share = self._guard.attempt(self._given.objective_share, x)
        self.latest_share = math.nan if share is None else share
        return self._guard.sum(self.latest_share)

    def gradient(self, x: ArrayLike) -> Vector:
        return self._guard.together(self._given.gradient, x)

    def constraints(self, x: ArrayLike) -> Vector:
        return self._guard.together(self._given.constraints, x)

    def jacobian(self, x: ArrayLike) -> Any:
        return self._matrix("jacobian", x)

    def hessian(self, x: ArrayLike, y: ArrayLike = ()) -> Any:
        return self._matrix("hessian", x, y)

    def _matrix(self, name: str, *point: ArrayLike) -> Any:
        """The solvers branch on the kind of a matrix, so it must be the same on all ranks."""
        space = self._guard
        matrix = space.attempt(getattr(self._given, name), *point)
        if not space.any(is_operator(matrix)):
            return matrix
        products = (
            (matrix.matvec, getattr(matrix, "rmatvec", None))
            if is_operator(matrix)
            else (matrix.dot, matrix.T.dot)
        )
        forward, backward = (
            _deferred(space, product, f"a product with the {name}", size)
            for product, size in zip(products, matrix.shape, strict=True)
        )
        return _Operator(matrix.shape, forward, backward)


class GuardedPreconditioner:
    """The user's preconditioner, in the form that `UserPreconditioner` takes."""

    def __init__(self, given: Any, space: DistributedSpace, n: int) -> None:
        self._given, self._space = given, space
        product = given if callable(given) else given.dot
        self._product = _deferred(space, product, "the result of the preconditioner", n)

    def __call__(self, residual: Vector) -> Vector:
        return self._product(residual)

    def update(self, *system: Any) -> None:
        self._space.together(self._update, *system)

    def _update(self, *system: Any) -> None:
        if hasattr(self._given, "update") and not scipy.sparse.issparse(self._given):
            self._given.update(*system)


def _guarded_hints(hints: PDEHints, space: DistributedSpace) -> PDEHints:
    def solver(x: Vector, shift: Vector | None = None) -> list[Product]:
        size = len(hints.state_indices(len(x)))
        solves = space.together(hints.solves_at, x, shift)
        return [_deferred(space, solve, "a state solve", size) for solve in solves]

    if hints.state_solver is None:
        return replace(hints, shifted_state_solver=solver)
    return replace(hints, state_solver=solver)


def _deferred(space: DistributedSpace, product: Any, name: str, size: int) -> Product:
    def checked(v: Vector) -> Vector:
        out = product(v)
        fits = type(out) is np.ndarray and out.dtype == float and out.shape == (size,)
        return out if fits else as_vector(out, name, size)

    def guarded(v: Vector) -> Vector:
        out = space.attempt(checked, v)
        return np.zeros(size) if out is None else out

    return guarded
