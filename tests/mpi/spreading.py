"""For tests that run on ranks: spread any problem, and check that the ranks stay in step."""

import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

import largepen
from largepen.mpi.communication import channels_of
from largepen.mpi.space import DistributedSpace

WORLD = MPI.COMM_WORLD
RANK = WORLD.rank
SOURCE = str(Path(largepen.__file__).parent)
_AUDIT, _wait = WORLD.Dup(), channels_of(WORLD).wait


def total(vector, comm=WORLD, operation=MPI.SUM):
    vector = np.array(vector, dtype=float)
    _wait(comm.Iallreduce(MPI.IN_PLACE, vector, operation))
    return vector


def assert_same_everywhere(item):
    code = zlib.crc32(repr(item).encode())
    assert total([code, -code], _AUDIT, MPI.MAX).sum() == 0, f"rank {RANK} has {item}"


@pytest.fixture(autouse=True)
def in_step(monkeypatch):
    """Every reduction over all ranks must be reached through the same lines on each."""
    reduce = DistributedSpace._reduce

    def audited(space, shares, operation):
        if space._comm.size == WORLD.size:
            lines, frame = [], sys._getframe(1)
            while frame is not None:
                if frame.f_code.co_filename.startswith(SOURCE) and "<" not in frame.f_code.co_name:
                    lines.append(f"{frame.f_code.co_name}:{frame.f_lineno}")
                frame = frame.f_back
            assert_same_everywhere((len(shares), lines))
        return reduce(space, shares, operation)

    monkeypatch.setattr(DistributedSpace, "_reduce", audited)


class Cut:
    """This rank's slice of a vector, given each rank's weight."""

    def __init__(self, size, weights):
        ends = np.round(size * np.cumsum([0, *weights]) / sum(weights)).astype(int)
        self.size, self.own = size, slice(ends[RANK], ends[RANK + 1])

    def whole(self, part):
        vector = np.zeros(self.size)
        vector[self.own] = np.ravel(part)
        return total(vector)


class Spread:
    """The arguments of a Problem on three ranks, in which every callback is collective.

    By default rank 0 owns nothing, and rank 1 no constraint.
    """

    def __init__(self, serial, variables=(0, 1, 1), constraints=(0, 0, 1)):
        self.serial = serial
        self.x, self.c = x, c = Cut(serial.n, variables), Cut(serial.m, constraints)
        self.arguments = {
            "objective": lambda v: serial.objective(x.whole(v)) * (RANK == 1),
            "x0": serial.x0[x.own],
            "gradient": lambda v: serial.gradient(x.whole(v))[x.own],
            "hessian": lambda v, y: _sliced(serial.hessian(x.whole(v), c.whole(y)), x, x),
            "lower": serial.lower[x.own],
            "upper": serial.upper[x.own],
            "comm": WORLD,
        }
        if serial.m:
            self.arguments |= {
                "constraints": lambda v: serial.constraints(x.whole(v))[c.own],
                "jacobian": lambda v: _sliced(serial.jacobian(x.whole(v)), c, x),
                "c_lower": serial.c_lower[c.own],
                "c_upper": serial.c_upper[c.own],
            }

    def problem(self, **changes):
        return largepen.Problem(**self.arguments | changes)


def _sliced(matrix, rows, columns):
    return LinearOperator(
        (rows.own.stop - rows.own.start, columns.own.stop - columns.own.start),
        lambda v: (matrix @ columns.whole(v))[rows.own],
        lambda w: (matrix.T @ rows.whole(w))[columns.own],
        dtype=float,
    )


def curved(n=6):
    """A small serial problem with bounds, an equality and inequalities of unlike scales."""
    scales = np.array([1.0, 1e3, 1.0])
    centre = np.linspace(-1, 2, n)
    return largepen.Problem(
        lambda x: np.sum((x - centre) ** 2),
        np.full(n, 0.5),
        gradient=lambda x: 2 * (x - centre),
        constraints=lambda x: scales * [x @ x, x[0] + x[-1], x[1]],
        jacobian=lambda x: scales[:, None] * [2 * x, np.eye(n)[0] + np.eye(n)[-1], np.eye(n)[1]],
        hessian=lambda x, y: (2 + 2 * y[0]) * np.eye(n),
        lower=-0.5,
        c_lower=[3.0, -np.inf, -2.0],
        c_upper=[3.0, 500.0, 2.0],
    )
