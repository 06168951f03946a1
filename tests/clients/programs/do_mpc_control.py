"""Control x+ = x + u, with |u| <= 1 and the cost x^2 + u^2, in a closed loop from x = 3."""

import json

import do_mpc
import numpy as np

model = do_mpc.model.Model("discrete")
x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
model.set_rhs("x", x + u)
model.setup()

mpc = do_mpc.controller.MPC(model)
mpc.settings.n_horizon, mpc.settings.t_step = 20, 1.0
mpc.settings.supress_ipopt_output()
mpc.set_objective(mterm=x**2, lterm=x**2 + u**2)
mpc.set_rterm(u=0.0)
mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
mpc.setup()

plant = do_mpc.simulator.Simulator(model)
plant.set_param(t_step=1.0)
plant.setup()

mpc.x0 = plant.x0 = state = np.array([[3.0]])
mpc.set_initial_guess()
for _ in range(5):
    state = plant.make_step(mpc.make_step(state))
assert mpc.data["success"].all()
print(json.dumps({"controls": mpc.data["_u"].ravel().tolist(), "solver": repr(mpc.S)}))
