"""Small problems with known solutions, from chapter 17 of Nocedal and Wright and its exercises."""

import numpy as np
import planted

import largepen

INF = np.inf


def quadratic_program(hessian, linear, rows, x0, **bounds):
    hessian, linear = np.array(hessian, float), np.array(linear, float)
    if rows is not None:
        rows = np.array(rows, float)
        bounds |= {"constraints": lambda x: rows @ x, "jacobian": lambda x: rows}
    return largepen.Problem(
        lambda x: x @ (hessian @ x / 2 + linear),
        x0,
        gradient=lambda x: hessian @ x + linear,
        hessian=lambda x, y: hessian,
        **bounds,
    )


def circle(x0=(-0.5, -1.5), f_scale=1.0, rows=(1.0,), **bounds):
    """x1 + x2 on x1^2 + x2^2 = 2, with that row repeated at the given scales."""
    rows = np.array(rows)
    return largepen.Problem(
        lambda x: f_scale * x.sum(),
        x0,
        gradient=lambda x: np.full(2, f_scale),
        constraints=lambda x: rows * (x @ x - 2),
        jacobian=lambda x: np.outer(rows, 2 * x),
        hessian=lambda x, y: 2 * (rows @ y) * np.eye(2),
        **bounds,
    )


def saddle():
    """-5 x1^2 + x2^2 with x1 = 1."""
    return quadratic_program(np.diag([-10, 2]), [0, 0], [[1, 0]], [0.5, 1], c_lower=1, c_upper=1)


def tilted_bowl():
    """2 x^2 + 2 x y + y^2 - 2 y with x = 0."""
    return quadratic_program([[4, 2], [2, 2]], [0, -2], [[1, 0]], [1, -1])


def triangle():
    """The point nearest (3, 2) with x2 <= x1, x1 + x2 <= 1 and x2 >= 0."""
    rows = [[-1, 1], [1, 1], [0, -1]]
    return quadratic_program(np.eye(2), [-3, -2], rows, [0, 0], c_upper=[0, 1, 0])


def corner(target):
    """The point nearest `target` with x = 0, whose multipliers are that target."""
    n = len(target)
    return quadratic_program(np.eye(n), -np.array(target), np.eye(n), np.ones(n))


def hs71(calls=None):
    """With no Hessian. Each point at which f is evaluated is added to `calls`."""
    case, calls = planted.hs71().without("hessian"), [] if calls is None else calls
    objective = case.given["objective"]
    return case.changed(objective=lambda x: calls.append(x) or objective(x)).problem()
