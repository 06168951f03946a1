"""Control of systems of PDEs: a solid and a fluid. The variables are the state, then the forces."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from largepen.arrays import Vector
from largepen.gallery.pde.grid import Grid, check_positive
from largepen.problem.problem import Problem

__all__ = ["beam", "cavity"]

SLENDERNESS = 4
LAME = 1.5, 1.0  # lambda and mu, for a Poisson's ratio of 0.3
WEIGHT, STRONGEST_LIFT = 1e-3, 0.9e-3
STRONGEST_STIRRING = 0.5


def beam(k: int = 32, alpha: float = 10.0) -> Problem:
    """Hold up a loaded elastic beam with bounded forces.

    The beam is clamped at one end, in plane strain, and made of 4k by k bilinear elements. The
    objective is ``|displacement|^2/2 + alpha |force|^2/2``. The states are listed node by node.
    """
    check_positive(alpha=alpha)
    h, (lame, shear) = 1 / Grid(k, 2).k, LAME
    sx, mx, cx = (matrix[1:, 1:] for matrix in _linear_elements(SLENDERNESS * k, h))
    sy, my, cy = _linear_elements(k, h)
    along, across = sp.kron(sx, my), sp.kron(mx, sy)
    mixed = lame * sp.kron(cx, cy.T) + shear * sp.kron(cx.T, cy)
    normal = lame + 2 * shear
    blocks = normal * along + shear * across, mixed, mixed.T, normal * across + shear * along
    units = np.eye(4).reshape(4, 2, 2)
    stiffness = sum(sp.kron(b, csr_array(unit)) for b, unit in zip(blocks, units, strict=True))
    areas = np.kron(mx.sum(axis=1), my.sum(axis=1))
    load, areas = np.kron(areas, [0.0, -WEIGHT]), areas.repeat(2)
    jacobian = sp.hstack((stiffness, -sp.diags_array(areas)), "csr")
    weights = np.append(areas, alpha * areas) / WEIGHT**2
    return _least_effort(
        "beam",
        weights,
        np.repeat([np.inf, STRONGEST_LIFT], len(areas)),
        lambda x: jacobian @ x - load,
        lambda x: jacobian,
        lambda x, y: sp.diags_array(weights, format="csr"),
    )


def cavity(k: int = 64, alpha: float = 1e-2, reynolds: float = 50.0) -> Problem:
    """Calm a lid-driven Navier-Stokes flow with bounded forces.

    The grid is staggered, with k by k cells. The objective is ``|velocity|^2/2 + alpha
    |force|^2/2``. The flow is enclosed, so its pressure is fixed only up to a constant.
    """
    check_positive(alpha=alpha, reynolds=reynolds)
    cells, faces = sp.eye_array(Grid(k, 2).k), sp.eye_array(k - 1)
    slope = k * (sp.eye_array(k, k - 1) - sp.eye_array(k, k - 1, k=-1))  # from faces to cells
    mean = abs(slope) / (2 * k)
    walls = np.isin(np.arange(k), (0, k - 1)) * 2.0 * k**2
    normal, tangential = slope.T @ slope, slope @ slope.T + sp.diags_array(walls)
    viscous = sp.block_diag((sp.kronsum(tangential, normal), sp.kronsum(normal, tangential)))
    stretch = sp.block_diag((sp.kron(slope, cells), sp.kron(cells, slope)))
    divergence = sp.hstack((sp.kron(slope, cells), sp.kron(cells, slope)))
    count, n = viscous.shape[0], 2 * viscous.shape[0] + k * k
    linear = sp.block_array(
        [[viscous / reynolds, -divergence.T, -sp.eye_array(count)], [-divergence, None, None]]
    ).tocsr()
    lid = np.zeros(linear.shape[0])
    lid[k - 1 : count // 2 : k] = walls[-1] / reynolds

    # Convection is the divergence of fluxes, each a product of two means: u u and v v at the
    # cells' centres, and u v at their corners.
    centres = sp.block_diag((sp.kron(mean, cells), sp.kron(cells, mean))) @ sp.eye_array(count, n)
    left = sp.vstack((centres, sp.kron(faces, mean.T) @ sp.eye_array(count // 2, n)), "csr")
    corners = sp.kron(mean.T, faces) @ sp.eye_array(count // 2, n, k=count // 2)
    right = sp.vstack((centres, corners), "csr")
    outflow = sp.hstack((-stretch.T, sp.vstack((sp.kron(faces, slope), sp.kron(slope, faces)))))
    outflow = csr_array(sp.eye_array(len(lid), count) @ outflow)
    weights = np.repeat([1.0, 0.0, alpha], [count, k * k, count])

    def jacobian(x: Vector) -> csr_array:
        fluxes = sp.diags_array(right @ x) @ left + sp.diags_array(left @ x) @ right
        return linear + outflow @ fluxes

    def hessian(x: Vector, y: Vector) -> csr_array:
        half = left.T @ sp.diags_array(outflow.T @ y) @ right
        return csr_array(sp.diags_array(weights) + half + half.T)

    return _least_effort(
        "cavity",
        weights,
        np.repeat([np.inf, STRONGEST_STIRRING], [len(lid), count]),
        lambda x: linear @ x + outflow @ ((left @ x) * (right @ x)) - lid,
        jacobian,
        hessian,
    )


def _linear_elements(count: int, h: float) -> tuple[csr_array, csr_array, csr_array]:
    """The integrals of u' v', u v and u v' on a line."""
    first, second = (sp.eye_array(count, count + 1, k=k, format="csr") for k in (0, 1))
    slope, mean = (second - first) / h, (first + second) / 2
    stiffness = csr_array(h * slope.T @ slope)
    return (
        stiffness,
        csr_array(h * mean.T @ mean + h**2 / 12 * stiffness),
        csr_array(h * slope.T @ mean),
    )


def _least_effort(
    name: str, weights: Vector, limits: Vector, *equation: Callable[..., object]
) -> Problem:
    """Minimise a weighted sum of squares. `equation` is c, its Jacobian, and the whole Hessian."""
    return Problem(
        lambda x: weights @ x**2 / 2,
        np.zeros(len(weights)),
        gradient=lambda x: weights * x,
        constraints=equation[0],
        jacobian=equation[1],
        hessian=equation[2],
        lower=-limits,
        upper=limits,
        name=name,
    )
