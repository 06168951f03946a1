"""Real CUTEst files against the Fortran decoder's fingerprints, where the collection is at hand."""

import json
import runpy
from pathlib import Path

import pytest

from largepen import read_sif

CUTEST = Path(__file__).parents[3] / "shared" / "cutest"


@pytest.mark.skipif(not CUTEST.is_dir(), reason="the CUTEst files are absent")
@pytest.mark.parametrize("size", ["small", "large"])
def test_fingerprints_match(size):
    fingerprint = runpy.run_path(str(CUTEST / "kkt.py"))["fingerprint"]
    for line in (CUTEST / f"{size}.jsonl").read_text().splitlines()[::11]:
        case = json.loads(line)
        found = fingerprint(read_sif(CUTEST / "sif" / f"{case['name']}.SIF", case["params"]))
        assert found == pytest.approx(case["fingerprint"], rel=1e-5, abs=1e-9), case["name"]
