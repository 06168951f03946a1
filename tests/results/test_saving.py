import json
import os
from pathlib import Path

import numpy as np
import pytest

import largepen
from largepen import Result, Status, gallery


@pytest.fixture(scope="module")
def result():
    return largepen.solve(gallery.spins(3))


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "run")
    return tmp_path / "run"


def assert_same(loaded, result):
    assert loaded.to_dict() == result.to_dict()
    assert loaded.history == result.history
    assert loaded.status is result.status
    for name in "xyz":
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    with open(path, "wb") as file:
        np.savez(file, **arrays | changes)


def test_a_result_survives_the_round_trip(result, saved):
    assert os.listdir(saved.parent) == ["run"]
    assert_same(Result.load(saved, gallery.spins(3)), result)


def test_a_result_without_any_finite_point_survives_too(tmp_path):
    problem = largepen.Problem(lambda x: np.nan, [1.0])
    largepen.solve(problem).save(tmp_path / "run")
    loaded = Result.load(tmp_path / "run", problem)
    assert loaded.status is Status.EVALUATION_ERROR
    assert np.isnan(loaded.fun)
    assert loaded.history == []


def test_a_file_of_version_1_still_opens():
    """Never regenerate this file: it stands for those that users have."""
    loaded = Result.load(Path(__file__).with_name("version1.npz"), gallery.spins(3))
    assert loaded.success
    assert loaded.history[-1].iteration == loaded.iterations
    np.testing.assert_allclose(loaded.y, [1, 1, 1], atol=1e-5)
    assert largepen.solve(gallery.spins(3), warm_start=loaded).success


def test_a_loaded_solution_is_a_warm_start(saved):
    again = largepen.solve(gallery.spins(3), warm_start=Result.load(saved))
    assert again.success
    assert again.iterations <= 1


def test_a_truncated_file_is_refused(saved):
    whole = saved.read_bytes()
    for length in range(0, len(whole), 211):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged"):
            Result.load(saved)


def test_a_changed_byte_is_refused_or_harmless(result, saved):
    whole, refused = saved.read_bytes(), 0
    for place in range(0, len(whole), 37):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert_same(Result.load(saved), result)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused > len(whole) / 37 / 2


@pytest.mark.parametrize("x", [np.array([None] * 6), np.zeros((2, 3)), np.array(["a"] * 6)])
def test_pickles_and_other_foreign_arrays_are_refused(saved, x):
    rewrite(saved, x=x)
    with pytest.raises(ValueError, match="damaged"):
        Result.load(saved)


def test_a_later_version_is_named(saved):
    rewrite(saved, header=json.dumps({"format": "largepen result", "version": 2}).encode())
    with pytest.raises(ValueError, match="format version 2"):
        Result.load(saved)


def line(target=1.0, total=1.0, upper=9.0, n=2):
    return largepen.Problem(
        lambda x: np.sum((x - target) ** 2),
        np.zeros(n),
        constraints=lambda x: x.sum() - total,
        upper=upper,
    )


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"n": 3}, "n=3"),
        ({"upper": 8.0}, "bounds="),
        ({"target": 2.0}, "objective"),
        ({"total": 2.0}, "violation"),
    ],
)
def test_another_problems_result_is_refused(change, complaint, tmp_path):
    largepen.solve(line()).save(tmp_path / "run")
    with pytest.raises(ValueError, match=f"different problem.*{complaint}"):
        Result.load(tmp_path / "run", line(**change))


def test_a_failed_write_leaves_the_old_file(result, saved, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(saved)
    assert os.listdir(saved.parent) == ["run"]
    assert_same(Result.load(saved), result)


def test_links_are_followed_and_pipes_left_alone(result, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "file")
    result.save(tmp_path / "link")
    assert_same(Result.load(tmp_path / "file"), result)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"):
        result.save(tmp_path / "pipe")
