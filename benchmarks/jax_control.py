"""An optimal control model from JAX with no pattern given, beside the same with sparse matrices.

python benchmarks/jax_control.py [--n 100000]
"""

import argparse

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import largepen

HORIZON, LARGEST_TORQUE, START = 10.0, 0.6, (2.0, 0.0)
REPEATS = 3


def functions(xp, steps):
    """Bring a pendulum to rest, by Euler steps. x holds its angles, speeds and torques."""
    h = HORIZON / steps

    def objective(x):
        return h * xp.sum(x * x) / 2

    def constraints(x):
        angle, speed, torque = x.reshape(3, steps)
        angle, speed = xp.append(START[0], angle), xp.append(START[1], speed)
        turning = xp.diff(angle) - h * speed[:-1]
        return xp.append(turning, xp.diff(speed) + h * (xp.sin(angle[:-1]) - torque))

    limit = np.repeat([np.inf, np.inf, LARGEST_TORQUE], steps)
    return objective, {
        "x0": np.zeros(3 * steps),
        "constraints": constraints,
        "lower": -limit,
        "upper": limit,
    }


def with_matrices(steps):
    h, eye = HORIZON / steps, scipy.sparse.eye_array
    step, back = eye(steps) - eye(steps, k=-1), eye(steps, k=-1)
    pattern = scipy.sparse.block_array(
        [[step, -h * back, None], [back, step, -h * eye(steps)]], format="csr"
    )
    pattern.sort_indices()
    swings = pattern.indptr[steps + 1 : -1]  # the first entry of each row with a sine

    def jacobian(x):
        matrix = pattern.copy()
        matrix.data[swings] = h * np.cos(x[: steps - 1])
        return matrix

    def hessian(x, y):
        diagonal = np.full(len(x), h)
        diagonal[: steps - 1] -= h * y[steps + 1 :] * np.sin(x[: steps - 1])
        return scipy.sparse.diags_array(diagonal, format="csr")

    objective, given = functions(np, steps)
    return largepen.Problem(
        objective, gradient=lambda x: h * x, jacobian=jacobian, hessian=hessian, **given
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=100_000)
    steps = -(-parser.parse_args(argv).n // 3)
    objective, given = functions(jnp, steps)
    problems = {
        "sparse matrices": with_matrices(steps),
        "from_jax": largepen.from_jax(objective, **given),
    }
    seconds = {}
    for name, problem in problems.items():
        largepen.solve(problem)  # compiles
        result = min((largepen.solve(problem) for _ in range(REPEATS)), key=lambda r: r.seconds)
        seconds[name] = result.seconds
        print(
            f"{name:16}{result.status}, f = {result.fun:.8f}, "
            f"{result.iterations} steps, {result.seconds:.2f} s"
        )
    print(f"ratio: {seconds['from_jax'] / seconds['sparse matrices']:.2f}")


if __name__ == "__main__":
    main()
