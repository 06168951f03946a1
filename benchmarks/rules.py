"""What each rule of the supervisor is worth: solve again without it, wherever it fired.

python benchmarks/rules.py FOLDER_OR_FILE... [--seconds 10]
"""

import argparse
from pathlib import Path

import largepen
from largepen.driver import rules

READERS = {".sif": largepen.read_sif, ".mps": largepen.read_sif, ".nl": largepen.read_nl}


def solve(path, seconds):
    return largepen.solve(READERS[path.suffix.lower()](path), time_limit=seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=10)
    args = parser.parse_args()
    found = (path for place in args.places for path in (place, *sorted(place.glob("*"))))
    results = {path: solve(path, args.seconds) for path in found if path.suffix.lower() in READERS}
    table = rules.RULES
    print(
        "| rule | solved problems on which it fires | lost without it | steps without, over with |"
    )
    print("|---|--:|---|--:|")
    for rule in table:
        rules.RULES = tuple(other for other in table if other is not rule)
        pairs = {
            path.stem: (result, solve(path, args.seconds))
            for path, result in results.items()
            if result.success and any(attempt.reason == rule.name for attempt in result.attempts)
        }
        lost = [name for name, (_, without) in pairs.items() if not without.success]
        kept = [pair for pair in pairs.values() if pair[1].success]
        steps = [sum(pair[k].iterations for pair in kept) for k in (0, 1)]
        ratio = f"{steps[1] / steps[0]:.2f}" if steps[0] else ""
        print(f"| {rule.name} | {len(pairs)} | {', '.join(lost)} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
