"""Semilinear tracking problems, built backwards from their solution."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from largepen.arrays import Vector
from largepen.gallery.pde.grid import check_positive
from largepen.problem.problem import Problem


class TrackingProblem(Problem):
    """Minimise ``|y - target|^2/2 + alpha |u|^2/2`` subject to ``A y + y^3 = B u + source``.

    The variables are y, then u. The source and the target are chosen so that the given state and
    control satisfy the optimality conditions of the discrete problem exactly.

    Parameters
    ----------
    operator, actuator : sparse matrix
        A and B. B is the identity by default.
    state : ndarray
        The optimal state, before it is cut off at `state_bound`.
    demand : ndarray
        The optimal adjoint over alpha. The optimal control is ``B^T demand``, cut off at
        ``-control_bound`` and `control_bound`.
    control_weight : float
        The size of a control's cell, relative to a state's.
    volume : float
        Multiplies the objective and the constraints.

    Attributes
    ----------
    solution : ndarray
        The exact minimiser. The first `m` entries are the state.
    """

    def __init__(
        self,
        name: str,
        operator: csr_array,
        state: Vector,
        demand: Vector,
        *,
        alpha: float,
        actuator: csr_array | None = None,
        control_bound: float = math.inf,
        state_bound: float = math.inf,
        control_weight: float = 1.0,
        volume: float = 1.0,
    ) -> None:
        check_positive(alpha=alpha)
        m = len(state)
        if actuator is None:
            actuator = scipy.sparse.eye_array(m, format="csr")
        y, adjoint = np.minimum(state, state_bound), alpha * demand
        u = np.clip(actuator.T @ demand / control_weight, -control_bound, control_bound)
        bound_force = state - y
        target = y + operator.T @ adjoint + 3 * y**2 * adjoint + bound_force
        self.solution = np.concatenate((y, u))

        sizes = m, len(u)
        self._volume = volume
        self._centre = np.concatenate((target, np.zeros_like(u)))
        self._weights = volume * np.repeat([1.0, alpha * control_weight], sizes)
        self._linear = scipy.sparse.hstack((volume * operator, -volume * actuator), "csr")
        self._linear.sort_indices()
        self._source = self._linear @ self.solution + volume * y**3
        rows = np.repeat(np.arange(m, dtype=np.int32), np.diff(self._linear.indptr))
        self._diagonal = np.flatnonzero(self._linear.indices == rows)
        self._count = np.arange(sum(sizes) + 1, dtype=np.int32)
        super().__init__(
            self._misfit,
            np.zeros(sum(sizes)),
            gradient=lambda x: self._weights * (x - self._centre),
            constraints=self._residual,
            jacobian=self._jacobian,
            hessian=self._hessian,
            lower=np.repeat([-math.inf, -control_bound], sizes),
            upper=np.repeat([state_bound, control_bound], sizes),
            c_lower=np.zeros(m),
            c_upper=0.0,
            name=name,
        )

    def _misfit(self, x: Vector) -> float:
        return float(np.sum(self._weights * (x - self._centre) ** 2)) / 2

    def _residual(self, x: Vector) -> Vector:
        y = x[: self.m]
        return self._linear @ x + self._volume * y * y * y - self._source

    def _jacobian(self, x: Vector) -> csr_array:
        linear = self._linear
        data = linear.data.copy()
        data[self._diagonal] += 3 * self._volume * x[: self.m] ** 2
        return csr_array((data, linear.indices, linear.indptr), shape=linear.shape)

    def _hessian(self, x: Vector, adjoint: Vector) -> csr_array:
        diagonal = self._weights.copy()
        diagonal[: self.m] += 6 * self._volume * x[: self.m] * adjoint
        return csr_array((diagonal, self._count[:-1], self._count), shape=(self.n, self.n))
