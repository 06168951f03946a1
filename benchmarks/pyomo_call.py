"""Time Pyomo's whole call of largepen and of POUNCE, and the reading of the .nl file.

    pip install pyomo pounce-solver
    python benchmarks/pyomo_call.py [--variables 100000] [--case pglib_opf_case1354_pegase.m]

Each solver gets a fresh model and its default options. The times are the least of the repeats,
in wall-clock seconds and in CPU seconds of this process and its children.
"""

import argparse
import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo_models import oscillator, power_flow

import largepen
import largepen.interfaces.pyomo

SOLVERS = {"largepen": "asl:largepen", "largepen in process": "largepen", "pounce": "pounce"}


def timed(work):
    wall, cpu = time.perf_counter(), sum(os.times()[:4])
    outcome = work()
    return outcome, (time.perf_counter() - wall, sum(os.times()[:4]) - cpu)


def report(label, times, remark=""):
    wall, cpu = np.min(times, axis=0)
    print(f"  {label:<22}{wall:7.2f} s wall{cpu:7.2f} s CPU  {remark}", flush=True)


def compare(title, build, repeats):
    with tempfile.TemporaryDirectory() as folder:
        file, model = Path(folder, "model.nl"), build()
        writing = [timed(partial(model.write, str(file)))[1] for _ in range(repeats)]
        problems, reading = zip(
            *(timed(partial(largepen.read_nl, file)) for _ in writing), strict=True
        )
        print(f"{title}: n = {problems[0].n:,}, m = {problems[0].m:,}")
    report("Pyomo writes", writing)
    report("read_nl", reading)
    for label, name in SOLVERS.items():
        times = []
        for _ in range(repeats):
            model = build()
            results, seconds = timed(partial(pyo.SolverFactory(name).solve, model))
            times.append(seconds)
        ending = results.solver.termination_condition
        report(label, times, f"{ending}, objective {pyo.value(model.objective):.8g}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--variables", type=int, default=100_000, help="of the control model; 0 omits it"
    )
    parser.add_argument(
        "--case", nargs="*", default=[], help="MATPOWER files, which may be gzipped"
    )
    parser.add_argument("--repeats", type=int, default=1)
    args = parser.parse_args()
    for name in SOLVERS.values():  # compiles the kernels, on a first run
        pyo.SolverFactory(name).solve(oscillator(2000))
    if args.variables:
        compare("oscillator", partial(oscillator, args.variables), args.repeats)
    for case in args.case:
        compare(Path(case).name, partial(power_flow, case), args.repeats)


if __name__ == "__main__":
    main()
