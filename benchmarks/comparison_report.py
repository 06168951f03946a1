"""The tables and the performance profile of a comparison."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

SAME_OBJECTIVE = 1e-4  # relative


@dataclass
class Outcome:
    """One solver on one problem, as judged by the independent test."""

    problem: str
    solver: str
    n: int = 0
    m: int = 0
    solved: bool = False
    seconds: float | None = None
    callback_seconds: float | None = None
    iterations: int | None = None
    objective: float | None = None
    note: str = ""


Results = list[dict[str, Outcome]]  # for each problem, by solver


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _at_best_objective(outcomes: dict[str, Outcome], solver: str) -> bool:
    if not outcomes[solver].solved:
        return False
    best = min(outcome.objective for outcome in outcomes.values() if outcome.solved)
    return outcomes[solver].objective <= best + SAME_OBJECTIVE * max(1.0, abs(best))


def solve_times(results: Results) -> np.ndarray:
    """Seconds by problem and solver; infinite after a failure."""
    return np.array([[o.seconds if o.solved else np.inf for o in row.values()] for row in results])


def performance_ratios(times: np.ndarray) -> np.ndarray:
    """Each time over the best on its problem, as in Dolan and More's profiles."""
    best = times.min(axis=1, keepdims=True)
    return times / np.where(np.isfinite(best), best, 1.0)


def _mean_ratio(first: np.ndarray, other: np.ndarray) -> str:
    both = np.isfinite(first) & np.isfinite(other)
    logarithms = np.log(first[both] / other[both])
    return f"{np.exp(logarithms.mean()):.3f}" if both.any() else "-"


def summary_table(results: Results) -> str:
    """One row a solver. Time ratios are geometric means over the problems that both solved."""
    solvers, times = list(results[0]), solve_times(results)
    fastest = (performance_ratios(times) == 1.0).sum(axis=0)
    rows = []
    for k, solver in enumerate(solvers):
        solved = [row[solver] for row in results if row[solver].solved]
        shares = [o.callback_seconds / o.seconds for o in solved if o.callback_seconds is not None]
        rows.append(
            [
                solver,
                f"{len(solved)} of {len(results)}",
                str(sum(_at_best_objective(row, solver) for row in results)),
                str(fastest[k]),
                _mean_ratio(times[:, 0], times[:, k]),
                f"{np.mean(shares):.0%}" if shares else "-",
            ]
        )
    ratio = f"{solvers[0]}'s time over this"
    header = ["solver", "solved", "at the best objective", "fastest", ratio]
    return _markdown([*header, "mean share in callbacks"], rows)


def problem_table(results: Results) -> str:
    """One row a problem: seconds (iterations). A star marks an objective above another solver's."""
    rows = []
    for outcomes in results:
        known = max(outcomes.values(), key=lambda outcome: outcome.n)
        cells = [known.problem, str(known.n), str(known.m)]
        for solver, outcome in outcomes.items():
            star = "" if _at_best_objective(outcomes, solver) else " \\*"
            cells.append(
                f"{outcome.seconds:.3f} ({outcome.iterations}){star}"
                if outcome.solved
                else "failed"
            )
        rows.append(cells)
    return _markdown(["problem", "n", "m", *results[0]], rows)


def draw_profile(results: Results, path: Path) -> None:
    """Plot the share of problems that each solver solves within a factor of the best time."""
    from matplotlib.figure import Figure

    ratios = performance_ratios(solve_times(results))
    widest = 2.0 * ratios[np.isfinite(ratios)].max(initial=1.0)
    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    axes = figure.add_subplot()
    for solver, own in zip(results[0], ratios.T, strict=True):
        factors = np.unique([1.0, *own[np.isfinite(own)], widest])
        shares = (own <= factors[:, None]).mean(axis=1)
        axes.step(factors, shares, where="post", label=solver)
    axes.set_xscale("log", base=2)
    axes.set(xlim=(1.0, widest), ylim=(0.0, 1.02))
    axes.set(xlabel="time over the fastest solver's", ylabel=f"share of {len(results)} problems")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path)
