"""The 18 public reliability problems, as their files stand."""

import json

import pytest

import hpcrbto

PROBLEMS = ["R-S", "axial-stressed-beam", "four-branch"] + [
    f"RP{number}" for number in (8, 14, 22, 25, 31, 33, 53, 54, 55, 63, 75, 89, 107, 110, 111)
]


@pytest.mark.conformance
@pytest.mark.parametrize("name", PROBLEMS)
def test_auto_matches_the_reference(name, shared, tmp_path):
    exact = json.loads((shared / "problems" / "reference.json").read_text())[name]["pf"]
    hpcrbto.run(hpcrbto.load_job(shared / "problems" / f"{name}.toml"), tmp_path / "results")
    summary = json.loads((tmp_path / "results" / "summary.json").read_text())
    estimate = summary["estimate"]
    assert summary["status"] == "ok" and estimate["evaluations"] < 1e6
    assert abs(estimate["pf"] - exact) <= min(3 * estimate["std_error"], 0.1 * exact)
