"""Two large Pyomo models: optimal control by collocation, and optimal power flow."""

import gzip
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar


def oscillator(variables):
    """Bring a Van der Pol oscillator to rest with a bounded force and a bound on its state.

    Pyomo.DAE discretises it by Radau collocation, with seven variables at each of the points.
    """
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.velocity = pyo.Var(m.t, bounds=(-0.25, None), initialize=0)
    m.position = pyo.Var(m.t, initialize=1)
    m.cost = pyo.Var(m.t, initialize=0)
    m.force = pyo.Var(m.t, bounds=(-1, 1), initialize=0)
    m.d_velocity, m.d_position, m.d_cost = map(DerivativeVar, (m.velocity, m.position, m.cost))
    v, x, u = m.velocity, m.position, m.force
    m.newton = pyo.Constraint(
        m.t, rule=lambda m, t: m.d_velocity[t] == (1 - x[t] ** 2) * v[t] - x[t] + u[t]
    )
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.d_position[t] == v[t])
    m.spending = pyo.Constraint(
        m.t, rule=lambda m, t: m.d_cost[t] == v[t] ** 2 + x[t] ** 2 + u[t] ** 2
    )
    for state, start in ((v, 0), (x, 1), (m.cost, 0)):
        state[0].fix(start)
    m.objective = pyo.Objective(expr=m.cost[10])
    elements = -(-variables // 21)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    return m


def power_flow(path):
    """AC optimal power flow in polar form from a flat start, for a MATPOWER case file."""
    base, bus, generator, cost, branch = _matpower_tables(Path(path))
    bus, branch = bus[bus[:, 1] != 4].tolist(), branch[branch[:, 10] > 0].tolist()
    generator, cost = (table[generator[:, 7] > 0].tolist() for table in (generator, cost))
    m = pyo.ConcreteModel()
    buses = {int(row[0]): row for row in bus}
    m.angle = pyo.Var(buses, initialize=0)
    m.voltage = pyo.Var(buses, initialize=1, bounds=lambda m, i: (buses[i][12], buses[i][11]))
    m.power, m.rows = pyo.VarList(), pyo.ConstraintList()

    def new_power(lower, upper):
        power = m.power.add()
        power.value, power.bounds = 0, (lower / base, upper / base)
        return power

    active, reactive, prices = defaultdict(list), defaultdict(list), []  # what leaves each bus
    for row, (kind, _, _, count, *coefficients) in zip(generator, cost, strict=True):
        if kind != 2:
            raise ValueError("only polynomial costs are modelled")
        p, q = new_power(row[9], row[8]), new_power(row[4], row[3])
        active[row[0]].append(-p)
        reactive[row[0]].append(-q)
        rising = coefficients[: int(count)][::-1]
        prices += [a * (base * p) ** k if k else a for k, a in enumerate(rising)]
    for i, j, r, x, charging, rating, _, _, tap, shift, _, least, most, *_ in branch:
        i, j, series, limit = int(i), int(j), 1 / complex(r, x), rating or np.inf
        g, b, difference = series.real, series.imag, m.angle[i] - m.angle[j]
        near, far = m.voltage[i] / (tap or 1), m.voltage[j]
        phase = difference - float(np.radians(shift))
        for end, own, angle in ((i, near, phase), (j, far, -phase)):
            p, q = new_power(-limit, limit), new_power(-limit, limit)
            cos, sin = near * far * pyo.cos(angle), near * far * pyo.sin(angle)
            m.rows.add(p == g * own**2 - g * cos - b * sin)
            m.rows.add(q == -(b + charging / 2) * own**2 + b * cos - g * sin)
            if rating:
                m.rows.add(p**2 + q**2 <= (rating / base) ** 2)
            active[end].append(p)
            reactive[end].append(q)
        m.rows.add((float(np.radians(least)), difference, float(np.radians(most))))
    for i, (_, kind, p, q, conductance, susceptance, *_) in buses.items():
        square = m.voltage[i] ** 2
        m.rows.add(sum(active[i]) + (p + conductance * square) / base == 0)
        m.rows.add(sum(reactive[i]) + (q - susceptance * square) / base == 0)
        if kind == 3:
            m.angle[i].fix(0)
    m.objective = pyo.Objective(expr=sum(prices))
    return m


def _matpower_tables(path):
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    lines = (line.partition("%")[0] for line in data.decode("latin-1").splitlines())
    fields = dict(re.findall(r"mpc\.(\w+)\s*=\s*(\[[^\]]*|[^;]*)", "\n".join(lines)))
    names = ("bus", "gen", "gencost", "branch")
    texts = (fields[name].strip("[").replace(";", "\n").splitlines() for name in names)
    return float(fields["baseMVA"]), *(np.loadtxt(text, ndmin=2) for text in texts)
