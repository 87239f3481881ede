import pytest
from scipy.special import ndtr

import hpcrbto


def analyse(limit_states, **reliability):
    random = {"u": {"distribution": "normal", "mean": 0, "std": 1, "count": 2}}
    tables = {"model": {"kind": "formula"}, "random": random, "limit_state": limit_states, "reliability": reliability}
    return hpcrbto.run(hpcrbto.load_job(tables))


def test_an_approximation_that_is_right_is_checked_without_a_warning():
    result = analyse({"g": {"expression": "2.5 - u1"}}, method="form")
    low, high = result.verified["pf_interval"]
    assert low < ndtr(-2.5) < high and result.warnings == []
    assert result.estimate["limit_states"]["g"]["design_point"] == pytest.approx({"u1": 2.5, "u2": 0}, abs=1e-4)


def test_an_approximation_that_is_wrong_is_warned_of():
    result = analyse({"g": {"expression": "2.5 - u1 + u2^2"}}, method="form")
    assert any("form disagrees with sampling" in warning for warning in result.warnings)


def test_sampling_needs_no_second_estimate_and_gives_each_sum_and_system():
    estimate = analyse({"a": {"expression": "1 - u1"}, "b": {"expression": "1 - u2"}}, method="mcs", cov=0.005)
    assert estimate.verified is None
    found = [estimate.estimate[event]["pf"] for event in ("system", "sum")]
    assert found == pytest.approx([1 - ndtr(1) ** 2, 2 * ndtr(-1)], rel=0.02)


@pytest.mark.parametrize(("beta", "status"), [(1.9, "ok"), (2.1, "target_missed")])
def test_a_limit_states_own_target_is_judged_in_an_analysis(beta, status):
    assert analyse({"g": {"expression": "2 - u1", "beta": beta}}).status == status
