"""Run largepen, Ipopt, Uno, POUNCE and trust-constr side by side, on problem files or the gallery.

A folder holds SIF files, .nl files, or MATPOWER cases (.m or .m.gz), which need Pyomo.
All are judged by the test in optimality.py, whatever they claim. Writes results.jsonl, table.md
and profile.svg (a Dolan-More performance profile). Needs: pip install '.[bench,peers]'
"""

import argparse
import json
import multiprocessing
import tempfile
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path

from comparison_report import Outcome, draw_profile, problem_table, summary_table
from cutest import large_set
from optimality import TOLERANCE, kkt_errors
from peers import MODULES, SOLVERS

import largepen

ROOT = Path(__file__).resolve().parent.parent
DEFAULT_SOLVERS = ["largepen", "ipopt", "trust-constr"]
OVERRUN = 1.5  # times the limit, after which a run has failed
GRACE_SECONDS = 30.0  # for reading and compiling, before a silent worker is killed
PATTERNS = ("*.[Ss][Ii][Ff]", "*.nl", "*.m", "*.m.gz")
REPEAT_SECONDS = 5.0  # a slower run is not worth repeating


@dataclass
class Case:
    """A file or a gallery problem's name, and the values of its parameters."""

    path: Path
    params: dict

    @property
    def name(self) -> str:
        return Path(self.path.name.removesuffix(".gz")).stem

    def load(self) -> largepen.Problem:
        if self.path.name.endswith((".m", ".m.gz")):
            from pyomo_models import power_flow

            with tempfile.TemporaryDirectory() as folder:
                power_flow(self.path).write(f"{folder}/case.nl")
                return largepen.read_nl(f"{folder}/case.nl")
        if self.path.suffix == ".nl":
            return largepen.read_nl(self.path)
        if self.path.suffix:
            return largepen.read_sif(self.path, params=self.params)
        return largepen.gallery.load(self.path.name, **self.params)


def list_cases(
    folder: Path, listing: Path | None, only: list[str] | None, large: bool = False
) -> list[Case]:
    """The problems to run. Raises ValueError for a name that has no file."""
    paths = sorted(path for pattern in PATTERNS for path in folder.glob(pattern))
    files = {Case(path, {}).name: path for path in paths}
    sizes = large_set() if large else dict.fromkeys(files)
    wanted = [{"name": name, "params": params} for name, params in sizes.items()]
    if listing:
        wanted = [json.loads(line) for line in listing.read_text().splitlines() if line.strip()]
    if not all(isinstance(entry, dict) and "name" in entry for entry in wanted):
        raise ValueError(f'each line of {listing} must be an object with a "name"')
    wanted = [entry for entry in wanted if not only or entry["name"] in only]
    names = {entry["name"] for entry in wanted}
    if missing := (names - set(files)) | (set(only or ()) - names):
        raise ValueError(f"no such problem: {', '.join(sorted(missing))}")
    if not wanted:
        raise ValueError(f"no problem file in {folder}")
    return [Case(files[entry["name"]], entry.get("params") or {}) for entry in wanted]


def measure(case: Case, solver: str, time_limit: float, repeats: int) -> Outcome:
    """Solve a freshly read problem `repeats` times, and judge the quickest run."""
    runs = []
    while len(runs) < repeats and not (runs and runs[-1].seconds > min(REPEAT_SECONDS, time_limit)):
        problem = case.load()
        runs.append(SOLVERS[solver](problem, time_limit))
    run = min(runs, key=lambda run: run.seconds)
    violation, optimality = kkt_errors(problem, run.x, run.y)
    solved = max(violation, optimality) <= TOLERANCE and run.seconds <= OVERRUN * time_limit
    return Outcome(
        case.name,
        solver,
        problem.n,
        problem.m,
        solved,
        run.seconds,
        run.callback_seconds,
        int(run.iterations),
        float(problem.objective(run.x)),
        f"violation {violation:.0e}, optimality {optimality:.0e}",
    )


def _serve(pipe: Connection) -> None:
    warm = set()
    while True:
        case, solver, *settings = pipe.recv()
        try:
            if solver not in warm:  # imports and compilation are not timed
                warm.add(solver)
                SOLVERS[solver](largepen.gallery.load("chain", n=40), GRACE_SECONDS)
            pipe.send(measure(case, solver, *settings))
        except Exception as error:  # one failure must not end the comparison
            pipe.send(Outcome(case.name, solver, note=f"{type(error).__name__}: {error}"))


class Worker:
    """A process for the solvers, replaced when one of them hangs or crashes."""

    def __init__(self) -> None:
        self._process = None

    def measure(self, case: Case, solver: str, time_limit: float, repeats: int) -> Outcome:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, far_end = context.Pipe()
            self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
            self._process.start()
            far_end.close()
        try:
            self._pipe.send((case, solver, time_limit, repeats))
            if self._pipe.poll(GRACE_SECONDS + OVERRUN * time_limit + repeats * REPEAT_SECONDS):
                return self._pipe.recv()
            note = "killed: no answer in time"
        except (EOFError, OSError):
            note = "crashed"
        self.close()
        return Outcome(case.name, solver, note=note)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, default=ROOT / "problems" / "cutest_like")
    add("--list", type=Path, help='lines like {"name": "DTOC3", "params": {"N": 5000}}')
    add("--large", action="store_true", help="the large set of cutest.py")
    add("--only", nargs="+", metavar="NAME")
    add("--gallery", nargs="+", metavar="NAME", choices=largepen.gallery.names(), default=[])
    add("--solvers", nargs="+", choices=list(SOLVERS), default=DEFAULT_SOLVERS)
    add("--time-limit", type=float, default=60.0, help="seconds a solve (default 60)")
    add("--repeats", type=int, default=2, help="runs, of which the quickest counts (default 2)")
    add("--output", type=Path, default=ROOT / "benchmarks" / "results", help="a folder")
    return parser


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.repeats < 1 or not args.time_limit > 0:
        parser.error("--repeats and --time-limit must be positive")
    for module in ["matplotlib"] + [MODULES[name] for name in args.solvers if name in MODULES]:
        if find_spec(module) is None:
            parser.error(f"{module} is missing: pip install '.[bench,peers]'")
    try:
        cases = [Case(Path(name), {}) for name in args.gallery]
        cases = cases or list_cases(args.folder, args.list, args.only, args.large)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    args.output.mkdir(parents=True, exist_ok=True)
    worker, results = Worker(), []
    with (args.output / "results.jsonl").open("w") as log:
        for case in cases:
            results.append({})
            for solver in args.solvers:
                outcome = worker.measure(case, solver, args.time_limit, args.repeats)
                results[-1][solver] = outcome
                print(json.dumps(asdict(outcome)), file=log, flush=True)
                verdict = (
                    f"{outcome.seconds:.3f} s" if outcome.solved else f"failed: {outcome.note}"
                )
                print(f"{outcome.problem:12} {solver:13} {verdict}", flush=True)
    worker.close()

    summary = summary_table(results)
    (args.output / "table.md").write_text(f"{summary}\n{problem_table(results)}")
    draw_profile(results, args.output / "profile.svg")
    print(f"\n{summary}\nWrote table.md, profile.svg and results.jsonl in {args.output}")


if __name__ == "__main__":
    main()
