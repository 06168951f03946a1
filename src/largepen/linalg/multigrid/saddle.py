"""Invert the state and adjoint block of a flow, whose operator is ``K = [A B; D C]``.

The velocities and their adjoints get the coupled cycle. The inverse of the Schur complement, on
the pressures and their adjoints, is a sum of two terms, after Cahouet and Chabard:

- for viscosity, the inverse of a diagonal that stands for the pressure's mass matrix;
- for G, F and convection, their values on gradient fields, between two pressure Poisson solves.
  This is the least-squares commutator, which needs nothing but the entries of K.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.multigrid.coupled import ASYMMETRY, CoupledMultigrid, symmetriser
from largepen.linalg.multigrid.hierarchy import Hierarchy
from largepen.linalg.multigrid.modes import Geometry

ENCLOSED = 1e-8  # a constant pressure that pushes so little, beside a rough one, is undetermined
MASS_MARGIN = 1.3  # on the mean of the Schur complement: GMRES suffers more from too long a step
PRESSURE_WEIGHT = 0.1  # in the error, beside the smooth flow of the same energy


class SaddleMultigrid:
    """A `StateAdjointInverse` by block elimination. The last states are the pressures.

    Parameters
    ----------
    row_scale : ndarray
        The factors by which the user's equations have been multiplied.
    """

    def __init__(self, row_scale: Vector, pressures: int, geometry: Geometry) -> None:
        count = len(row_scale) - pressures
        self._u, self._p = slice(count), slice(count, None)
        self._row_scale, self._geometry = row_scale, geometry
        self._poisson = Hierarchy()
        self._entries = np.zeros(0)
        self.sizes = np.ones(len(row_scale))

    def row_weights(self, operator: Matrix) -> Vector:
        """A positive diagonal for A, and D as near to the transpose of B as scaling allows."""
        assert isinstance(operator, SparseMatrix)
        u, p, matrix = self._u, self._p, operator.to_scipy()
        weights = np.where(matrix.diagonal() < 0, -1.0, 1.0) / self._row_scale
        divergence, gradient = matrix[p, u], diags_array(weights[u]) @ matrix[u, p]
        overlap = divergence.multiply(gradient.T).sum(axis=1)
        weights[p] = np.where(overlap, overlap, 1.0) / divergence.power(2).sum(axis=1)
        self._weights = weights * symmetriser(diags_array(weights) @ matrix)
        return self._weights

    def update(self, operator: Matrix, g: Vector, f: Vector, typical_g: float) -> None:
        assert isinstance(operator, SparseMatrix)
        u, p = self._u, self._p
        if not np.array_equal(operator.data, self._entries):
            self._take_apart(csr_array(diags_array(self._weights) @ operator.to_scipy()))
            if not len(self._entries):
                self._calibrate()
            self._entries = operator.data
        self._velocities.update(self._a, g[u], f[u], typical_g)
        self._g, self._f = g[u] / self._q, f[u] / self._q
        mass = self._mass_factor * self._mass - self._stabilisation
        self._pivots = np.array([g[p], mass, f[p]]) / (mass**2 + g[p] * f[p])

    def solve(self, r: Vector, s: Vector) -> tuple[Vector, Vector]:
        u, p = self._u, self._p
        velocity, adjoint = self._velocities.solve(r[u], s[u])
        pressures = self._schur(
            self._bt.dot(adjoint.copy()) - r[p], self._d.dot(velocity.copy()) - s[p]
        )
        return np.append(velocity, pressures[0]), np.append(adjoint, pressures[1])

    def _schur(self, r: Vector, s: Vector) -> tuple[Vector, Vector]:
        """The pressure and its adjoint that remove these divergences."""
        potential, adjoint_potential = self._poisson_solves(r, s)
        flow = self._bt.tdot(potential) / self._q
        adjoint_flow = self._d.tdot(adjoint_potential) / self._q
        pull, push = self._g * flow, -self._f * adjoint_flow
        if self._convection is not None:
            pull -= self._convection.dot(adjoint_flow) / self._q
            push += self._convection.dot(flow) / self._q
        pressure, adjoint = self._poisson_solves(self._bt.dot(pull), self._d.dot(push))
        g, mass, f = self._pivots
        pressure += mass * s - f * r + self._level * s.sum()
        adjoint += mass * r + g * s + self._level * r.sum()
        return pressure, adjoint

    def _poisson_solves(self, r: Vector, s: Vector) -> tuple[Vector, Vector]:
        def centred(v: Vector) -> Vector:
            return v - self._enclosed * v.mean()

        solved, transposed = self._poisson.solve(centred(r), centred(s))
        return centred(solved), centred(transposed)

    def _take_apart(self, matrix: csr_array) -> None:
        u, p = self._u, self._p
        a, b, d = matrix[u, u], matrix[u, p], matrix[p, u]
        self._a, self._bt, self._d = map(SparseMatrix.from_scipy, (a, b.T, d))
        self._q, self._stabilisation = np.abs(a.diagonal()), matrix.diagonal()[p]
        skew = (a - a.T) / 2
        convects = abs(skew).max() > ASYMMETRY * self._q.min()
        self._convection = SparseMatrix.from_scipy(skew) if convects else None
        laplacian = d @ diags_array(1 / self._q) @ b
        self._mass = laplacian.diagonal()
        self._enclosed = np.abs(b.sum(axis=1)).max() < ENCLOSED * abs(b).max()
        laplacian += diags_array(ENCLOSED * self._enclosed * self._mass)
        zeros = np.zeros_like(self._mass)
        self._poisson.update(SparseMatrix.from_scipy(laplacian), zeros, zeros)

    def _calibrate(self) -> None:
        """Measure the viscous Schur complement on a rough pressure and on a constant one."""
        ones, zeros = np.ones_like(self._q), np.zeros_like(self._q)
        self._velocities = CoupledMultigrid(ones, self._geometry.of(self._u))
        self._velocities.use_weights(self._a, ones)
        self._velocities.update(self._a, zeros, zeros, 1.0)

        def energy(force: Vector) -> float:
            return abs(float(force @ self._velocities.solve(zeros, force)[0]))

        rough = np.random.default_rng(0).standard_normal(len(self._mass)) / np.sqrt(self._mass)
        self._mass_factor = MASS_MARGIN * energy(self._bt.tdot(rough)) / (rough**2 @ self._mass)
        mass = self._mass_factor * self._mass
        # Where one pressure is pinned, or the outlet is small, a constant costs almost nothing.
        constant = energy(self._bt.tdot(np.ones_like(mass)))
        self._level = 0.0 if self._enclosed else max(1 / constant - 1 / mass.sum(), 0.0)
        self.sizes[self._p] = PRESSURE_WEIGHT * mass * energy(ones) / len(ones)
