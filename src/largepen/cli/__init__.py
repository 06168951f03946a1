"""The ``largepen`` command. It exits with 0 when solved, 1 when not, and 2 for bad input."""

import atexit
import gc
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module

from largepen.file_error import harmless

__all__ = ["main"]

FAILED, BAD_INPUT = 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code. Of MPI ranks that share a solve, one prints."""
    words = sys.argv[1:] if argv is None else argv
    # Each module is imported only when needed: a program may set up NumPy before it imports it.
    if list(words[:1]) == ["run"] and list(words[1:2]) not in (["-AMPL"], ["-s"]):
        from largepen.cli.run import run_program

        return run_program(words[1:])
    from largepen.cli.ampl import ampl_arguments
    from largepen.cli.arguments import parser
    from largepen.cli.launch import is_spread, launched_as

    if argv is None:  # the process ends next, and a last search for cycles takes 0.3 s
        atexit.register(gc.freeze)
    arguments = ampl_arguments(words) or parser().parse_args(words)
    if launched_as()[0] == 0 or not is_spread(arguments):
        return _run(arguments)
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        return _run(arguments)


def _run(arguments: Namespace) -> int:
    try:
        # Imported only now, so that --help and a mistyped flag are answered at once.
        module = import_module(f"largepen.cli.{arguments.module}")
        succeeded = getattr(module, f"run_{arguments.command}".replace("-", "_"))(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has gone; spare Python a second failure as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except KeyboardInterrupt:
        return _complain("interrupted", FAILED)
    except MemoryError as error:
        return _complain(f"out of memory. {error}".strip(), FAILED)
    except OSError as error:
        located = f"{error.filename}: {error.strerror}" if error.filename else error
        return _complain(f"error: {located}", BAD_INPUT)
    except (ValueError, ImportError) as error:
        return _complain(f"error: {error}", BAD_INPUT)
    return 0 if succeeded else FAILED


def _complain(text: str, code: int) -> int:
    print(harmless(f"largepen: {text}"), file=sys.stderr)
    return code
