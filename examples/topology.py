"""Find the stiffest cantilever of a given volume, and stop once the design has settled.

    python examples/topology.py [--cells 60] [--checkpoint beam.npz] [--plot picture.png]

Each value is a finite-element simulation; see largepen/gallery/simulations.py. With a checkpoint,
a run that was stopped goes on where it was.
"""

import argparse
from pathlib import Path

import largepen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=60, help="across the height")
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--plot")
    args = parser.parse_args()

    problem = largepen.gallery.cantilever(args.cells)
    resumes = args.checkpoint is not None and args.checkpoint.exists()
    earlier = largepen.Result.load(args.checkpoint, problem) if resumes else None
    result = largepen.solve(
        problem, ftol=1e-4, checkpoint=args.checkpoint, warm_start=earlier, verbose=True
    )
    if args.plot:
        draw(result, args.cells, args.plot)


def draw(result: largepen.Result, cells: int, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.9), layout="constrained")
    design, progress = figure.subplots(1, 2, width_ratios=(3, 2))
    design.imshow(result.x.reshape(-1, cells).T, cmap="Greys", vmin=0, vmax=1, origin="lower")
    design.set(title="density", xticks=[], yticks=[])
    progress.plot(*zip(*((row.evaluations, row.fun) for row in result.history), strict=True))
    progress.set(title="compliance", xlabel="simulations", ylim=(0, None))
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
