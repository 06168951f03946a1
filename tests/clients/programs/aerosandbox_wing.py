"""The speed of least drag in level flight, for several weights."""

import json

import aerosandbox as asb
import aerosandbox.numpy as np

opti = asb.Opti()
speed = opti.variable(init_guess=10, log_transform=True)
lift_coefficient = opti.variable(init_guess=1, lower_bound=0, upper_bound=1.5)
weight = opti.parameter(1000)
pressure_times_area = 0.5 * 1.2 * speed**2 * 10
level = opti.subject_to(pressure_times_area * lift_coefficient == weight)
drag = pressure_times_area * (0.02 + 0.05 * lift_coefficient**2)
opti.minimize(drag)

solution = opti.solve(verbose=False)
sweep = opti.solve_sweep({weight: np.array([2000.0, 4000.0])}, verbose=False)
answers = {
    "lift coefficient": solution(lift_coefficient),
    "drags": [each(drag) for each in (solution, *sweep)],
    "drag per weight": abs(solution(level)),
    "solver": repr(opti.debug.casadi_solver),
}
try:
    opti.solve(max_iter=1, verbose=False)
except RuntimeError:
    answers["limited"] = opti.stats()["return_status"]
print(json.dumps(answers))
