"""A power grid and a rocket: models of the kind that engineers bring."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.elements import ElementModel, ElementType
from largepen.gallery.sizes import check_size
from largepen.problem.problem import Problem

__all__ = ["power_flow", "rocket"]

Factor = Callable[[Vector], tuple[Any, Any, Any]]  # a value, and its first two derivatives
FACTORS: dict[str, Factor] = {
    "u": lambda u: (u, 1.0, 0.0),
    "u^2": lambda u: (u * u, 2 * u, 2.0),
    "1/u": lambda u: (1 / u, -1 / u**2, 2 / u**3),
    "exp(-u)": lambda u: (e := np.exp(-u), -e, e),
    "cos": lambda u: (c := np.cos(u), -np.sin(u), -c),
    "sin": lambda u: (s := np.sin(u), np.cos(u), -s),
}


def power_flow(k: int = 40, shift: float = 0.0) -> Problem:
    """Cheapest generation in an AC grid of k by k buses, from a flat start.

    Every bus has a load, and every third one a generator with a quadratic cost. The variables are
    the angles, the voltages, and the active and reactive power generated. The rows balance both
    powers at each bus, and then limit the active power into each line. The lines between the two
    halves shift the phase by `shift` radians. That leaves the least cost as it is, but puts the
    start far from feasibility.
    """
    check_size(k, 3, "k")
    grid = np.arange(k * k).reshape(k, k)
    start = np.r_[grid[:, :-1].ravel(), grid[:-1].ravel()]
    end = np.r_[grid[:, 1:].ravel(), grid[1:].ravel()]
    buses, lines = grid.ravel(), np.arange(len(start))
    plants = buses[(buses // k + buses % k) % 3 == 0]
    sizes = [len(buses)] * 2 + [len(plants)] * 2
    angle, voltage, active, reactive = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    lower, upper = np.repeat([[-np.inf, 0.95, 0, -1], [np.inf, 1.05, 2, 1]], sizes, axis=1)
    lower[angle[0]] = upper[angle[0]] = 0.0
    x0 = np.repeat([0.0, 1.0, 0.0, 0.0], sizes)
    model = ElementModel(x0, lower=lower, upper=upper, name="power_flow")

    cost = model.add_objective()
    model.add_linear(cost, active, 20 + 10 * np.sin(plants**2))
    model.add_terms(cost, model.add_elements(_product("u^2"), active), 2.0)
    load = 0.3 + 0.1 * np.cos(buses**2)
    p_rows, q_rows = (model.add_constraints(k * k, constant=-share * load) for share in (1, 0.3))
    model.add_linear(p_rows[plants], active, -1.0)
    model.add_linear(q_rows[plants], reactive, -1.0)
    limits = model.add_constraints(len(lines), lower=-0.5, upper=0.5)

    admittance = 1 / ((0.2 + 1j) * (0.04 + 0.02 * np.sin(lines**2)))
    turn = np.exp(1j * shift * ((start < k * (k // 2)) & (end >= k * (k // 2))))
    squares = model.add_elements(_product("u^2"), voltage)
    ends = np.column_stack([voltage[start], voltage[end], angle[start], angle[end]])
    across = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, -1]]
    cos, sin = (
        model.add_elements(_product("u", "u", wave, internal=across), ends)
        for wave in ("cos", "sin")
    )
    # The power into a line is conj(Y) (|V|^2 - V conj(W)), for the voltages V here and W there.
    for bus, phase, sign in ((start, turn.conj(), 1j), (end, turn, -1j)):
        for elements, factor in ((squares[bus], 1), (cos, -phase), (sin, -sign * phase)):
            power = admittance.conj() * factor
            model.add_terms(p_rows[bus], elements, power.real)
            model.add_terms(q_rows[bus], elements, power.imag)
            if bus is start:
                model.add_terms(limits, elements, power.real)
    return model.build()


def rocket(n: int = 1000, drag: float = 5.0) -> Problem:
    """The highest vertical flight, in n trapezoidal steps of free length.

    Maximise the last height, where ``h' = v``, ``v' = (u - drag v^2 exp(-h)) / m - 1`` and
    ``m' = -u / 2``. The thrust u is at most 3, and half of the first mass is fuel. With drag the
    best thrust has a singular arc. Without, it is full until the fuel is gone, and the height
    tends to ``2/3 - 4/3 ln 2 + 2 (ln 2)^2``. The variables are the n + 1 values of each of h, v, m
    and u, and then the length of a step.
    """
    check_size(n, 2)
    h, v, m, u = np.arange(4 * (n + 1)).reshape(4, -1)
    step, t = np.full(n + 1, 4 * (n + 1)), np.linspace(0, 1, n + 1)
    lower = np.r_[np.repeat([0, 0, 0.5, 0], n + 1), 0]
    upper = np.r_[np.repeat([np.inf, np.inf, 1, 3], n + 1), np.inf]
    upper[[h[0], v[0]]], lower[m[0]] = 0.0, 1.0
    x0 = np.r_[t / 4, t * (1 - t), 1 - t / 2, np.ones(n + 1), 1 / n]
    model = ElementModel(x0, lower=lower, upper=upper, name="rocket")
    model.add_linear(model.add_objective(), h[-1], -1.0)

    def times_step(*factors: tuple[str, np.ndarray]) -> np.ndarray:
        names, variables = zip(*factors, strict=True)
        return model.add_elements(_product("u", *names), np.column_stack([step, *variables]))

    thrust = times_step(("u", u), ("1/u", m))
    resistance = times_step(("u^2", v), ("exp(-u)", h), ("1/u", m))
    for state, *rates in (
        (h, (times_step(("u", v)), 1.0)),
        (v, (thrust, 1.0), (resistance, -drag)),
        (m, (times_step(("u", u)), -0.5)),
    ):
        rows = model.add_constraints(n)
        model.add_linear(rows, [state[1:], state[:-1]], [[1.0], [-1.0]])
        model.add_linear(rows, step[0], float(state is v))  # gravity
        for elements, weight in rates:
            model.add_terms(rows, [elements[1:], elements[:-1]], -weight / 2)
    return model.build()


def _product(*names: str, internal: Any = None) -> ElementType:
    """The product of functions of one variable each."""
    places = range(len(names))

    def derivative(variables: tuple[Vector, ...]) -> Callable[..., Any]:
        factors = [FACTORS[name](u) for name, u in zip(names, variables, strict=True)]
        return lambda *by: math.prod(factors[i][by.count(i)] for i in places)

    def gradient(*variables: Vector) -> list[Any]:
        return list(map(derivative(variables), places))

    def hessian(*variables: Vector) -> list[list[Any]]:
        partial = derivative(variables)
        return [[partial(i, j) if j >= i else 0.0 for j in places] for i in places]

    return ElementType(lambda *u: derivative(u)(), gradient, hessian, internal=internal)
