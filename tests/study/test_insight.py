import numpy as np
import pytest
from scipy import integrate, stats

import hpcrbto
from tests.running import run_job


def normal(mean=0.0, std=1.0, **more):
    return {"distribution": "normal", "mean": mean, "std": std, **more}


def formula(expression, **random):
    return {"model": {"kind": "formula"}, "random": random, "limit_state": {"g": {"expression": expression}}}


def insight_of(job):
    return hpcrbto.run(hpcrbto.load_job(job)).summary["insight"]


def column(insight, key):
    return [figures[key] for figures in insight["variables"].values()]


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_a_linear_margin_has_the_closed_form_derivatives_in_any_unit(unit):
    found = insight_of(formula("R - S", R=normal(25 * unit, 3 * unit), S=normal(10 * unit, 4 * unit), idle=normal()))
    assert column(found, "importance") == pytest.approx([9 / 25, 16 / 25, 0], abs=1e-6)
    assert np.multiply(column(found, "beta_by_mean"), unit) == pytest.approx([0.2, -0.2, 0], rel=0.01)
    assert np.multiply(column(found, "beta_by_std"), unit) == pytest.approx([-9 / 25, -12 / 25, 0], rel=0.01)


def test_failure_on_two_sides_is_indifferent_to_the_mean():
    found = insight_of(formula("9 - x^2", x=normal()))["variables"]["x"]
    beta = stats.norm.isf(2 * stats.norm.sf(3))
    assert found["beta_by_mean"] == pytest.approx(0, abs=1e-3)
    assert found["beta_by_std"] == pytest.approx(-6 * stats.norm.pdf(3) / stats.norm.pdf(beta), rel=0.01)


def test_two_equal_regions_of_failure_share_the_importance():
    assert column(insight_of(formula("min(3 - x, 3 - y)", x=normal(), y=normal())), "importance") == pytest.approx(
        [0.5, 0.5], abs=0.03
    )


def weibull(mean, std):
    from scipy.optimize import brentq

    shape = brentq(lambda k: stats.weibull_min(k).std() / stats.weibull_min(k).mean() - std / mean, 0.5, 50)
    return stats.weibull_min(shape, scale=mean / stats.weibull_min(shape).mean())


LOADS = {
    "lognormal": ({}, lambda m, s: stats.lognorm(np.log1p((s / m) ** 2) ** 0.5, scale=m / np.hypot(1, s / m))),
    "gumbel": ({}, lambda m, s: stats.gumbel_r(m - 0.450053 * s, 0.779697 * s)),
    "gamma": ({}, lambda m, s: stats.gamma((m / s) ** 2, scale=s * s / m)),
    "weibull": ({}, weibull),
    "normal": ({"upper": 13.0}, lambda m, s: stats.truncnorm(-np.inf, (13 - m) / s, m, s)),
    "uniform": (None, lambda m, s: stats.uniform(m - 3**0.5 * s, 12**0.5 * s)),
}


@pytest.mark.parametrize("name", LOADS)
def test_the_derivatives_are_those_of_the_exact_beta_by_differences(name):
    bounds, law = LOADS[name]

    def beta(mean, std):
        strengths = np.linspace(5, 29, 24001)
        return stats.norm.isf(
            integrate.simpson(stats.norm.pdf(strengths, 17, 2) * law(mean, std).sf(strengths), x=strengths)
        )

    given = {"lower": 10 - 12**0.5, "upper": 10 + 12**0.5} if bounds is None else {"mean": 10.0, "std": 2.0, **bounds}
    found = insight_of(formula("R - S", R=normal(17.0, 2.0), S={"distribution": name, **given}))["variables"]["S"]
    assert found["beta_by_mean"] == pytest.approx((beta(10.01, 2) - beta(9.99, 2)) / 0.02, rel=0.02)
    assert found["beta_by_std"] == pytest.approx((beta(10, 2.01) - beta(10, 1.99)) / 0.02, rel=0.02)


def test_many_correlated_variables_have_the_closed_form_derivatives():
    job = formula("12 - " + " - ".join(f"x{k}" for k in range(1, 11)), x=normal(count=10))
    found = insight_of(job | {"correlation": [{"between": ["x1", "x2"], "value": 0.5}]})
    assert found["method"] == "surface"
    assert column(found, "beta_by_mean") == pytest.approx([-(11**-0.5)] * 10, rel=0.1)
    assert column(found, "beta_by_std") == pytest.approx(-12 / 11**1.5 * np.array([1.5] * 2 + [1] * 8), rel=0.15)


def test_a_field_counts_as_one_variable():
    job = {
        "model": {"kind": "truss", "nodes": [[0, 0], [1, 0], [2, 0]], "bars": [[1, 2], [2, 3]], "area": 1.0},
        "material": {"young": 1.0, "yield_stress": "strength"},
        "random": {"strength": normal(4.0, 1.0, per="element")},
        "support": [{"node": 1}, {"node": [2, 3], "fix": ["y"]}],
        "load": [{"node": 3, "force": [1.0, 0.0]}],
        "limit_state": {"stress": {"response": "stress"}},
    }
    slope = 2 * stats.norm.pdf(3) * stats.norm.cdf(3) / stats.norm.pdf(stats.norm.ppf(stats.norm.cdf(3) ** 2))
    found = insight_of(job)["variables"]["strength"]
    assert (found["beta_by_mean"], found["beta_by_std"]) == pytest.approx((slope, -3 * slope), rel=0.03)


def test_the_histogram_is_that_of_the_response_with_an_edge_on_the_limit():
    job = formula("", x=normal(5.0, 2.0)) | {"limit_state": {"g": {"response": "x", "limit": 8.0}}}
    found = insight_of(job)["responses"]["g"]
    edges = found["start"] + found["width"] * np.arange(1, len(found["counts"]))
    assert np.abs(edges - 8).min() < 1e-12
    assert np.cumsum(found["counts"])[:-1] / found["samples"] == pytest.approx(stats.norm.cdf(edges, 5, 2), abs=0.012)


def python_job(tmp_path, body, **reliability):
    (tmp_path / "model.py").write_text(f"def respond(R, S):\n    {body}\n    return {{'g': R - S}}\n")
    job = formula("g", R=normal(25.0, 3.0), S=normal(10.0, 4.0))
    return job | {
        "model": {"kind": "python", "function": f"{tmp_path}/model.py:respond", "cost": 1e-6},
        "reliability": reliability,
    }


def test_a_users_function_gets_few_calls_beyond_its_budget(tmp_path):
    count = f"print(len(R), file=open({str(tmp_path / 'calls')!r}, 'a'))"
    insight_of(python_job(tmp_path, count, method="mcs", max_evaluations=5000))
    assert np.loadtxt(tmp_path / "calls").sum() <= 5500


def test_a_design_point_gives_the_derivatives_where_no_evaluation_is_to_spare(tmp_path):
    found = insight_of(python_job(tmp_path, "pass", method="form", verify=False))
    assert found["method"] == "design_points" and "no_responses" in found
    assert column(found, "beta_by_mean") == pytest.approx([0.2, -0.2], rel=1e-3)
    assert column(found, "beta_by_std") == pytest.approx([-9 / 25, -12 / 25], rel=1e-3)


def test_a_function_that_raises_far_out_in_the_tails_keeps_its_results(tmp_path):
    job = python_job(tmp_path, "assert abs(R - 25).max() < 16", method="mcs", cov=0.1)
    assert hpcrbto.run(hpcrbto.load_job(job)).estimate["beta"] == pytest.approx(3, abs=0.1)


def test_where_nothing_can_fail_it_says_why_there_are_no_derivatives():
    found = insight_of(formula("2 - x", x={"distribution": "uniform", "lower": 0.0, "upper": 1.0}))
    assert "unbounded" in found["no_variables"]


def test_two_ranks_find_the_same(tmp_path):
    job = formula("8 - x1*x2 - x3 - x4 - x5", x=normal(count=5))
    assert run_job(job, tmp_path, ranks=2).summary["insight"] == insight_of(job)


def test_responses_that_are_constant_or_undefined_still_give_a_report(tmp_path):
    states = {
        "on its limit": {"response": "0.1 + 0.2 + 0*x", "limit": 0.3000000000000001},
        "undefined": {"expression": "sqrt(x + 2)"},
        "a step": {"expression": "where(x > 2.5, -1, 1)"},
    }
    result = hpcrbto.run(hpcrbto.load_job(formula("", x=normal()) | {"limit_state": states}), tmp_path)
    undefined = result.summary["insight"]["responses"]["undefined"]
    assert undefined["counts"][0] / undefined["samples"] == pytest.approx(stats.norm.cdf(-2), abs=0.004)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count('<svg class="chart"') == 3


def test_a_wavy_surface_that_rays_graze_has_the_derivatives_of_its_exact_beta():
    def beta(shift):
        x = np.linspace(-8, 8, 4001)
        return stats.norm.isf(
            integrate.simpson(stats.norm.pdf(x - shift) * stats.norm.sf(2.5 + np.sin(3 * x + 1) - x / 2), x=x)
        )

    found = insight_of(formula("2.5 + sin(3*x + 1) - x/2 - y", x=normal(), y=normal()))["variables"]["x"]
    assert found["beta_by_mean"] == pytest.approx((beta(0.01) - beta(-0.01)) / 0.02, abs=0.07)


def test_with_a_target_for_each_limit_state_the_figures_are_those_of_the_one_closest_to_missing():
    job = formula("", x=normal(), y=normal()) | {
        "design": {"size": {"lower": 1.0, "upper": 9.0}},
        "limit_state": {"strict": {"expression": "size - x", "beta": 4.0}, "lax": {"expression": "3 - y", "beta": 2.0}},
        "reliability": {"method": "form", "verify": False},
        "optimize": {"objective": "size", "scope": "each"},
    }
    found = insight_of(job)
    assert found["limit_state"] == "strict"
    assert column(found, "importance") == pytest.approx([1, 0], abs=1e-6)
    assert column(found, "at_failure") == pytest.approx([4, 0], abs=0.02)
