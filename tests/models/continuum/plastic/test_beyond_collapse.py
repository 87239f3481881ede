"""Limits on a displacement that collapse comes before, or nearly so: there the margins are -inf."""

import pytest

import hpcrbto
from tests.models.continuum.plastic.yielding import SAG, cantilever, normal, strip

UNVERIFIED = {"method": "form", "verify": False}


def test_form_converges_just_short_of_collapse(tmp_path):
    job = cantilever(limit_state={"sag": SAG | {"limit": 0.15}}, reliability=UNVERIFIED)
    assert hpcrbto.run(hpcrbto.load_job(job), tmp_path / "out").status == "ok"


def test_a_thickness_is_sized_against_the_collapse_that_precedes_its_limit(tmp_path):
    """At β = 3 the pull is 1.3, on a unit section of unit strength."""
    job = strip(0.0, random={"P": normal(1.0, 0.1)}, reliability={"verify": False}, optimize={"beta": 3.0})
    job["load"], job["model"]["thickness"] = [{"where": "x == 2", "force": ["P", 0.0]}], "t"
    job["design"] = {"t": {"lower": 0.5, "upper": 3.0}}
    job["limit_state"] = {"stretch": SAG | {"direction": "x", "limit": 5.0}}
    assert hpcrbto.run(hpcrbto.load_job(job), tmp_path / "out").objective == pytest.approx(2 * 1.3, rel=1e-3)
