"""A solve is silent, leaves the process as it found it, and does not depend on other solves."""

import logging
import multiprocessing
import os
import random
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from planted import BIG, FORMS, METHODS, SMALL, circle, every_method, quadratic

import largepen

PROBLEMS = [SMALL.problem(), BIG.sparse().problem(), FORMS["large-operators"].problem()]
JOBS = [(index, method) for index in range(len(PROBLEMS)) for method in METHODS]


def outcome(job):
    result = largepen.solve(PROBLEMS[job[0]], method=job[1])
    return result.x.tobytes(), result.y.tobytes(), result.cg_iterations, result.evaluations


@pytest.fixture(scope="module")
def expected():
    return [outcome(job) for job in JOBS]


def test_any_order(expected):
    assert [outcome(job) for job in reversed(JOBS)] == expected[::-1]


def test_threads_that_share_problems(expected):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(outcome, JOBS)) == expected


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers(expected):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(outcome, JOBS).get(timeout=300) == expected


@every_method
def test_a_solve_inside_a_callback(options):
    def solving(value):
        circle().check(circle().solve())
        return value

    nested = SMALL.converted(solving, ["hessian"]).solve(max_iterations=1, **options)
    assert np.array_equal(nested.x, SMALL.solve(max_iterations=1, **options).x)


def global_state():
    return (
        np.geterr(),
        np.get_printoptions(),
        np.random.get_state()[1].tobytes(),  # noqa: NPY002
        np.random.get_state()[2],  # noqa: NPY002
        random.getstate(),
        list(warnings.filters),
        (logging.root.level, list(logging.root.handlers)),
        signal.getsignal(signal.SIGINT),
        sys.getrecursionlimit(),
        dict(os.environ),
        os.listdir(),
    )


@every_method
def test_silence_and_no_trace(options, capfd, tmp_path, monkeypatch, expected):
    monkeypatch.chdir(tmp_path)
    overflowing = quadratic([], [], -1, [1e150], x0=[1.0])
    cases = [*FORMS.values(), circle().changed(lower=2), overflowing]
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        before = global_state()
        for case in cases:
            case.solve(max_iterations=100, **options)
        assert global_state() == before
    assert capfd.readouterr() == ("", "")
