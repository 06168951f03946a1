"""Problems whose derivatives exist only as products."""

import numpy as np

from largepen.arrays import Vector
from largepen.gallery.sizes import check_size
from largepen.problem.problem import Problem

__all__ = ["entropy", "overshoot"]


def entropy(n: int = 20_000) -> Problem:
    """Most entropy with n/4 given cosine moments; operators only.

    Minimise ``sum x log x - x`` over ``x >= 0.001``. The dense Jacobian is applied by FFT.
    The moments are those of the solution, ``exp(cos(pi t) - cos(3 pi t) / 2)`` at the midpoints
    t of n cells of [0, 1].
    """
    from scipy.fft import dct, idct

    check_size(n, 16)
    t = np.pi * (np.arange(n) + 0.5) / n

    def moments(x: Vector) -> Vector:
        return dct(x, norm="ortho")[: n // 4]

    given = moments(np.exp(np.cos(t) - np.cos(3 * t) / 2))
    return Problem(
        lambda x: x @ (np.log(x) - 1),
        np.ones(n),
        gradient=np.log,
        constraints=lambda x: moments(x) - given,
        jacobian_product=lambda x, v: moments(v),
        jacobian_transpose_product=lambda x, w: idct(w, n=n, norm="ortho"),
        hessian_product=lambda x, y, v: v / x,
        lower=1e-3,
        name="entropy",
    )


def overshoot(n: int = 200, m: int = 8000) -> Problem:
    """The n-term cosine series nearest a square wave, within 1 at m points; operators only.

    The wave is ``1.2 sign(cos t)``, and the points are the midpoints of m cells of [0, pi]. Most
    of the m dense rows are inactive, and neighbouring ones are nearly parallel.
    """
    from scipy.fft import dct, idct

    check_size(n, 2)
    check_size(m, n, "m")
    k = np.arange(n)
    wave = 1.2 * 4 / np.pi * (k % 2) * (-1.0) ** (k // 2) / np.maximum(k, 1)
    weights = np.sqrt(m / np.where(k == 0, 1.0, 2.0))  # which undo the transform's own

    def series(x: Vector) -> Vector:
        return idct(weights * x, n=m, norm="ortho")

    return Problem(
        lambda x: (x - wave) @ (x - wave) / 2,
        np.zeros(n),
        gradient=lambda x: x - wave,
        constraints=series,
        jacobian_product=lambda x, v: series(v),
        jacobian_transpose_product=lambda x, w: weights * dct(w, norm="ortho")[:n],
        hessian_product=lambda x, y, v: v,
        c_lower=-1.0,
        c_upper=1.0,
        name="overshoot",
    )
