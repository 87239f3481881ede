"""What every sampling method must do, on limit states whose probabilities have closed forms."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from hpcrbto.modes import Modes
from hpcrbto.reliability.interface import LimitState, Request, Separation
from hpcrbto.reliability.intervals import clopper_pearson
from hpcrbto.reliability.methods import method

METHODS = ["mcs", "importance", "subset", "conditional", "separable", "auto"]
each_method = pytest.mark.parametrize("name", METHODS)


def estimate(name, limit_state, **request):
    module = method(name)
    return module.estimate(limit_state, Request(**{"cov": 0.05, **request}), module.Options())


def separated(dimension, capacity, response, free, modes=None):
    def margins(u):
        return capacity(u) - response(u)

    separation = Separation(response, capacity, np.isin(np.arange(dimension), free))
    return LimitState(dimension, modes or Modes.one_each(("g",)), margins, separation=separation)


def r_less_s(beta, unit=1.0):
    """The third variable is not used."""
    return separated(3, lambda u: unit * (beta + 0.6 * u[:, :1]), lambda u: unit * 0.8 * u[:, 1:2], [0, 2])


def two_states():
    """Two bars in Pa that share a strength, the first with both signs of its stress, and a sag in m with no scatter."""
    modes = Modes(("stress", "sag"), np.array([0, 0, 0, 1]), np.array([0, 0, 1, 2]))
    units = np.array([1e8, 1e8, 1e8, 1e-3])

    def capacity(u):
        strength = 2.3 + 0.6 * u[:, 0]
        return units * np.column_stack([strength, strength, strength, np.full(len(u), 1.8)])

    def response(u):
        return units * np.column_stack([0.8 * u[:, 1], -0.8 * u[:, 1], 0.8 * u[:, 2], u[:, 3]])

    return separated(4, capacity, response, [0], modes), units


def exact_two_states(shift=0.0):
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    one_side, weights = ndtr(-(2.3 + shift + 0.6 * z) / 0.8), weights / weights.sum()
    both = np.minimum(2 * one_side, 1)
    stress, sag = weights @ (1 - (1 - both) * (1 - one_side)), ndtr(-1.8 - shift)
    return {"system": 1 - (1 - stress) * (1 - sag), "sum": weights @ (both + one_side) + sag, 0: stress, 1: sag}


def agrees(probability, exact):
    return abs(probability.pf - exact) <= 3.5 * probability.std_error


@each_method
def test_system_sum_and_each_limit_state_agree_with_quadrature(name):
    limit_state, exact = two_states()[0], exact_two_states()
    result = estimate(name, limit_state, events=tuple(exact), cov=0.02)
    assert result.converged and result.unbiased and not result.warnings
    for event, pf in exact.items():
        found = result.of(event)
        assert agrees(found, pf) and found.std_error <= 0.0201 * found.pf
        assert found.interval[0] < found.pf < found.interval[1]
        columns = limit_state.modes.columns_of(event)
        assert (limit_state.margins(found.design_point[None]) / two_states()[1])[0, columns].min() < 1e-6
    assert np.linalg.norm(result.system.design_point) == pytest.approx(1.8, abs=0.15)


@each_method
def test_weighted_points_give_the_true_gradient(name):
    limit_state, units = two_states()
    result = estimate(name, limit_state, events=("system", "sum", 0, 1), cov=0.015, gradient=True)
    for event in ("system", "sum", 0, 1):
        weighted = result.of(event).points
        exact = (exact_two_states(1e-4)[event] - exact_two_states(-1e-4)[event]) / 2e-4
        assert weighted.weights @ units[weighted.columns] == pytest.approx(exact, rel=0.08)
        assert len(weighted.weights) <= 2 * 16384


@each_method
def test_the_gradient_points_the_right_way_on_a_curved_surface(name):
    """For g = a − u₂ − b u₁², Pf = E Φ(b u₁² − a)."""
    curved = separated(2, lambda u: 2.5 - u[:, 1:], lambda u: 0.15 * u[:, :1] ** 2, [1])
    weighted = estimate(name, curved, cov=0.015, gradient=True).system.points
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    density = weights / weights.sum() * stats.norm.pdf(0.15 * z**2 - 2.5)
    gradient = [weighted.weights.sum(), -weighted.weights @ weighted.points[:, 0] ** 2]
    np.testing.assert_allclose(gradient, [-density.sum(), density @ z**2], rtol=0.08)


@each_method
def test_a_nearby_design_keeps_the_samples(name):
    first = estimate(name, r_less_s(3.0), gradient=True)
    same = estimate(name, r_less_s(3.0), gradient=True, previous=first)
    near = estimate(name, r_less_s(3.0 + 1e-6), gradient=True, previous=first)
    assert same.system.pf == first.system.pf
    assert abs(near.system.pf - first.system.pf) < 0.1 * first.system.std_error


@pytest.mark.parametrize("name", ["mcs", "importance", "conditional", "separable"])
def test_a_gradient_after_an_estimate_without_one_does_not_depend_on_units(name):
    """Each of two limit states bounds the system, but their margins differ by a factor of 10¹¹."""
    units = np.array([1e8, 1e-3])
    modes = Modes.one_each(("stress", "sag"))
    pair = separated(3, lambda u: units * (1.8 + 0.6 * u[:, :1]), lambda u: units * 0.8 * u[:, 1:], [0], modes)
    previous = estimate(name, pair, cov=0.015)
    weighted = estimate(name, pair, cov=0.015, gradient=True, previous=previous).system.points
    by_margin = np.bincount(weighted.columns, weighted.weights, 2) * units
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    reduced = (1.8 + 0.6 * z) / 0.8
    np.testing.assert_allclose(
        by_margin, -weights @ (ndtr(reduced) * stats.norm.pdf(reduced)) / weights.sum() / 0.8, 0.1
    )


@each_method
def test_a_distant_design_gets_the_samples_that_it_needs(name):
    far = estimate(name, r_less_s(3.2), gradient=True, previous=estimate(name, r_less_s(1.5), gradient=True))
    assert far.converged and agrees(far.system, ndtr(-3.2)) and far.system.std_error < 0.08 * far.system.pf
    back = estimate(name, r_less_s(0.5), gradient=True, previous=far)
    assert agrees(back.system, ndtr(-0.5))


@each_method
def test_units_do_not_matter(name):
    small, large = (estimate(name, r_less_s(2.5, unit)).system for unit in (1e-9, 1e9))
    assert small.pf == pytest.approx(large.pf, rel=1e-6) and agrees(small, ndtr(-2.5))


@each_method
def test_impossible_failure_ends_with_zero_and_a_bound(name):
    result = estimate(name, separated(2, lambda u: 2 + ndtr(u[:, :1]), lambda u: ndtr(u[:, 1:]), [0]))
    assert result.system.pf == 0 and 0 < result.system.interval[1] < 2e-5 and result.system.design_point is None
    assert result.converged and result.evaluations < 4e6 and "no sample failed" in result.warnings[0]


@each_method
def test_certain_failure_has_an_interval(name):
    result = estimate(name, separated(2, lambda u: ndtr(u[:, :1]), lambda u: 2 + ndtr(u[:, 1:]), [0]))
    assert result.system.pf == pytest.approx(1) and 0.8 < result.system.interval[0] < 1 == result.system.interval[1]


@each_method
def test_a_mean_that_fails_gives_a_negative_beta(name):
    assert agrees(estimate(name, r_less_s(-1.0)).system, ndtr(1.0))


@each_method
def test_both_regions_of_a_parabola_count(name):
    parabola = LimitState(1, Modes.one_each(("g",)), lambda u: 9 - u**2)
    assert agrees(estimate(name, parabola).system, 2 * ndtr(-3))


@each_method
@pytest.mark.parametrize("side", ["capacity", "response"])
def test_nan_fails_and_is_reported_with_its_share_and_an_example(name, side):
    def root(u):
        return np.where(u[:, 1:] < -2.5, np.nan, 0.0)

    broken = separated(2, lambda u: 3 + u[:, :1], root, [0])
    if side == "capacity":
        broken = separated(2, root, lambda u: -3 - u[:, :1], [1])
    result = estimate(name, replace(broken, describe=lambda point: f"E = {point[1]:.2f}"))
    assert agrees(result.system, 1 - ndtr(3) * ndtr(2.5))
    share, example = re.search(r"NaN for (\S+)% .* E = (\S+)", result.warnings[0]).groups()
    assert float(share) == pytest.approx(100 * ndtr(-2.5), rel=0.2) and float(example) <= -2.5


@each_method
@pytest.mark.parametrize("most", [1, 7, 150, 3000, 20_000])
def test_max_evaluations_holds_and_the_count_is_true(name, most):
    plain, counted = r_less_s(3.0), []

    def response(u):
        counted.append(len(u))
        return plain.separation.response(u)

    counting = separated(3, plain.separation.capacity, response, [0, 2])
    result = estimate(name, counting, max_evaluations=most, cov=0.001)
    assert sum(counted) == result.evaluations <= most
    assert result.system.interval[0] <= result.system.pf <= result.system.interval[1]
    assert not result.converged or not result.system.pf


@each_method
def test_thousands_of_columns_work(name):
    """Bars of one strength, with stresses in proportion to one load."""
    count = 2000
    factors, modes = np.linspace(0.2, 1, count), Modes(("stress",), np.zeros(count, int), np.arange(count))
    bars = separated(
        2,
        lambda u: np.broadcast_to(3 + 0.6 * u[:, :1], (len(u), count)),
        lambda u: (1.5 + 0.8 * u[:, 1:]) * factors,
        [0],
        modes,
    )
    result = estimate(name, bars, cov=0.1, events=("system", "sum"))
    assert agrees(result.system, ndtr(-1.5))
    assert agrees(result.total, ndtr(-(3 - 1.5 * factors) / np.hypot(0.6, 0.8 * factors)).sum())


@pytest.mark.parametrize("name", METHODS)
def test_the_interval_covers_the_truth(name):
    """The short form of benchmarks/validation/coverage.py. 95% coverage gives under 34 of 40 once in 300 tries."""
    both_sides = separated(2, lambda u: 2.6 + 0.6 * u[:, :1], lambda u: 0.8 * abs(u[:, 1:]), [0])
    intervals = np.array([estimate(name, both_sides, cov=0.1, seed=seed).system.interval for seed in range(40)])
    assert ((intervals[:, 0] < 2 * ndtr(-2.6)) & (2 * ndtr(-2.6) < intervals[:, 1])).sum() >= 34


def test_conditional_is_exact_where_only_capacities_are_random():
    modes = Modes(("a", "b"), np.array([0, 0, 1]), np.arange(3))

    def capacity(u):
        return np.column_stack([np.exp(0.1 * u[:, 0]), 2 * np.exp(0.1 * u[:, 0]), 1 - ndtr(u[:, 1])])

    result = estimate(
        "conditional", separated(2, capacity, lambda u: np.tile([0.5, 1.4, 1e-4], (len(u), 1)), [0, 1], modes)
    )
    first, second = ndtr(10 * np.log([0.5, 0.7]))
    expected = [1 - (1 - second) * (1 - 1e-4), first + second + 1e-4, second, 1e-4]
    np.testing.assert_allclose([p.pf for p in (result.system, result.total, *result.states)], expected, rtol=1e-6)


def test_conditionals_gradient_is_that_of_its_own_probability():
    first = estimate("conditional", r_less_s(2.0), gradient=True)
    ahead, behind = (estimate("conditional", r_less_s(2.0 + h), gradient=True, previous=first) for h in (1e-3, -1e-3))
    assert first.system.points.weights.sum() == pytest.approx((ahead.system.pf - behind.system.pf) / 2e-3, rel=1e-4)


def test_conditional_passes_over_a_capacity_that_turns_back():
    turning = separated(2, lambda u: 7 - u[:, :1] ** 2 + 0.5 * u[:, 1:], lambda u: np.zeros((len(u), 1)), [0, 1])
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    assert agrees(estimate("conditional", turning).system, weights @ stats.chi2.sf(7 + 0.5 * z, 1) / weights.sum())


@pytest.mark.parametrize("name", ["conditional", "separable"])
def test_cheap_capacities_save_responses_even_with_a_variable_on_both_sides(name):
    mostly_capacity = separated(2, lambda u: 3 + 0.96 * u[:, :1] + 0.1 * u[:, 1:], lambda u: 0.38 * u[:, 1:], [0])
    result = estimate(name, mostly_capacity)
    assert agrees(result.system, ndtr(-3)) and result.evaluations < 0.4 / ndtr(-3) / 0.05**2


def test_clopper_pearson_matches_scipy():
    for failed in (0, 3, 50):
        assert clopper_pearson(failed, 50) == pytest.approx(tuple(stats.binomtest(failed, 50).proportion_ci()))
