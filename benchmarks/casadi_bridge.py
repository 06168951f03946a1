"""Time solves through `from_casadi`, and through a plain bridge to the functions of ``nlpsol``.

    python benchmarks/casadi_bridge.py FOLDER [--only NAME ...] [--repeats 5]

FOLDER has a score.py with the bridge (`ipopt` and `as_problem`), a models.py, and a cases.jsonl
that names a builder and its arguments on each line.

Times are CPU seconds, the least of the repeats. Both ways lead to the same steps, so the solves
differ only by noise and by the calls: one of each of the five functions, in milliseconds.
"""

import argparse
import json
import sys
import time
from importlib import import_module
from pathlib import Path

import largepen


def timed(work, *arguments, **keywords):
    start = time.process_time()
    return work(*arguments, **keywords), time.process_time() - start


def call_all(problem, result):
    for function in (problem.objective, problem.constraints, problem.gradient, problem.jacobian):
        function(result.x)
    problem.hessian(result.x, result.y)


def compare(case, folder, repeats):
    score, models = import_module("score"), import_module("models")
    data = {"data_dir": folder / "pglib"} if case["model"] == "acopf" else {}
    nlp, x0, bounds = getattr(models, case["model"])(**case["arguments"], **data)
    ways = {
        "bridge": timed(lambda: score.as_problem(score.ipopt(nlp), x0, bounds)),
        "from_casadi": timed(largepen.from_casadi, nlp, x0, **bounds),
    }
    runs = {way: [] for way in ways}
    for _ in range(repeats):  # in turns, so that both meet the same noise
        for way, (problem, _) in ways.items():
            runs[way].append(timed(largepen.solve, problem))
    for way, (problem, set_up) in ways.items():
        result, seconds = min(runs[way], key=lambda run: run[1])
        calls = 1e3 * min(timed(call_all, problem, result)[1] for _ in range(50))
        print(
            f"{case['name']:<18}{way:<13}{set_up:8.3f}{seconds:8.3f}{calls:8.2f}"
            f"{result.iterations:7}  {result.status} {result.fun:.10g}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=["case1354_pegase", "rocket", "robot"])
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    sys.path.insert(0, str(args.folder))
    score = import_module("score")
    score.ipopt(import_module("models").steering(10)[0])  # so that no set-up includes loading Ipopt
    print(f"{'model':<18}{'through':<13}{'set-up':>8}{'solve':>8}{'calls':>8}{'steps':>7}")
    for case in map(json.loads, (args.folder / "cases.jsonl").read_text().splitlines()):
        if case["name"] in args.only:
            compare(case, args.folder, args.repeats)


if __name__ == "__main__":
    main()
