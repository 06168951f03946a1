"""Feed a reader damaged copies of our own samples. Any exception but its own error is a fault.

    python tests/fuzz_readers.py {nl,sif,sdpa} [--seconds 600] [--seed 0] [--keep FOLDER]

A file that is accepted must also give its functions and derivatives. An input that draws a new
complaint, or is accepted with new sizes, becomes a sample itself.
"""

import argparse
import gzip
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
from nl_support import HS71, nl_file

import largepen
from largepen.file_error import CONTROL, FileError
from largepen.nl.operators import ARITY, SIGNPOW
from largepen.problem.semidefinite.matrices import matrix_violation

PROBLEMS = Path(__file__).parents[1] / "problems"
MEMORY = 4 * 2**30
SLOW = 20  # CPU seconds for one input
SMALL = 2000  # variables and rows, up to which derivatives are evaluated too
NUMBERS = b"""0 1 -1 2 3 7 -0 0.5 -2.5 255 65536 2147483647 2147483648 -2147483649
    9223372036854775808 1e15 1e19 1e308 1e999 -1e999 1e-320 nan inf 1d2 1_0 0x10 + . e""".split()
BYTES = b"\0\1\x1b\x7f\x80\xff\t\r\n #$*\"'(),-.;=_0159DEhnov"
QPS = b"""\
NAME          Q
OBJSENSE
    MAX
ROWS
 N  COST
 N  FREE
 G  LOW
 E  BAND
COLUMNS
    MARK      'MARKER'                 'INTORG'
    X         COST      1.0            LOW       1.0
    MARK      'MARKER'                 'INTEND'
    Y         BAND      2.0            FREE      1.0
RHS
    RHS       LOW       2.0            COST      -1.0
RANGES
    RNG       BAND      -3.0
BOUNDS
 UP BND       X         4.0
 MI BND       Y
QMATRIX
    X         X         -2.0
    X         Y         0.5
    Y         X         0.5
ENDATA
"""
FREE_FORMAT = b"""\
NAME F
FREE FORMAT
IE N _ 3 $-PARAMETER; IE 1 _ 1
VARIABLES; DO I 1 _ N; X X(I); ND
GROUPS; DO I 1 _ N; XN COST X(I) 1.0; ND
ENDATA
"""
SDPA = b"""\
"two blocks and a diagonal one
3 = mDIM
3 = nBLOCK
(2, -2, 3) = bLOCKsTRUCT
{1.0, 2d0, -0.5}
0 1 1 2 0.5
1 1 1 1 1
2 1 2 2 1
0 2 1 1 -1
3 2 2 2 1e0
1 3 1 3 2
1 3 3 1 2
3 3 2 2 1
*INTEGER
*1
"""


def nl_samples():
    codes = [(80 if code == SIGNPOW else int(code), ARITY[code]) for code in np.flatnonzero(ARITY)]
    rows = [((code, *[0, 3, 2.0][:arity]), {1: 1.0}, (0, 9)) for code, arity in codes]
    wide = (54, *((2, float(k), (41, k % 3)) for k in range(30)))
    models = [
        HS71 | {"duals": {0: 1.0}, "suffixes": [(4, "scaling_factor", {0: 2.0})], "integers": 1},
        {"x0": [], "objectives": [((77, 2.0), {})], "rows": [((44, 1.0), {}, (None, 5))]},
        {"x0": [3, 3], "rows": [(-1.0, {0: 1.0}, ("complements", 1, 2))], "box": [(0, None)] * 2},
        *(
            {
                "x0": [0.5, 0.25, 2],
                "objectives": [((11, 0, (77, 3), 1.0), {2: 1.0})],
                "rows": rows[k::8],
                "defined": [(wide if k % 2 else (2, 0, 1), {0: 1.0})],
            }
            for k in range(8)
        ),
    ]
    files = [nl_file(**model, order=order) for model in models for order in (None, "<", None, ">")]
    return [*files, (PROBLEMS / "nl" / "tank.nl").read_bytes()]


def sif_samples():
    def shrunk(text):
        return re.sub(rb"(?m)^( IE .{20})\d\d+( +\$-PARAMETER)", rb"\g<1>6\2", text)

    files = sorted(PROBLEMS.glob("cutest_like/*.SIF"))
    uncommented = (re.sub(rb"(?m)^(\*.*)?\n", b"", file.read_bytes()) for file in files)
    return [*map(shrunk, uncommented), QPS, QPS, FREE_FORMAT]


READERS = {
    "nl": (lambda file: largepen.read_nl(file, relax_integers=True), largepen.NLError, nl_samples),
    "sif": (largepen.read_sif, largepen.SIFError, sif_samples),
    "sdpa": (largepen.read_sdpa, FileError, lambda: [SDPA]),
}


def mutated(data, other, rng):
    """One change: to a word, to lines, or to bytes."""
    lines, at = data.split(b"\n"), rng.randrange(len(data) + 1)
    line, kind = rng.randrange(len(lines)), rng.randrange(12)
    if kind < 5 and (words := list(re.finditer(rb"[-\d.]+" if kind < 3 else rb"[\w']+", data))):
        word = rng.choice(words)
        new = rng.choice(NUMBERS if kind < 3 else re.findall(rb"[\w'()]+", other) or NUMBERS)
        after = data[word.end() :]
        if after.startswith(b"  "):  # keep the columns that follow in place
            new, after = new.ljust(len(word[0])), after[max(len(new) - len(word[0]), 0) :]
        return data[: word.start()] + new + after
    if kind == 5:
        del lines[line : line + rng.choice((1, 1, 2, 5))]
    elif kind == 6:
        lines.insert(line, rng.choice(other.split(b"\n")))
    elif kind == 7:
        lines.insert(rng.randrange(len(lines)), lines.pop(line))
    elif kind == 8:
        lines[line:line] = lines[line : line + rng.randint(1, 3)] * rng.choice((1, 1, 60))
    else:
        new = rng.choice((bytes([rng.choice(BYTES)]), rng.randbytes(1), b"\xff\xff\xff\x7f", b""))
        return data[:at] + new + data[at + (len(new) if kind < 11 else rng.choice((0, 1, 99))) :]
    return b"\n".join(lines)


def outcome(read, error, file):
    """What kind of thing happened. A fault passes through."""
    try:
        problem = read(file)
    except error as refusal:
        assert not CONTROL.search(str(refusal))
        return re.sub(r"'.*'|\".*\"|[A-Z\d][\w.,+-]*", "", refusal.cause)[:40]
    x = problem.x0
    if problem.n + problem.m <= SMALL:
        problem.objective(x), problem.constraints(x), problem.gradient(x), problem.jacobian(x)
        problem.hessian(x, np.ones(problem.m)), matrix_violation(problem, x)
    return min(problem.n, 30), min(problem.m, 30)


def fuzz(kind, folder, seed, stop):
    """Run until ``stop(count)``. Returns the count, how many were accepted, and the faults."""
    read, error, samples = READERS[kind]
    rng, own, file = random.Random(seed), samples(), Path(folder) / f"input.{kind}.txt"
    found, seen, faults, count, accepted = list(own), set(), {}, 0, 0
    while not stop(count):
        data = rng.choice(rng.choice((own, found)))
        for _ in range(rng.choice((1, 1, 1, 2, 2, 4))):
            data = mutated(data, rng.choice(own), rng)
        packed = rng.random() < 0.02
        file.write_bytes(mutated(gzip.compress(data, mtime=0), data, rng) if packed else data)
        count += 1
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                result = outcome(read, error, file)
        except Exception as fault:
            place = traceback.extract_tb(fault.__traceback__)[-1]
            key = f"{type(fault).__name__} at {Path(place.filename).name}:{place.lineno}"
            if key not in faults:
                faults[key] = file.rename(file.with_name(f"{kind}-{seed}-{count}"))
                print(f"{key}: {str(fault)[:100]!r}, from {faults[key]}", flush=True)
            continue
        accepted += isinstance(result, tuple)
        if result not in seen and len(data) < 20_000:
            seen.add(result)
            found.append(data)
    return count, accepted, faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=READERS)
    parser.add_argument("--seconds", type=float, default=600, help="of wall-clock time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", help="the folder for the inputs that show a fault")
    given = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    end = time.monotonic() + given.seconds

    def too_slow(*_):
        raise RuntimeError(f"one input took over {SLOW} CPU seconds")

    def stop(_):
        signal.setitimer(signal.ITIMER_PROF, SLOW)
        return time.monotonic() > end

    signal.signal(signal.SIGPROF, too_slow)
    count, accepted, faults = fuzz(given.kind, given.keep or tempfile.mkdtemp(), given.seed, stop)
    totals = f"{count:,} inputs, {accepted:,} accepted, {len(faults)} kinds of fault"
    print(f"{given.kind}: {totals}, {time.process_time():.0f} CPU seconds")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
