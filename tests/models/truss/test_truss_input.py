"""Jobs that describe no usable truss."""

import pytest

from hpcrbto.errors import InputError
from tests.models.truss.specimens import GROUND, TEN_BAR, TEN_BARS, TEN_NODES, merged, normal, problem

BOX = {"model": {"grid": {"size": [1, 1, 1], "nodes": [2, 2, 2]}}, "load": [{"at": [1, 1, 1], "force": [0, 0, "P"]}]}
SIZED = {"model": {"area": None}, "optimize": {"strategy": "deterministic"}}
LOOSE = {"model": {"nodes": [*TEN_NODES, [900, 0]], "bars": [*TEN_BARS, [2, 7]]}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"support": []}, "support: is missing"),
        ({"support": [{"node": 6}]}, r"support: .* free to rotate about \[0, 0\]$"),
        ({"support": [{"node": [6, 2], "fix": "y"}]}, "support: .* free to move along x$"),
        ({"support": [{"node": 5, "fix": "z"}]}, r"support\[1\].fix: holds only z"),
        ({"support": [{"node": [5, 6]}, {"node": 6, "displacement": [1, 0]}]}, r"support\[2\]: .* than support\[1\]"),
        ({"load": []}, "load: is missing"),
        ({"load": [{"at": [700, 0], "force": [0, 1]}]}, r"load\[1\].at: .*nearest is node 2"),
        ({"load": [{"node": 2, "force": [0, 1, 1]}]}, r"load\[1\].force: has 3 components"),
        ({"load": [{"gravity": [0, -1]}]}, "material.density: is missing"),
        (
            merged(LOOSE, {"load": [{"node": 2, "force": [0, 1]}, {"node": 7, "force": [1, 1]}]}),
            r"load\[2\]: no bar can carry it.*node 7 at \[900, 0\] is free to move along y",
        ),
        ({"region": [{"at": [720, 0], "void": True}]}, r"load\[1\]: no bar can carry it"),
        ({"material": {"young": -1}}, "material.young"),
        ({"material": {"young": "E"}, "random": {"E": normal(-5, 1)}}, "material.young: must be positive, but is -5"),
        ({"material": {"young": "E"}, "random": {"E": normal(5, 1, per="node")}}, 'material.young: .*per = "element"'),
        (
            {"material": {"young": None}, "region": [{"element": 1, "young": 1}]},
            "material.young: is missing for 9 bars",
        ),
        ({"material": {"law": "plastic"}}, "material.law: .*collapse"),
        ({"model": {"area": None}}, "model.area: is missing"),
        ({"model": {"area": [1, 2]}}, "model.area: has 2 values"),
        ({"model": {"bars": [[1, 7]]}}, r"model.bars\[1\]: there is no node 7"),
        ({"model": {"bars": [*TEN_BARS, [1, 1]]}}, "model.bars: bar 11 has no length"),
        ({"region": [{"element": 1, "solid": True}]}, r"region\[1\].solid"),
        ({"optimize": {"strategy": "deterministic"}}, "model.area: fixes every bar"),
        ({"limit_state": {"s": {"response": "stress"}}}, "material.yield_stress: is missing; limit_state.s"),
        ({"limit_state": {"s": {"response": "stress", "limit": -25}}}, "limit_state.s.limit: must be positive"),
        ({"limit_state": {"s": {"response": "displacement", "direction": "z", "limit": 1}}}, "limit_state.s.direction"),
        (merged(SIZED, {"limit_state": {"s": {"response": "stress", "relative_limit": {"factor": 2}}}}), "max_area"),
        (merged(SIZED, {"load": [{"node": 5, "force": [0, 1]}]}), "load: .* straight into a support"),
        (
            {"limit_state": {"s": {"response": "buckling", "section_factor": "f"}}, "random": {"f": normal(-1, 1)}},
            "limit_state.s.section_factor: must be positive",
        ),
        (merged(SIZED, LOOSE, {"optimize": {"stable": True, "min_area": 1}}), "optimize.stable: cannot be met"),
    ],
)
def test_a_fault_is_named_by_its_key_and_cause(change, message):
    with pytest.raises(InputError, match=message):
        problem(TEN_BAR, change)


def test_a_space_truss_on_two_pins_is_free_to_rotate_about_their_line():
    with pytest.raises(InputError, match=r"rotate about the axis along y through \[0, [01], 0\]"):
        problem(GROUND, BOX, {"support": [{"where": "x == 0 and z == 0"}]})


def test_a_load_on_a_part_that_the_cut_has_severed_is_refused():
    with pytest.raises(InputError, match=r"load\[1\]: no bar can carry it"):
        problem(GROUND, {"model": {"grid": {"cut": "x > 1.5 and x < 2.5"}}})
