"""Problems that plain CG finds hard."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import largepen


def chain(steps=1000, **changes):
    """Steer ``u' = u^2 - v`` from 1. The variables are the states u and then the controls v."""
    h, eye = 1 / steps, scipy.sparse.eye_array

    def constraints(x):
        u = np.append(1.0, x[:steps])
        return np.diff(u) - h * (u[:-1] ** 2 - x[steps:])

    def jacobian(x):
        below = scipy.sparse.diags_array(-1 - 2 * h * x[: steps - 1], offsets=-1)
        return scipy.sparse.hstack([eye(steps) + below, h * eye(steps)], "csr")

    def hessian(x, y):
        return scipy.sparse.diags_array(2 * h * (1 - np.pad(y[1:], (0, steps + 1)))).tocsr()

    given = {
        "gradient": lambda x: 2 * h * x,
        "constraints": constraints,
        "jacobian": jacobian,
        "hessian": hessian,
        "upper": np.repeat([np.inf, 2.0], steps),
    }
    return largepen.Problem(lambda x: h * x @ x, np.zeros(2 * steps), **(given | changes))


def factor_model(n=1500, factors=12):
    """The keywords of a portfolio: H is a diagonal plus low rank, and J is six dense rows."""
    rng = np.random.default_rng(0)
    loadings, own = rng.normal(size=(n, factors)), rng.uniform(0.01, 0.2, n)
    rows, gain = np.vstack([np.ones(n), rng.normal(size=(5, n))]), rng.normal(size=n) / n

    def covariance(v):
        return loadings @ (v @ loadings) + own * v

    return {
        "objective": lambda x: x @ covariance(x) / 2 - gain @ x,
        "x0": np.full(n, 1 / n),
        "gradient": lambda x: covariance(x) - gain,
        "constraints": lambda x: rows @ x - np.eye(1, 6)[0],
        "jacobian": lambda x: LinearOperator(rows.shape, rows.dot, rows.T.dot, dtype=float),
        "hessian": lambda x, y: LinearOperator((n, n), covariance, dtype=float),
        "lower": 0.0,
    }


def ceiling(n=600):
    """Push a double integral as high as a cost allows, under a ceiling: every row is dense."""
    h, wish = 1 / n, np.linspace(40, -20, n)
    return largepen.Problem(
        lambda u: h * (u - wish) @ (u - wish) / 2,
        np.zeros(n),
        gradient=lambda u: h * (u - wish),
        constraints=lambda u: h * h * u.cumsum().cumsum(),
        jacobian_product=lambda u, v: h * h * v.cumsum().cumsum(),
        jacobian_transpose_product=lambda u, w: h * h * w[::-1].cumsum().cumsum()[::-1],
        hessian_product=lambda u, y, v: h * v,
        c_upper=0.02 + 0.3 * np.linspace(0, 1, n) ** 2,
    )


def smooth_fit(n=3000, sensors=8, weight=1.0, stiffening=0.0, **changes):
    """Fit dense sensors with a penalty on slopes: H is tridiagonal plus a low rank."""
    t, seen = np.linspace(0, 1, n), weight * np.random.default_rng(0).normal(size=(sensors, n))
    slope = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()
    truth = np.sin(7 * t) + 0.3 * np.cos(31 * t)

    def objective(x):
        s, misfit = slope @ (x - truth), seen @ (x - truth)
        return (s @ s + misfit @ misfit) / 2 + stiffening * np.sum(s**4) / 4

    def gradient(x):
        s = slope @ (x - truth)
        return slope.T @ (s + stiffening * s**3) + seen.T @ (seen @ (x - truth))

    def hessian_product(x, y, v):
        bending = 1 + 3 * stiffening * (slope @ (x - truth)) ** 2
        return slope.T @ (bending * (slope @ v)) + seen.T @ (seen @ v)

    given = {"gradient": gradient, "hessian_product": hessian_product, "upper": 0.8}
    return largepen.Problem(objective, np.zeros(n), **(given | changes))
