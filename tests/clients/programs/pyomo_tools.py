"""MindtPy, parmest and a grey box, each of which chooses Ipopt for itself."""

import json

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.parmest.parmest import Estimator
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

m = pyo.ConcreteModel()
m.x, m.k = pyo.Var(bounds=(0, 5), initialize=1), pyo.Var(within=pyo.Integers, bounds=(0, 5))
m.disc = pyo.Constraint(expr=m.x**2 + m.k**2 <= 7)
m.gain = pyo.Objective(expr=m.x + m.k, sense=pyo.maximize)
pyo.SolverFactory("mindtpy").solve(m, mip_solver="appsi_highs")
answers = {"mindtpy": [m.x.value, m.k.value]}


class Decay(Experiment):
    def __init__(self, t):
        self.t = t

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.rate, m.y = pyo.Var(initialize=0.1), pyo.Var(initialize=1)
        m.rate.fix()
        m.law = pyo.Constraint(expr=m.y == pyo.exp(-m.rate * self.t))
        m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
        m.experiment_outputs[m.y] = 0.5**self.t
        m.unknown_parameters[m.rate] = pyo.ComponentUID(m.rate)
        return m


_, estimate = Estimator([Decay(t) for t in (1, 2, 3)], obj_function="SSE").theta_est()
answers["parmest"] = estimate["rate"]


class Product(ExternalGreyBoxModel):
    def input_names(self):
        return ["a", "b"]

    def output_names(self):
        return ["ab"]

    def set_input_values(self, values):
        self.a, self.b = values

    def evaluate_outputs(self):
        return np.array([self.a * self.b])

    def evaluate_jacobian_outputs(self):
        return coo_matrix(([self.b, self.a], ([0, 0], [0, 1])))


m = pyo.ConcreteModel()
m.box = ExternalGreyBoxBlock(external_model=Product())
a, b = m.box.inputs.values()
a.value = b.value = 1
a.lb = b.lb = 0
m.area = pyo.Constraint(expr=m.box.outputs["ab"] == 8)
m.fence = pyo.Objective(expr=a + 2 * b)
pyo.assert_optimal_termination(pyo.SolverFactory("cyipopt").solve(m))
answers["grey box"] = [a.value, b.value]
print(json.dumps(answers))
