"""The second-order moments against a Taylor series by differences, and their gradients against differences."""

import re

import numpy as np
import pytest

from tests.models.truss.specimens import GROUND, TEN_BAR, instance, lognormal, merged, normal, problem

PLANE = merged(
    TEN_BAR,
    {
        "model": {"area": None, "node_offset": ["dx", "dy + 0.1 * P - 10"]},
        "material": {"young": "E"},
        "random": {
            "dx": normal(0, 15, per="node"),
            "dy": normal(0, 10, per="node", correlation_length=500),
            "E": normal(1e4, 1e3, per="element", correlation_length=300),
            "P": normal(100, 20),
            "C": normal(3, 0.3),
        },
        "correlation": [{"between": ["P", "C"], "value": 0.5}],
        "region": [{"element": [2, 6], "linked": True}],
        "load": [{"node": [2, 4], "force": [30, "-2 * P"]}],
        "limit_state": {"sag": {"response": "displacement", "node": 2, "direction": "y", "limit": "C"}},
        "optimize": {"beta": 3},
    },
)
SPACE = {
    "model": {"kind": "truss", "grid": {"size": [1, 1, 2], "nodes": [2, 2, 2]}, "node_offset": ["d1", "d2", "d3"]},
    "material": {"young": 10.0},
    "random": {"d": normal(0, 0.05, per="node", count=3)},
    "support": [{"where": "z == 0"}],
    "load": [{"at": [1, 1, 2], "force": [1, 0.5, -1]}],
    "limit_state": {"work": {"response": "compliance", "limit": 1}},
    "optimize": {"beta": 3},
}
SINKING = merged(PLANE, {"support": [{"node": 5}, {"node": 6, "displacement": [0.5, -1]}]})
HEAVY = merged(
    SINKING,
    {
        "material": {"density": 0.1},
        "load": [
            {"node": 2, "force": [0, "-P"], "case": 1},
            {"node": 1, "force": [50, 0], "case": 2},
            {"gravity": [0, -0.1]},
        ],
        "limit_state": {"sway": {"response": "displacement", "limit": 5}},
    },
)
MODULI = merged(PLANE, {"model": {"node_offset": None}, "random": {"dx": None, "dy": None}})
MANY_VARIABLES = merged(
    SPACE,
    {
        "material": {"young": "E"},
        "random": {"E": normal(10, 1, per="element", correlation_length=1)},
        "limit_state": {"sag": {"response": "displacement", "at": [0, 0, 2], "direction": [1, 0, 1], "limit": 1}},
    },
)


def at_random_areas(job):
    made = problem(job)
    return made, np.random.default_rng(0).uniform(2, 8, len(made.start))


@pytest.mark.parametrize("job", [PLANE, SPACE, SINKING, MODULI, MANY_VARIABLES])
def test_the_moments_are_those_of_the_second_order_taylor_series(job):
    made, x = at_random_areas(job)
    limit_state = made.at(x).limit_state()
    steps = 1e-2 * np.eye(limit_state.dimension)

    def slopes(centre):
        return (limit_state.margins(centre + steps) - limit_state.margins(centre - steps)) / 2e-2

    hessian = np.array([(slopes(step) - slopes(-step)) / 2e-2 for step in steps])
    shift = np.trace(hessian) / 2
    variance = (slopes(0.0) ** 2).sum(axis=0) + (hessian**2).sum(axis=(0, 1)) / 2
    moments = limit_state.moments()
    np.testing.assert_allclose(moments.mean - limit_state.margins(0 * steps[:1])[0], shift, rtol=1e-4)
    np.testing.assert_allclose(moments.std, np.sqrt(variance), rtol=1e-5)


@pytest.mark.parametrize("job", [PLANE, SPACE, HEAVY, MODULI, MANY_VARIABLES])
def test_the_gradients_of_the_moments_match_differences(job):
    made, x = at_random_areas(job)
    moments, random = made.at(x).limit_state().moments(), np.random.default_rng(1)
    weights, direction = random.standard_normal(len(moments.mean)) / (1 + moments.std), random.standard_normal(len(x))
    high, low = (made.at(x + step * direction).limit_state().moments() for step in (1e-4, -1e-4))
    assert moments.gradient(weights, 0 * weights) @ direction == pytest.approx(
        weights @ (high.mean - low.mean) / 2e-4, rel=1e-6
    )
    assert moments.gradient(0 * weights, weights) @ direction == pytest.approx(
        weights @ (high.std - low.std) / 2e-4, rel=1e-6
    )


def test_an_unbraced_joint_that_is_misplaced_carries_nothing():
    chain = {
        "model": {"nodes": [[0, 0], [1, 0], [2, 0]], "bars": [[1, 2], [2, 3]], "node_offset": [0, "dy"]},
        "random": {"dy": normal(0, 0.01, per="node")},
        "support": [{"node": 1}, {"node": 3, "fix": "y"}],
        "load": [{"node": 3, "force": [1, 0]}],
    }
    limit_state = instance(TEN_BAR, chain).limit_state()
    assert np.isneginf(limit_state.moments().mean[0])
    assert limit_state.margins(np.array([[0.0, 0, 0], [0, 1, 0]]))[:, 0] == pytest.approx([1e4 - 2 / 5e4, -np.inf])


@pytest.mark.parametrize(
    ("change", "remark"),
    [
        # One of 74 moduli lies 2.5 standard deviations low with probability 1 - (1 - 0.00621)^74.
        ({"material": {"young": "E"}, "random": {"E": normal(1, 0.4, per="element")}}, r"in 3[678]% .* modulus"),
        ({"model": {"node_offset": ["d", 0]}, "random": {"d": normal(0, 0.5, per="node")}}, r"in \d+% .* right angle"),
        (
            {
                "material": {"young": "E"},
                "random": {"E": lognormal(1, 0.1, per="element"), "P": normal(1, 1)},
                "load": [{"at": [4, 1], "force": ["sqrt(P)", 0]}],
            },
            r"in 1[56]% .* load is NaN.* for example at P = -",
        ),
        ({"material": {"young": "E"}, "random": {"E": lognormal(1, 0.4, per="element")}}, None),
    ],
)
def test_scatter_too_large_to_be_physical_is_reported_with_its_share(change, remark):
    remarks = instance(GROUND, change).analysis.remarks()
    assert re.search(remark, remarks[0]) if remark else not remarks


ROOF = {
    "model": {"kind": "truss", "nodes": [[-1, 0], [1, 0], [0, "H"]], "bars": [[1, 3], [2, 3]], "area": 1},
    "material": {"young": 1},
    "support": [{"node": [1, 2]}],
    "load": [{"node": 3, "force": [0, "-P"]}],
    "limit_state": {"sag": {"response": "displacement", "limit": 10}},
}


def test_a_displacement_with_no_mean_is_measured_along_its_scatter():
    moments = instance(ROOF, {"define": {"H": 1}, "random": {"P": normal(0, 3)}}).limit_state().moments()
    assert moments.std == pytest.approx([3 * np.sqrt(2)])


def test_the_expansion_follows_a_design_variable_in_the_mean_of_a_coordinate():
    design = {"design": {"h": {"lower": 0.5, "upper": 3}}, "optimize": {"beta": 2}}
    made = problem(ROOF, design, {"define": {"P": 1}, "random": {"H": normal("h", 1e-4)}})
    for height in (2.0, 1.0):
        sag = (1 + height**2) ** 1.5 / (2 * height**2)
        assert made.at(np.array([height])).limit_state().moments().mean == pytest.approx([10 - sag])
