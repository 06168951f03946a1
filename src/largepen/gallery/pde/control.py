"""Optimal control problems whose exact discrete solution is the attribute `solution`.

Each minimises ``|y - target|^2/2 + alpha |u|^2/2`` over the state y and then the control u. The
norms are plain sums over the grid; ``weighted=True`` multiplies the objective and the constraints
by the volume of a cell, as finite elements do, which leaves the solution as it is.
"""

import numpy as np
import scipy.sparse

from largepen.gallery.pde.grid import Grid, check_positive
from largepen.gallery.pde.tracking import TrackingProblem
from largepen.problem.problem import Problem

DEMAND = 30.0  # the largest control that would be used if it had no bounds
CONTROL_BOUND = 10.0
STATE_BOUND = 0.8


def control2d(k: int = 128, alpha: float = 1e-4, weighted: bool = False) -> Problem:
    """Bounded control of a semilinear PDE on a square.

    The equation is ``-Laplace y + y^3 = u + source``. There are ``2 k^2`` variables, and about
    half of the controls end on a bound.
    """
    return _distributed("control2d", Grid(k, 2), alpha, weighted)


def control3d(k: int = 24, alpha: float = 1e-4, weighted: bool = False) -> Problem:
    """Bounded control of a semilinear PDE in a cube.

    The equation is ``-Laplace y + y^3 = u + source``. There are ``2 k^3`` variables, and about
    a third of the controls end on a bound.
    """
    return _distributed("control3d", Grid(k, 3), alpha, weighted)


def convection_control(
    k: int = 128, alpha: float = 1e-4, diffusion: float = 0.01, weighted: bool = False
) -> Problem:
    """Bounded control of convection and diffusion.

    The equation is ``-diffusion Laplace y + (1, 1).grad y + y^3 = u + source``, upwinded.
    """
    check_positive(diffusion=diffusion)
    grid = Grid(k, 2)
    return TrackingProblem(
        "convection_control",
        diffusion * grid.laplacian() + grid.stencil(-1 / grid.h, 1 / grid.h, 0.0),
        grid.wave(1, 1),
        DEMAND * grid.wave(2, 2),
        alpha=alpha,
        control_bound=CONTROL_BOUND,
        volume=grid.h**2 if weighted else 1.0,
    )


def boundary_control(k: int = 128, alpha: float = 1e-4, weighted: bool = False) -> Problem:
    """Control by the flux through the sides of a square.

    The equation is ``-Laplace y + y + y^3 = source``, on ``k^2`` cells with ``4 k`` bounded fluxes.
    """
    grid, h = Grid(k, 2), 1 / k
    cells = np.arange(grid.size).reshape(k, k)
    edge = np.concatenate((cells[0], cells[-1], cells[:, 0], cells[:, -1]))
    sides = scipy.sparse.eye_array(grid.size, format="csc")[:, edge].tocsr()
    insulated = grid.stencil(-1.0, 2.0, -1.0) - sides @ sides.T
    cosine = np.cos(np.pi * h * (np.arange(k) + 0.5))
    saddle = np.outer(cosine, cosine).ravel()
    return TrackingProblem(
        "boundary_control",
        insulated / h**2 + scipy.sparse.eye_array(grid.size),
        1 + saddle / 2,
        saddle,
        alpha=alpha,
        actuator=sides / h,
        control_bound=0.7,
        control_weight=1 / h,
        volume=h**2 if weighted else 1.0,
    )


def state_constrained(k: int = 64, alpha: float = 1e-4, weighted: bool = False) -> Problem:
    """Control of a semilinear PDE, with a bound on the state.

    The equation is that of `control2d`, and ``y <= 0.8`` is active over a seventh of the square.
    """
    grid = Grid(k, 2)
    return TrackingProblem(
        "state_constrained",
        grid.laplacian(),
        grid.wave(1, 1),
        DEMAND * grid.wave(1, 3) / 2,
        alpha=alpha,
        control_bound=DEMAND * 0.6,
        state_bound=STATE_BOUND,
        volume=grid.h**2 if weighted else 1.0,
    )


def heat_control(k: int = 24, alpha: float = 1e-4, weighted: bool = False) -> Problem:
    """Bounded control of a semilinear heat equation.

    The equation is ``dy/dt - Laplace y + y^3 = u + source`` on a square. All k implicit Euler
    steps are solved for at once, so there are ``2 k^3`` variables.
    """
    square, history = Grid(k, 2), Grid(k, 3)
    identity = scipy.sparse.eye_array(k)
    rate = history.along(0, (identity - scipy.sparse.eye_array(k, k=-1)) / history.h)
    return TrackingProblem(
        "heat_control",
        rate + scipy.sparse.kron(identity, square.laplacian(), "csr"),
        history.wave(1, 1, 1),
        DEMAND * history.wave(2, 2, 2),
        alpha=alpha,
        control_bound=CONTROL_BOUND,
        volume=history.h**3 if weighted else 1.0,
    )


def _distributed(name: str, grid: Grid, alpha: float, weighted: bool) -> Problem:
    return TrackingProblem(
        name,
        grid.laplacian(),
        grid.wave(*[1] * grid.dimension),
        DEMAND * grid.wave(*[2] * grid.dimension),
        alpha=alpha,
        control_bound=CONTROL_BOUND,
        volume=grid.h**grid.dimension if weighted else 1.0,
    )
