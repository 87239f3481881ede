"""CalculiX solves the exported decks, and must find our displacements."""

import pytest

import hpcrbto
from benchmarks.validation.calculix import difference, solved
from hpcrbto.results.export.table import export
from tests.results.designs import PLATE, TOWER, TRUSS, changed
from tests.running import JOBS, ROOT

pytestmark = pytest.mark.external

SETTLING = [{"where": "x == 0"}, {"where": "x == 2", "fix": ["x"], "displacement": [2e-5, 0.0]}]
BRACKET = {
    "model": {"kind": "continuum", "mesh": str(ROOT / "meshes" / "plate_with_hole.msh"), "thickness": 0.01},
    "material": {"young": 1e3},
    "support": [{"where": "x == 0"}],
    "load": [{"gravity": [1.0, -9.81]}],
    "limit_state": {"work": {"response": "compliance", "limit": 1.0}},
}
CASES = {
    "stable truss": (TRUSS, 0.01),
    "stable tower": (TOWER, 0.01),
    "plane stress": (PLATE, 0.03),
    "plane strain": (changed(PLATE, model={"plane": "strain"}), 0.03),
    "second order": (changed(PLATE, model={"order": 2}), 0.03),
    "settlement": (changed(PLATE, support=SETTLING), 0.03),
    "triangles under their weight": (changed(BRACKET, material={"density": 2.0}), 0.03),
    "plastic ring": (JOBS / "ring-collapse.toml", 0.03),
}


@pytest.mark.parametrize("name", CASES)
def test_calculix_finds_our_displacements(name, tmp_path):
    job, tolerance = CASES[name]
    result = hpcrbto.run(hpcrbto.load_job(job), tmp_path / "run")
    export(result.folder, tmp_path / "design.inp")
    steps = solved(tmp_path / "design.inp")
    assert len(steps) == 1 + bool(result.estimate)
    assert difference(result.folder, steps[0], "displacement") < tolerance
    if result.estimate and name != "plastic ring":  # its strength is random, and the deck has the mean one
        assert difference(result.folder, steps[1], "displacement_failure") < tolerance
