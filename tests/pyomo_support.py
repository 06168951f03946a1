"""A model in real Pyomo."""

import pytest

pyo = pytest.importorskip("pyomo.environ")


def hs71():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.ends = pyo.Expression(expr=x[0] * x[3])
    m.cost = pyo.Objective(expr=m.ends * (x[0] + x[1] + x[2]) + x[2])
    m.product = pyo.Constraint(expr=m.ends * x[1] * x[2] >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m
