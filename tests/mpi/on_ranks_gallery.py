"""Run on four ranks by test_mpi.py: the answer and the work do not depend on the ranks."""

import tracemalloc

import pytest
from mpi4py import MPI

import largepen
from largepen import gallery

from .spreading import RANK, WORLD, total


def on_first(ranks, function):
    """Every rank gets the numbers that `function(comm)` gives on rank 0 of that many."""
    comm = WORLD.Split(0 if ranks > RANK else MPI.UNDEFINED)
    numbers = [0.0, 0.0]
    if ranks > RANK:
        numbers = function(comm)
        comm.Free()
    return total(numbers if RANK == 0 else [0.0, 0.0])


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("control2d", {"k": 48, "alpha": 1e-5, "weighted": True}),
        ("control3d", {"k": 11}),
    ],
)
def test_one_two_and_four_ranks_match_the_serial_solve(name, parameters):
    def solved(comm):
        problem = gallery.load(name, comm=comm, **parameters)
        result = largepen.solve(problem, linear_solver="cg")
        assert result.success
        assert result.x == pytest.approx(problem.solution, abs=1e-2)
        return result.fun, result.cg_iterations

    serial_fun, serial_steps = on_first(1, lambda comm: solved(None))
    for ranks in (1, 2, 4):
        fun, steps = on_first(ranks, solved)
        assert fun == pytest.approx(serial_fun, rel=1e-6)
        assert 0 < steps <= 2 * serial_steps


def test_memory_is_divided_among_the_ranks():
    def peak(comm):
        tracemalloc.start()
        largepen.solve(gallery.load("control2d", comm=comm, k=160), max_iterations=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return total([most, 0], comm, MPI.MAX)

    largepen.solve(gallery.load("control2d", comm=WORLD, k=8), max_iterations=1)  # for the imports
    assert on_first(4, peak)[0] < 0.3 * on_first(1, peak)[0]


def test_sensitivities_do_not_depend_on_the_ranks():
    def sums(comm):
        problem = gallery.load("control2d", comm=comm, k=16)
        dx, dy = largepen.sensitivity(problem, largepen.solve(problem)).solve(1e-3, 1.0)
        return problem.space.dots((dx, dx), (dy, dy))

    assert sums(WORLD) == pytest.approx(on_first(1, lambda comm: sums(None)), rel=1e-4)
