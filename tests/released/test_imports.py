"""What release 0.1 let a program import still imports."""

import importlib
from pathlib import Path

import pytest

MODULES = (Path(__file__).parent / "modules.txt").read_text().split()
OPTIONAL = {"jax", "matplotlib", "mpi4py", "petsc4py"}


def test_every_released_module_imports():
    for name in MODULES:
        try:
            importlib.import_module(name)
        except ImportError as error:
            missing = getattr(error.__cause__ or error, "name", None) or ""
            assert missing.partition(".")[0] in OPTIONAL, name


def test_an_old_name_is_the_same_module():
    from largepen.linalg.preconditioners.diagonal import Diagonal

    from largepen.linalg.cg.preconditioners import diagonal

    assert Diagonal is diagonal.Diagonal


def test_an_unknown_module_is_still_refused():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("largepen.subproblem.nothing")
