"""Time the first command after an install, with no kernel cached, and then the same one again.

    python benchmarks/first_solve.py [--source OTHER/src]... [-- ARGUMENTS OF largepen]

The command is ``solve problems/nl/tank.nl`` by default. Each source tree is copied without its
caches and byte-compiled, as pip would leave it.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def seconds_of(command: list[str], folder: str) -> str:
    places = dict.fromkeys(("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), folder)
    before = os.times()
    subprocess.run(
        [sys.executable, "-m", "largepen", *command],
        env=os.environ | places,
        check=True,
        stdout=subprocess.DEVNULL,
    )
    *_, user, system, wall = (b - a for a, b in zip(before, os.times(), strict=True))
    return f"{wall:.1f} s ({user + system:.1f} s of CPU)"


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--source", type=Path, action="append", default=[ROOT / "src"])
    parser.add_argument("command", nargs="*", default=["solve", f"{ROOT}/problems/nl/tank.nl"])
    arguments = parser.parse_args()
    for source in arguments.source:
        with tempfile.TemporaryDirectory() as folder:
            caches = shutil.ignore_patterns("__pycache__")
            shutil.copytree(source / "largepen", Path(folder, "largepen"), ignore=caches)
            compileall.compile_dir(folder, quiet=1)
            first, second = (seconds_of(arguments.command, folder) for _ in range(2))
        print(f"{source}: first {first}, then {second}", flush=True)


if __name__ == "__main__":
    main()
