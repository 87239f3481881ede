from dataclasses import replace

import numpy as np
import pytest

import hpcrbto
from hpcrbto.parallel.pool import Ranks
from hpcrbto.probability.streams import generator, normals
from hpcrbto.reliability import mcs
from hpcrbto.reliability.interface import Request
from hpcrbto.study.assemble import problem_of

LIMITS = {
    "stress": {"response": "stress", "limit": 4.0},
    "random strength": {"response": "stress", "limit": "4.5*R", "sign": "compression"},
    "buckling": {"response": "buckling", "limit": 0.4},
    "length": {"response": "displacement", "limit": 10.0},
    "component": {"response": "displacement", "direction": "x", "limit": "3*R"},
    "signed": {"response": "displacement", "direction": [0.0, -2.0], "limit": 10.0},
}


def limit_state_of(limits, young):
    job = {
        "model": {"kind": "truss", "grid": {"size": [3.0, 1.0], "nodes": [7, 3], "level": 1}, "area": 1.0},
        "material": {"young": young},
        "random": {
            "F": {"distribution": "gumbel", "mean": 0.3, "std": 0.3, "count": 2},
            "E": {"distribution": "normal", "mean": 1.0, "std": 0.3},  # sometimes negative
            "R": {"distribution": "normal", "mean": 1.0, "std": 0.3},
        },
        "support": [{"where": "x == 0"}],
        "load": [
            {"at": [3.0, 0.0], "force": ["F2", "-F1"], "case": "tip"},
            {"at": [1.5, 1.0], "force": [0.0, "3*F2"], "case": "lift"},
            {"at": [2.0, 0.0], "force": [0.0, -0.1]},
        ],
        "limit_state": limits,
    }
    problem = problem_of(hpcrbto.load_job(job), Ranks.serial())
    return problem.at(problem.start).limit_state()


@pytest.mark.parametrize("young", [3.0, "3*E"])
@pytest.mark.parametrize("name", LIMITS)
def test_the_suspects_are_the_samples_that_fail(name, young):
    limit_state = limit_state_of({"g": LIMITS[name]}, young)
    points = normals(generator(0, "test"), 8000, limit_state.dimension)
    failing = np.flatnonzero(~(limit_state.margins(points) >= 0).all(axis=1))
    assert 5 < len(failing) < 4000
    np.testing.assert_array_equal(limit_state.sieve(points)[0], failing)


def test_sampling_finds_the_same_failures_with_suspects_as_without():
    others = {"work": {"response": "compliance", "limit": 40.0}, "load": {"expression": "1.5 - F1"}}
    limit_state = limit_state_of({"stress": LIMITS["stress"], "sway": LIMITS["length"], **others}, "3*E")
    with_them, without = (
        mcs.sampler(each, Request(), 3000)[0].draw(generator(0, "test"), 3000).sums
        for each in (limit_state, replace(limit_state, sieve=None))
    )
    assert with_them.all() and (with_them == without).all()
