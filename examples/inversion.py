"""Recover a conductivity from noisy temperatures.

    python examples/inversion.py [--cells 64] [--plot picture.png]

Each value is a simulation of four heaters, and each gradient an adjoint one; see
largepen/gallery/simulations.py.
"""

import argparse

import largepen
from largepen.gallery.simulations import hidden_conductivity


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=64, help="along a side")
    parser.add_argument("--plot")
    args = parser.parse_args()

    result = largepen.solve(largepen.gallery.conductivity(args.cells), ftol=1e-5, verbose=True)
    if args.plot:
        draw(result, args.cells, args.plot)


def draw(result: largepen.Result, cells: int, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.9), layout="constrained")
    *maps, progress = figure.subplots(1, 3)
    fields = {"true log-conductivity": hidden_conductivity(cells), "recovered": result.x}
    for axes, (title, field) in zip(maps, fields.items(), strict=True):
        image = axes.imshow(
            field.reshape(cells, -1).T, cmap="RdBu_r", vmin=-1.5, vmax=1.5, origin="lower"
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=maps)
    progress.semilogy(*zip(*((row.evaluations, row.fun) for row in result.history), strict=True))
    progress.set(title="objective", xlabel="forward simulations")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
