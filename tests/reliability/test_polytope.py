import numpy as np
import pytest

from benchmarks.validation.approximations import BALL, ball_ratio
from hpcrbto.errors import InputError
from hpcrbto.reliability import polytope
from hpcrbto.reliability.interface import Request
from hpcrbto.reliability.polytope_rule import PolytopeRule
from tests.reliability.test_approximations import limit_state


@pytest.mark.parametrize(("dimension", "divisions"), [(n, d) for n in (2, 3, 4, 5) for d in (4, 8, 12)][:-1])
def test_the_ball_table_of_canelas_et_al_is_reproduced(dimension, divisions):
    assert ball_ratio(dimension, divisions) == pytest.approx(BALL[divisions][dimension - 2], rel=0.005)


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_control_points_are_distinct_and_slopes_match_differences(dimension):
    rule, source = PolytopeRule(dimension, 4), np.random.default_rng(0)
    count = len(rule.directions)
    assert (rule.directions @ rule.directions.T > 1 - 1e-9).sum() == count
    radii, step = source.uniform(2, 4, count), 1e-6 * source.standard_normal(count)
    change = rule.probability(radii + step)[0] - rule.probability(radii - step)[0]
    assert 2 * rule.probability(radii)[1] @ step == pytest.approx(change, rel=1e-5)


def test_a_polytope_too_large_is_refused_with_its_size():
    assert "3.3e26" in polytope.refusal(limit_state(20, sum), polytope.Options())
    with pytest.raises(InputError, match="at most 4 divisions"):
        PolytopeRule(7, 8)


def test_stages_end_with_the_last_and_report_each():
    state = limit_state(2, lambda u: 9 - (u[0] - 1) ** 2 - u[1] ** 2)
    staged, coarse, fine = (polytope.estimate(state, Request(), polytope.Options(d)) for d in ((4, 12), 4, 12))
    assert staged.system.pf == fine.system.pf and staged.details["pf_at_4_divisions"] == coarse.system.pf


def test_everything_beyond_max_radius_counts_as_failed():
    found = polytope.estimate(limit_state(2, lambda u: 3.99 - u[0]), Request(), polytope.Options(64, max_radius=4.0))
    assert found.system.pf == pytest.approx(np.exp(-8), rel=0.01)
