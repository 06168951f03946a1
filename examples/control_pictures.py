"""Draw the state, the control and the active bounds of two gallery problems.

python examples/control_pictures.py picture.png
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import largepen
from largepen.gallery.pde import control2d, state_constrained

K = 128
NEAR = 1e-6  # a variable this close to a bound counts as on it


def draw(problem: largepen.Problem, row: np.ndarray) -> None:
    x = largepen.solve(problem).x
    active = 1.0 * (x > problem.upper - NEAR) - (x < problem.lower + NEAR)
    state, control = x.reshape(2, K, K)
    fields = {"state": state, "control": control, "active bounds": active.reshape(2, K, K).sum(0)}
    for axes, (title, values) in zip(row, fields.items(), strict=True):
        limit = np.abs(values).max()
        image = axes.imshow(values.T, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=title, xticks=[], yticks=[])
        if axes is not row[-1]:
            axes.figure.colorbar(image, shrink=0.85)
    row[0].set_ylabel(problem.name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    path = parser.parse_args().file
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    for make, row in zip((control2d, state_constrained), figure.subplots(2, 3), strict=True):
        draw(make(K), row)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main()
