"""Problems in which each value is a simulation, and each gradient an adjoint one."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.gallery.sizes import check_size
from largepen.problem.problem import Problem

__all__ = ["cantilever", "conductivity"]

State = TypeVar("State")


def cantilever(k: int = 30, volume: float = 0.4) -> Problem:
    """The stiffest cantilever of a given volume, by topology optimisation on 2k by k cells.

    The variables are the cells' densities, column by column. They pass a filter of radius k/12,
    and the stiffness goes with the cube of the result (SIMP). The left side is clamped, and a unit
    force pulls down the middle of the right one. The problem has many local minima.
    """
    from scipy.ndimage import convolve
    from scipy.sparse.linalg import splu

    check_size(k, 2, "k")
    if not 0 < volume <= 1:
        raise ValueError(f"volume must be above 0 and at most 1, not {volume!r}")
    nodes = np.arange((2 * k + 1) * (k + 1)).reshape(2 * k + 1, k + 1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], axis=-1)
    unknowns = np.add.outer(2 * corners.ravel(), [0, 1]).reshape(-1, 8)
    places = unknowns.repeat(8, axis=1).ravel(), np.tile(unknowns, 8).ravel()
    clamped, element, force = 2 * (k + 1), _plane_stress_element(), np.zeros(2 * nodes.size)
    force[2 * nodes[-1, k // 2] + 1] = -1.0
    radius = max(k / 12, 1.5)
    offsets = np.arange(-int(radius), int(radius) + 1)
    cone = np.maximum(radius - np.hypot.outer(offsets, offsets), 0.0)

    def filtered(v: Vector) -> Vector:
        """Mirrored at the edges, so that it is symmetric and keeps the volume."""
        return convolve(v.reshape(2 * k, k), cone / cone.sum(), mode="reflect").ravel()

    @_remembering_the_latest
    def simulate(x: Vector) -> tuple[Vector, Vector]:
        density, displacement = filtered(x), np.zeros(len(force))
        entries = np.outer(1e-6 + density**3, element).ravel()
        stiffness = scipy.sparse.csc_array((entries, places))[clamped:, clamped:]
        displacement[clamped:] = splu(stiffness, "MMD_AT_PLUS_A").solve(force[clamped:])
        return density, displacement

    def gradient(x: Vector) -> Vector:
        density, displacement = simulate(x)
        local = displacement[unknowns]
        return filtered(-3 * density**2 * np.einsum("ei,ij,ej->e", local, element, local))

    n = len(unknowns)
    return Problem(
        lambda x: force @ simulate(x)[1],
        np.full(n, volume),
        gradient=gradient,
        constraints=lambda x: [x.mean() / volume],
        jacobian=lambda x: np.full((1, n), 1 / (n * volume)),
        lower=0.0,
        upper=1.0,
        c_upper=1.0,
        name="cantilever",
    )


def conductivity(k: int = 40, metric: bool = False) -> Problem:
    """The log-conductivity of k by k cells, from the temperatures that four heaters cause.

    The unit square is cold at its edge. 64 sensors, with 1% of noise, read what
    `hidden_conductivity` gives. An H1 prior regularises the fit, and its precision matrix is the
    problem's `metric` if that is true.
    """
    from scipy.sparse.linalg import splu

    check_size(k, 8, "k")
    centres, unit = (np.arange(k) + 0.5) / k, scipy.sparse.eye_array(k)
    jump = scipy.sparse.eye_array(k + 1, k, format="csr") - scipy.sparse.eye_array(k + 1, k, k=-1)
    sides = abs(jump).sum(axis=1)  # 1 at the edge, which is half a cell away

    def both_ways(line: scipy.sparse.sparray) -> scipy.sparse.csr_array:
        across, along = scipy.sparse.kron(line, unit), scipy.sparse.kron(unit, line)
        return scipy.sparse.csr_array(scipy.sparse.vstack([across, along]))

    def patches(count: int) -> np.ndarray:
        """Local means about the points of a grid, as rows."""
        bells = np.exp(-200 * np.subtract.outer((np.arange(count) + 0.5) / count, centres) ** 2)
        bells /= bells.sum(axis=1, keepdims=True)
        return np.kron(bells, bells)

    slope = both_ways(jump * np.sqrt(2 / sides)[:, None])
    on_faces, inner = both_ways(abs(jump) / sides[:, None]), both_ways(jump[1:-1])
    prior = scipy.sparse.csr_array(2 * inner.T @ inner + scipy.sparse.eye_array(k * k) * 20 / k**2)
    heaters, sensors = patches(2).T, patches(8)

    @_remembering_the_latest
    def simulate(x: Vector) -> tuple[Callable[[Vector], Vector], Vector, Vector]:
        weighted = slope * np.exp(on_faces @ x)[:, None]
        solve = splu(scipy.sparse.csc_array(slope.T @ weighted), "MMD_AT_PLUS_A").solve
        temperatures = solve(heaters)
        return solve, weighted @ temperatures, sensors @ temperatures

    readings = simulate(hidden_conductivity(k))[2]
    noise = 0.01 * np.sqrt(np.mean(readings**2))
    readings = readings + noise * np.random.default_rng(0).standard_normal(readings.shape)

    def gradient(x: Vector) -> Vector:
        solve, fluxes, predicted = simulate(x)
        adjoints = solve(sensors.T @ (predicted - readings) / noise**2)
        return prior @ x - on_faces.T @ np.einsum("fs,fs->f", fluxes, slope @ adjoints)

    return Problem(
        lambda x: (np.sum((simulate(x)[2] - readings) ** 2) / noise**2 + x @ prior @ x) / 2,
        np.zeros(k * k),
        gradient=gradient,
        lower=-3.0,
        upper=3.0,
        metric=prior if metric else None,
        name="conductivity",
    )


def hidden_conductivity(k: int) -> Vector:
    """What `conductivity` is to recover: a ridge that conducts well, and a spot that insulates."""
    s, t = np.meshgrid(*[(np.arange(k) + 0.5) / k] * 2, indexing="ij")
    ridge = np.exp(-60 * (t - 0.65 - 0.15 * np.sin(5 * s)) ** 2)
    return (1.2 * ridge - 1.5 * np.exp(-40 * ((s - 0.6) ** 2 + (t - 0.3) ** 2))).ravel()


def _remembering_the_latest(simulate: Callable[[Vector], State]) -> Callable[[Vector], State]:
    """So that the gradient reuses the simulation behind the value."""
    cached = lru_cache(maxsize=1)(lambda raw: simulate(np.frombuffer(raw)))
    return lambda x: cached(x.tobytes())


def _plane_stress_element(poisson: float = 0.3) -> np.ndarray:
    """The stiffness of a bilinear unit square, from the integrals of linear elements on a line."""
    mass, bend = np.array([[2, 1], [1, 2]]) / 6, np.array([[1, -1], [-1, 1]])
    mixed = np.array([[-1, -1], [1, 1]]) / 2
    xx, yy, xy = np.kron(bend, mass), np.kron(mass, bend), np.kron(mixed, mixed.T)
    shear, element = (1 - poisson) / 2, np.empty((8, 8))
    element[::2, ::2], element[1::2, 1::2] = xx + shear * yy, yy + shear * xx
    element[::2, 1::2] = poisson * xy + shear * xy.T
    element[1::2, ::2] = element[::2, 1::2].T
    return element / (1 - poisson**2)
