"""Imitate another machine's rounding, to find tests and rules that rest on the last bits.

With ``--rounding-seed``, every problem's start and every number that its functions return move by
a few units in the last place. The move depends on the seed and on the number alone. So a function
stays a function of the point, and keeps its zeros, its constant entries and its symmetry.
"""

import functools
import sys

import numba
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import largepen

MOST_ULPS = 3
SIGN = np.int64(-(2**63))
FUNCTIONS = {"objective", "gradient", "constraints", "jacobian", "hessian"}
FUNCTIONS |= {"jacobian_product", "jacobian_transpose_product", "hessian_product"}
MATRIX_FUNCTIONS = ("value", "derivatives", "product", "adjoint", "hessian")
SOLVER = ("largepen.driver", "largepen.methods", "largepen.problem")  # their problems are derived
SMALLEST, LARGEST = 1e-300, 1e300  # beyond these, a move might change a number's kind


@numba.njit
def _move(numbers, factor, by_place):
    bits = numbers.view(np.int64)
    for i in range(len(numbers)):
        if SMALLEST < abs(numbers[i]) < LARGEST:
            key = (bits[i] & ~SIGN) + i * by_place
            bits[i] += ((key ^ key >> 32) * factor >> 40) % (2 * MOST_ULPS + 1) - MOST_ULPS


class Rounding:
    """The moves of one seed."""

    def __init__(self, seed):
        self._factor = int(np.random.default_rng(seed).integers(2**63)) | 1

    def numbers(self, array, by_place=False):
        """A copy of an array. Equal numbers move alike, unless each place is to differ."""
        moved = array.astype(float, order="C")
        _move(np.asarray(moved).reshape(-1), self._factor, by_place)
        return moved.astype(array.dtype, copy=False)

    def value(self, value):
        """Whatever a function returned, in the same form. Single precision stays as it is."""
        if isinstance(value, float):
            return type(value)(self.numbers(np.array(value)))
        if type(value) in (list, tuple):
            return type(value)(map(self.value, value))
        dtype = getattr(value, "dtype", None)
        if not isinstance(dtype, np.dtype) or dtype.kind != "f" or dtype.itemsize < 8:
            return value
        if isinstance(value, np.ndarray):
            return self.numbers(value)
        if scipy.sparse.issparse(value) and value.format not in ("lil", "dok"):
            value = value.copy()
            value.data = self.numbers(value.data)
        elif isinstance(value, LinearOperator):
            products = ("matvec", "rmatvec", "matmat", "rmatmat")
            moved = {name: self.function(getattr(value, name)) for name in products}
            return LinearOperator(value.shape, dtype=float, **moved)
        return value

    def function(self, function):
        if not callable(function):
            return function
        return functools.wraps(function)(lambda *at: self.value(function(*at)))

    def start(self, problem):
        """Each entry moves on its own, but one on a bound is there on every machine."""
        x, moved = problem.x0, self.numbers(problem.x0, by_place=True)
        return np.where((x == problem.lower) | (x == problem.upper), x, moved)

    def install(self):
        """Apply to every problem and matrix constraint that is made from now on."""
        make_problem = largepen.Problem.__init__
        check_matrix = largepen.MatrixConstraint.__post_init__

        @functools.wraps(make_problem)
        def problem(made, *arguments, **given):
            if sys._getframe(1).f_globals.get("__name__", "").startswith(SOLVER):
                return make_problem(made, *arguments, **given)
            given |= {name: self.function(given[name]) for name in FUNCTIONS & given.keys()}
            make_problem(made, *map(self.function, arguments), **given)
            made.x0 = self.start(made)

        def matrix(made):
            check_matrix(made)
            for name in MATRIX_FUNCTIONS:
                object.__setattr__(made, name, self.function(getattr(made, name)))

        largepen.Problem.__init__, largepen.MatrixConstraint.__post_init__ = problem, matrix
