"""From areas to a buildable truss, and back through `design`."""

import numpy as np
import pytest

import hpcrbto
from hpcrbto.errors import InputError
from tests.models.truss.specimens import GROUND, TEN_BAR, TEN_NODES, lognormal, merged, normal, problem, responses


def with_middle_row(*changes, areas=(1.0, 2.0, 2.0, 4.0)):
    """The ground structure's problem, and a design in which only the four bars in line with the load are left."""
    made = problem(GROUND, *changes)
    frame = made.model.frame(made.design(made.start))
    ends = frame.points[frame.blocks[0].nodes]
    x = np.zeros(len(ends))
    row = np.flatnonzero((ends[..., 1] == 1).all(axis=1))
    x[row[np.argsort(ends[row, 0, 0])]] = areas
    return made, x


def drawn(made, x):
    frame = made.model.frame(made.design(x))
    return frame.points[frame.blocks[0].nodes].tolist(), frame.cell_data["area"]


def test_a_chain_becomes_one_bar_of_the_same_stiffness_and_dangling_bars_go():
    made, x = with_middle_row()
    x[2] = 1.0  # from (1, 0) to (1, 1)
    smaller, sizes = made.pruned(x)
    bars, areas = drawn(smaller, sizes)
    assert bars == [[[0, 1], [4, 1]]]
    assert areas == pytest.approx([4 / (1 + 1 / 2 + 1 / 2 + 1 / 4)])
    assert smaller.pruned(sizes) is None


@pytest.mark.parametrize(
    ("change", "bars"),
    [
        ({"load": [{"at": [4, 1], "force": ["P", 0]}, {"at": [1, 1], "force": [1, 0]}]}, 2),
        ({"limit_state": {"sag": {"response": "displacement", "at": [2, 1], "limit": 1}}}, 2),
        ({"limit_state": {"stress": {"response": "stress", "where": "x > 3", "limit": 1}}}, 2),
        ({"region": [{"where": "x < 1", "young": 5}]}, 2),
        ({"material": {"young": "E"}, "random": {"E": lognormal(100, 0.1, per="element")}}, 4),
    ],
)
def test_a_joint_stays_where_the_job_tells_its_two_sides_apart(change, bars):
    made, x = with_middle_row(change, areas=[1.0] * 4)
    smaller, sizes = made.pruned(x)
    assert len(sizes) == bars
    before, after = (p.at(v).analysis.respond(p.variables(v).means())[0, 0] for p, v in ((made, x), (smaller, sizes)))
    assert after == pytest.approx(before, rel=1e-6)


def test_nothing_is_pruned_above_a_minimum_area():
    made, x = with_middle_row({"optimize": {"min_area": 1e-9}})
    assert made.pruned(np.maximum(x, 1e-9)) is None


@pytest.mark.parametrize("level", [1, 4])
def test_a_stable_design_is_braced_until_no_mechanism_is_left(level):
    made, x = with_middle_row({"optimize": {"stable": True}, "model": {"grid": {"level": level}}})
    smaller, sizes = made.pruned(x)
    ends = np.array(drawn(smaller, sizes)[0])
    nodes, index = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    stretch = np.zeros((len(ends), len(nodes), 2))
    for bar, (first, second) in enumerate(index.reshape(-1, 2)):
        stretch[bar, second], stretch[bar, first] = nodes[second] - nodes[first], nodes[first] - nodes[second]
    free = stretch[:, nodes[:, 0] > 0].reshape(len(ends), -1)
    assert np.linalg.matrix_rank(free) == free.shape[1] == len(ends)
    assert smaller.pruned(sizes) is None


def test_a_written_design_is_analysed_again_with_or_without_its_grid_and_can_be_a_start(tmp_path):
    job = merged(GROUND, {"load": [{"at": [4, 1], "force": [0, "-P"]}], "random": {"P": normal(1.0, 0.2)}})
    result = hpcrbto.run(hpcrbto.load_job(job), tmp_path / "first")
    design = {"model": {"design": str(tmp_path / "first" / "design.xdmf")}}
    for change in ({}, {"model": {"grid": None}}):
        # The limit of 1 is just reached two standard deviations above the mean load.
        assert responses(job, design, change, {"optimize": None})["work"] == pytest.approx(1 / 1.4**2, rel=1e-3)
    again = problem(job, design)
    assert len(again.start) == 74
    assert again.objective(again.start)[0] == pytest.approx(result.objective, rel=0.03)


def test_a_design_is_a_start_for_random_nodes_but_not_for_designed_ones(tmp_path):
    sized = {
        "model": {"nodes": [["X", 360], *TEN_NODES[1:]], "area": None},
        "random": {"X": normal(720, 2)},
        "optimize": {"strategy": "deterministic", "min_area": 0.1},
        "reliability": {"method": "form", "verify": False},
    }
    result = hpcrbto.run(hpcrbto.load_job(merged(TEN_BAR, sized)), tmp_path)
    design = {"model": {"design": str(tmp_path / "design.xdmf")}}
    again = problem(TEN_BAR, sized, design)
    assert again.objective(again.start)[0] == pytest.approx(result.objective)
    reach = {"design": {"reach": {"lower": 700, "upper": 740, "start": 720}}}
    for moved in (
        {"random": {"X": {"mean": "reach"}}},
        {"model": {"nodes": [["X + reach - 720", 360], *TEN_NODES[1:]]}},
    ):
        with pytest.raises(InputError, match="where the design variables stood"):
            problem(TEN_BAR, sized, design, reach, moved)


@pytest.mark.parametrize(("change", "lost"), [({}, True), ({"region": [{"at": [4, 2], "area": 1e-3}]}, False)])
def test_a_limit_that_loses_its_node_is_named_with_a_remedy_that_works(change, lost):
    watched = {"limit_state": {"sag": {"response": "displacement", "at": [4, 2], "limit": 100}}}
    quick = {"optimize": {"strategy": "deterministic"}, "reliability": {"method": "form", "verify": False}}
    result = hpcrbto.run(hpcrbto.load_job(merged(GROUND, watched, change, quick)))
    remarks = [warning for warning in result.summary["warnings"] if warning.startswith("limit_state.sag")]
    assert ["`area` in a [[region]]" in remark for remark in remarks] == [True] * lost


def test_the_least_area_of_braces_follows_the_largest_area():
    made, x = with_middle_row({"optimize": {"stable": True}})
    braced, sizes = made.pruned(1e4 * x)
    renewed, _ = braced.pruned(np.maximum(sizes / 1e4, braced.lower))
    assert 0 < renewed.lower.max() <= braced.lower.max() / 100


def test_a_vanished_bar_that_stability_needs_gets_an_area_though_no_bar_goes():
    king_post = {
        "model": {
            "grid": None,
            "nodes": [[0, 0], [1, 0], [2, 0], [1, 1]],
            "bars": [[1, 2], [2, 3], [1, 4], [4, 3], [2, 4]],
        },
        "support": [{"node": 1}, {"node": 3, "fix": "y"}],
        "load": [{"node": 4, "force": [0, -1]}, {"node": 2, "force": ["P", 0]}],
        "optimize": {"stable": True},
    }
    braced, sizes = problem(GROUND, king_post).pruned(np.array([1, 1, 1, 1, 0.0]))
    assert sizes == pytest.approx([1, 1, 1, 1, 1e-3]) and braced.pruned(sizes) is None
