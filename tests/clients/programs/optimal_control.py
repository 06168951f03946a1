"""The least integral of x^2 + u^2 over [0, 1], with x' = u and x(0) = 1, by rockit and by opty."""

import json

import numpy as np
import opty
import rockit
import sympy

ocp = rockit.Ocp(T=1)
x, u = ocp.state(), ocp.control()
ocp.set_der(x, u)
ocp.subject_to(ocp.at_t0(x) == 1)
ocp.add_objective(ocp.integral(x**2 + u**2))
ocp.solver("ipopt")
ocp.method(rockit.MultipleShooting(N=50))
answers = {"rockit": ocp.solve().value(ocp.objective)}

t, nodes, step = sympy.symbols("t"), 1001, 0.001
x, u = (sympy.Function(name)(t) for name in "xu")
problem = opty.Problem(
    lambda z: step * z @ z,
    lambda z: 2 * step * z,
    sympy.Matrix([x.diff(t) - u]),
    (x,),
    nodes,
    step,
    instance_constraints=(x.subs(t, 0.0) - 1,),
    time_symbol=t,
    backend="numpy",
)
answers["opty"] = problem.solve(np.zeros(2 * nodes))[1]["obj_val"]
print(json.dumps(answers))
