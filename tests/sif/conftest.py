from pathlib import Path

import pytest

from largepen import read_sif


def _card(line):
    if not line.startswith(" "):
        return line
    code, two, three, four, five, six = (line[1:].split("|") + [""] * 5)[:6]
    return f" {code:2} {two:10}{three:10}{four:15}{five:10}{six}".rstrip()


@pytest.fixture
def read_text(tmp_path):
    """Read SIF text in which | separates the fields of a data card."""

    def read(text, params=None, name="T.SIF"):
        path = tmp_path / name
        path.write_text("".join(_card(line) + "\n" for line in text.strip().split("\n")))
        return read_sif(path, params)

    return read


@pytest.fixture
def problems():
    return Path(__file__).parents[2] / "problems" / "cutest_like"
