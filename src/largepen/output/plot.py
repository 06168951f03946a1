"""A picture of a solve's history."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from largepen.output.files import FilePath, check_writable, replacing
from largepen.output.records import Iteration

try:
    from matplotlib.axes import Axes
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("plots need matplotlib: install largepen's 'plot' extra") from error

MOST_MARKERS = 60  # a longer history is drawn as bare lines


def check_destination(path: FilePath) -> None:
    """Raise ValueError if no picture can be written to `path`."""
    formats = FigureCanvasBase.get_supported_filetypes()
    if _format(path) not in formats:
        raise ValueError(f"cannot draw {str(path)!r}: end its name in .png, .svg or .pdf")
    check_writable(path, "the plot")


def draw(history: Sequence[Iteration], title: str, path: FilePath | None) -> Figure:
    """See `Result.plot`."""
    if path is not None:
        check_destination(path)
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    errors, objective, penalty, work = figure.subplots(2, 2, sharex=True).flat

    def column(name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in history], dtype=float)

    def rises(name: str) -> np.ndarray:
        return np.diff(column(name), prepend=0)

    _panel(errors, "Errors", {name: column(name) for name in ("violation", "optimality")}, True)
    _panel(objective, "Objective", {"objective": column("fun")})
    _panel(penalty, "Penalty", {"penalty": column("penalty")}, True)
    steps = {"CG steps": rises("cg_iterations"), "factorisations": rises("factorizations")}
    steps["factorisations of the preconditioner"] = rises("preconditioner_factorizations")
    _panel(work, "Work in each iteration", {k: v for k, v in steps.items() if v.any()})
    work.set_ylim(bottom=0)
    work.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    for axes in (errors, work):
        if axes.lines:
            axes.legend()
    for axes in (penalty, work):
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    _mark_handovers(history, figure.axes)
    if path is not None:
        with replacing(path) as file:
            figure.savefig(file, format=_format(path))
    return figure


def _panel(axes: Axes, title: str, curves: dict[str, np.ndarray], log: bool = False) -> None:
    axes.set_title(title)
    axes.grid(alpha=0.3)
    for label, values in curves.items():
        drawable = np.isfinite(values) & (values > 0 if log else True)
        if drawable.any():
            marker = "." if len(values) <= MOST_MARKERS else ""
            axes.plot(np.where(drawable, values, np.nan), marker=marker, label=label)
    if not axes.lines:
        axes.text(0.5, 0.5, "none", transform=axes.transAxes, ha="center", color="grey")
        axes.tick_params(left=False, labelleft=False)
    elif log:
        axes.set_yscale("log")


def _mark_handovers(history: Sequence[Iteration], panels: list[Axes]) -> None:
    """Draw a line wherever one method took over from another."""
    for before, row in pairwise(history):
        if row.method != before.method:
            for axes in panels:
                axes.axvline(row.iteration, color="grey", linestyle=":")
            along_top = panels[0].get_xaxis_transform()
            panels[0].text(row.iteration, 0.98, row.method, transform=along_top, va="top")


def _format(path: FilePath) -> str:
    return Path(path).suffix.lower().lstrip(".")
