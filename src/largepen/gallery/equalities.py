"""Problems with equality constraints."""

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.elements import ElementModel, ElementType
from largepen.gallery.sizes import check_size
from largepen.problem.problem import Problem

__all__ = ["chain", "regulator", "spins", "transport"]


def spins(n: int = 5000) -> Problem:
    """A ring of n coupled unit vectors in a field.

    Minimise ``sum |s[i+1] - s[i]|^2 / 2 - field[i].s[i]`` subject to ``|s[i]|^2 = 1``. The field
    is chosen so that the global minimiser has the angles ``sin(i / 3)``, with every y equal to 1.
    """
    check_size(n, 3)
    step = scipy.sparse.eye_array(2 * n, k=2) + scipy.sparse.eye_array(2 * n, k=2 - 2 * n)
    step -= scipy.sparse.eye_array(2 * n)
    coupling = scipy.sparse.csr_array(step.T @ step)
    angles = np.sin(np.arange(n) / 3)
    solution = np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
    field = coupling @ solution + 2 * solution
    pattern = np.arange(2 * n), np.arange(0, 2 * n + 1, 2)
    return Problem(
        lambda s: s @ (coupling @ s / 2 - field),
        np.tile([0.5, 0.5], n),
        gradient=lambda s: coupling @ s - field,
        constraints=lambda s: s[::2] ** 2 + s[1::2] ** 2 - 1,
        jacobian=lambda s: scipy.sparse.csr_array((2 * s, *pattern)),
        hessian=lambda s, y: coupling + scipy.sparse.diags_array(2 * y.repeat(2)),
        name="spins",
    )


def regulator(n: int = 5000) -> Problem:
    """Control of a nonlinear system, in n trapezoidal steps.

    Minimise ``s(1)^2/2`` plus the integral over [0, 1] of ``s^2/2 + s^4 + u^2/2``, subject to
    ``s' = u - s^3`` and ``s(0) = 1``. The best control is ``u = -s``, so the minimum tends to 1/2.
    The variables are the n + 1 states and then the n controls.
    """
    check_size(n, 1)
    h = 1 / n
    weights = np.r_[h / 2, np.full(n - 1, h), h / 2]
    steps = np.arange(n)
    columns = np.column_stack([steps, steps + 1, n + 1 + steps]).ravel()
    quadratic = np.r_[weights[:-1], weights[-1] + 1, np.full(n, h)]
    quartic = np.r_[weights, np.zeros(n)]

    def defects(x: Vector) -> Vector:
        s, u = x[: n + 1], x[n + 1 :]
        return np.diff(s) / h + (s[:-1] ** 3 + s[1:] ** 3) / 2 - u

    def jacobian(x: Vector) -> scipy.sparse.csr_array:
        slopes = 1.5 * x[: n + 1] ** 2
        entries = np.column_stack([slopes[:-1] - 1 / h, slopes[1:] + 1 / h, -np.ones(n)])
        return scipy.sparse.csr_array((entries.ravel(), columns, np.arange(0, 3 * n + 1, 3)))

    def hessian(x: Vector, y: Vector) -> scipy.sparse.dia_array:
        adjoint = np.r_[np.convolve(y, [1, 1]), np.zeros(n)]
        return scipy.sparse.diags_array(quadratic + 12 * quartic * x * x + 3 * adjoint * x)

    return Problem(
        lambda x: quadratic @ x**2 / 2 + quartic @ x**4,
        np.r_[np.ones(n + 1), np.zeros(n)],
        gradient=lambda x: quadratic * x + 4 * quartic * x**3,
        constraints=defects,
        jacobian=jacobian,
        hessian=hessian,
        lower=np.r_[1, np.full(2 * n, -np.inf)],
        upper=np.r_[1, np.full(2 * n, np.inf)],
        name="regulator",
    )


def chain(n: int = 200) -> Problem:
    """A hanging chain of n unit links, built with ElementModel.

    Minimise the mean height of the joints. The ends are fixed as far apart as makes the slopes
    of the links rise evenly from ``-(n - 1)/n`` to ``(n - 1)/n``.
    """
    check_size(n, 2)
    span = np.sum(1 / np.hypot(1, (2 * np.arange(n) + 1 - n) / n))
    along = np.linspace(0, 1, n + 1)
    x0 = np.column_stack([span * along, n * along * (along - 1)]).ravel()
    joints = np.arange(len(x0)).reshape(-1, 2)
    slack = np.r_[0, 0, np.full(len(x0) - 4, np.inf), 0, 0]
    model = ElementModel(x0, lower=x0 - slack, upper=x0 + slack, name="chain")
    model.add_linear(model.add_objective(), joints[1:-1, 1], 1 / (n - 1))
    squared_gap = ElementType(lambda d: d * d, lambda d: 2 * d, lambda d: 2.0, internal=[[1, -1]])
    links = model.add_constraints(n, lower=1.0, upper=1.0)
    for axis in joints.T:
        gaps = model.add_elements(squared_gap, np.column_stack([axis[1:], axis[:-1]]))
        model.add_terms(links, gaps)
    return model.build()


def transport(n: int = 100) -> Problem:
    """Regularised n-by-n transport, with one redundant row.

    Minimise ``cost.P + |P|^2 / 2`` over plans ``P >= 0`` with given row and column sums. These
    are chosen so that the solution is ``max(0, 1 - cost)``, where ``cost = 25 (s - t)^2``.
    """
    check_size(n, 2)
    places = np.linspace(0, 1, n)
    cost = 25 * np.subtract.outer(places, places).ravel() ** 2
    ones, identity = np.ones((1, n)), scipy.sparse.eye_array(n)
    blocks = [
        scipy.sparse.kron(*pair, format="csr") for pair in [(identity, ones), (ones, identity)]
    ]
    sums = scipy.sparse.csr_array(scipy.sparse.vstack(blocks))
    masses = sums @ np.maximum(0, 1 - cost)
    curvature = scipy.sparse.eye_array(n * n, format="csr")
    return Problem(
        lambda plan: plan @ (cost + plan / 2),
        np.full(n * n, 0.5),
        gradient=lambda plan: cost + plan,
        constraints=lambda plan: sums @ plan,
        jacobian=lambda plan: sums,
        hessian=lambda plan, y: curvature,
        lower=0.0,
        c_lower=masses,
        c_upper=masses,
        name="transport",
    )
