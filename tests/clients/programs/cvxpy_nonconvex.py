"""The largest eigenvalue of a matrix, as the maximum of a quadratic on the sphere."""

import json

import cvxpy as cp
import numpy as np

matrix = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 1.0], [0.0, 1.0, 2.0]])
x = cp.Variable(3)
problem = cp.Problem(cp.Maximize(cp.quad_form(x, matrix)), [cp.sum_squares(x) == 1])
answers = {}
for hessian in ("exact", "limited-memory"):
    x.value = np.array([1.0, 0.2, 0.1])
    problem.solve(nlp=True, solver=cp.IPOPT, hessian_approximation=hessian)
    answers[hessian] = [problem.status, problem.value, np.abs(x.value).tolist()]
print(json.dumps(answers))
