"""A preconditioner for operators, which learns from the path of each run of CG.

It is the diagonal one, updated by BFGS with pairs (s, A s), after Morales and Nocedal. The pairs
here are consecutive stretches of CG's path. They are conjugate, they cost no product, and their
sum is the solution, which is rich in the directions of low curvature that slow CG down.
"""

import math
from itertools import pairwise

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.cg.condensed_matrix import CondensedMatrix
from largepen.linalg.cg.preconditioners.diagonal import Diagonal
from largepen.linalg.space import Space
from largepen.linalg.threads import reducing_kernel, split_range

PAIR_LIMITS = (2, 16)
ENTRY_BUDGET = 200_000  # the pairs number this over n, within those limits
FIRST_STRIDE = 8  # a run shorter than this teaches too little to pay for the pairs


@reducing_kernel
def _project(start: int, stop: int, s: Vector, my: Vector, r: Vector) -> Vector:
    """The products of r with the rows of s, and then with those of my."""
    count = len(s)
    products = np.empty(2 * count)
    for k in range(count):
        first = second = 0.0
        for j in range(np.uint64(start), np.uint64(stop)):
            first += s[k, j] * r[j]
            second += my[k, j] * r[j]
        products[k], products[count + k] = first, second
    return products


@reducing_kernel
def _expand(start: int, stop: int, s: Vector, my: Vector, a: Vector, b: Vector, z: Vector) -> None:
    """``z += s^T a - my^T b``."""
    for k in range(len(s)):
        first, second = a[k], b[k]
        for j in range(np.uint64(start), np.uint64(stop)):
            z[j] += first * s[k, j] - second * my[k, j]


class LimitedMemory(Diagonal):
    """``M^-1 = (I - S Y^T) D^-1 (I - Y S^T) + S S^T``, where each pair has ``s.y = 1``."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._capacity = 0
        self._stride = FIRST_STRIDE
        self._path: list[tuple[Vector, Vector]] = []  # iterates and residuals
        self._pairs: tuple[Vector, Vector, Vector] | None = None  # S, D^-1 Y and Y^T D^-1 Y

    def observe(self, step: int, x: Vector, residual: Vector) -> None:
        super().observe(step, x, residual)
        if step == 0:
            self._path, self._stride = [], FIRST_STRIDE
        if step % self._stride == 0 and len(self._path) > self._capacity:
            self._path, self._stride = self._path[::2], 2 * self._stride
        if step % self._stride == 0:
            self._path.append((x.copy(), residual.copy()))

    def update(self, matrix: CondensedMatrix) -> None:
        self._pairs = None
        super().update(matrix)
        if not self._capacity:
            affordable = ENTRY_BUDGET // self.space.size(self._inverse)
            self._capacity = min(max(affordable, PAIR_LIMITS[0]), PAIR_LIMITS[1])
        if len(self._path) > 1:
            self._pairs = self._learn(matrix)
        self._path = []

    def _finish(
        self, residual: Vector, z: Vector, shares: list[float]
    ) -> tuple[Vector, float, float]:
        if self._pairs is None:
            return super()._finish(residual, z, shares)
        (s, my, gram), n = self._pairs, len(residual)
        products = sum(split_range(_project, n, s.size, s, my, residual), np.zeros(2 * len(s)))
        rz, rr, *reduced = self.space.sums(*shares, *products.tolist())
        sr, yz = np.array(reduced).reshape(2, -1)
        along_s = sr - yz + (gram * sr).sum(axis=1)
        split_range(_expand, n, s.size, s, my, along_s, sr, z)
        return z, rz + float((sr * (along_s - yz)).sum()), rr

    def _learn(self, matrix: CondensedMatrix) -> tuple[Vector, Vector, Vector]:
        count, n = len(self._path) - 1, len(self._inverse)
        s, y = np.empty((count, n)), np.empty((count, n))
        for k, ((x, r), (next_x, next_r)) in enumerate(pairwise(self._path)):
            s[k], y[k] = (next_x - x) * matrix.free, r - next_r
            curvature = self.space.dot(s[k], y[k])
            scale = 1 / math.sqrt(curvature) if curvature > 0 else 0.0
            s[k] *= scale
            y[k] *= scale
        self._path = []
        gram = np.empty((count, count))
        for k in range(count):
            scaled = self._inverse * y[k]
            gram[k, k:] = gram[k:, k] = self.space.dots(*((scaled, row) for row in y[k:]))
            y[k] = scaled
        return s, y, gram
