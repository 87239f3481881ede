"""The choice of an estimator, by `auto` and by `verify`, on problems that defeat one search or another."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from hpcrbto.modes import Modes
from hpcrbto.reliability import auto
from hpcrbto.reliability.interface import LimitState, Request
from hpcrbto.reliability.verification import verify


def one(dimension, margin, **traits):
    return LimitState(dimension, Modes.one_each(("g",)), lambda u: margin(u)[:, None], **traits)


def plane(beta, dimension=3, **traits):
    return one(dimension, lambda u: beta - u.sum(axis=1) / dimension**0.5, **traits)


def cliff(u):
    """All slopes lead to the second region, though the first, behind a cliff, is far more likely."""
    return np.minimum(np.where(u[:, 0] < 4.2, 9.0, -1.0), 5.5 - u[:, 1])


HARD = {
    "beta 8": (plane(8.0, 5), ndtr(-8)),
    "two regions in 100 variables": (one(100, lambda u: 4 - abs(u.sum(axis=1)) / 10), 2 * ndtr(-4)),
    "thirty regions": (one(30, lambda u: 5 - u.max(axis=1)), 1 - ndtr(5) ** 30),
    "a small far ball": (one(3, lambda u: ((u - [3, 2, 1]) ** 2).sum(axis=1) - 0.04), stats.ncx2.cdf(0.04, 3, 14)),
    "a shell": (one(20, lambda u: 35 - (u[:, :3] ** 2).sum(axis=1)), stats.chi2.sf(35, 3)),
    "a core": (one(40, lambda u: (u**2).sum(axis=1) - 12), stats.chi2.cdf(12, 40)),
    "a corner": (one(4, lambda u: (2.5 - u).max(axis=1)), ndtr(-2.5) ** 4),
    "a cliff": (one(6, cliff), ndtr(-4.2) + ndtr(-5.5)),
    "only a sign": (one(2, lambda u: np.sign(6.5 - u.sum(axis=1))), ndtr(-6.5 / 2**0.5)),
    "a collapse": (one(3, lambda u: np.where(u[:, 0] < -4.2, -np.inf, 4.5 - u[:, 1])), ndtr(-4.2) + ndtr(-4.5)),
    "a heavy tail": (one(2, lambda u: np.exp(21) - np.exp(3 * u[:, 0])), ndtr(-7)),
}


@pytest.mark.parametrize("name", HARD)
def test_auto_meets_cov_in_under_a_million_evaluations(name):
    limit_state, exact = HARD[name]
    result = auto.estimate(limit_state, Request(), auto.Options())
    assert result.converged and result.unbiased and result.reason and result.evaluations < 1e6
    assert abs(result.system.pf - exact) < 3.5 * result.system.std_error < 0.0701 * result.system.pf


def test_auto_misses_none_of_fifty_regions_even_at_a_coarse_cov():
    limit_state, exact = one(50, lambda u: 5 - u.max(axis=1)), 1 - ndtr(5) ** 50
    for seed in range(8):
        found = auto.estimate(limit_state, Request(cov=0.05, seed=seed), auto.Options()).system
        assert abs(found.pf - exact) < 3.5 * found.std_error


@pytest.mark.parametrize(("cov", "needed"), [(0.02, 24_200), (0.2, 242)])
def test_the_reason_gives_the_samples_that_cov_needs_and_not_the_pilots(cov, needed):
    """(1 − Pf) / (Pf cov²), for Pf = 0.0934."""
    for result in auto.estimate(plane(1.32), Request(cov=cov), auto.Options()), verify(plane(1.32), Request(cov=cov)):
        stated = re.fullmatch(r"plain sampling needs only about ([\d,]+) samples", result.reason)
        assert int(stated[1].replace(",", "")) == pytest.approx(needed, rel=0.3)


def test_auto_can_start_from_a_verification():
    request = Request(cov=0.05)
    previous = verify(plane(5.0), request)
    found = auto.estimate(plane(5.0), replace(request, previous=previous), auto.Options()).system
    assert previous.method == "importance" and abs(found.pf - ndtr(-5)) < 3.5 * found.std_error


def test_auto_resolves_beta_where_nearly_every_sample_fails():
    assert auto.estimate(plane(-5.0), Request(), auto.Options()).system.beta == pytest.approx(-5.0, abs=0.02)


def test_auto_resolves_a_limit_state_far_rarer_than_the_system():
    both = LimitState(2, Modes.one_each(("a", "b")), lambda u: [3.5, 6.0] - u)
    assert auto.estimate(both, Request(), auto.Options()).states[1].beta == pytest.approx(6.0, abs=0.05)


def test_verify_takes_plain_samples_where_they_are_quick():
    result = verify(plane(2.5), Request(cov=0.01, target_beta=2.5))
    assert result.method == "mcs" and result.system.std_error < 0.0105 * result.system.pf
    assert abs(result.system.pf - ndtr(-2.5)) < 3.5 * result.system.std_error


@pytest.mark.parametrize(("beta", "expected"), [(8.0, 8.0), (4.0, -4.0), (1.0, 6.0), (6.0, 2.0)])
def test_verify_is_right_whatever_was_expected(beta, expected):
    result = verify(plane(beta), Request(cov=0.02, target_beta=expected))
    assert abs(result.system.pf - ndtr(-beta)) < 3.5 * result.system.std_error < 0.09 * result.system.pf


def test_verify_finds_every_bar_of_a_truss_with_hundreds_of_variables():
    count = 150
    modes, sizes = Modes(("stress",), np.zeros(count, int), np.arange(count)), np.arange(1.0, count + 1)
    bars = LimitState(
        count, modes, lambda u: (4.3 - u) * sizes, cost=3e-4, slopes=lambda u, which: -np.diag(sizes)[which]
    )
    result = verify(bars, Request(cov=0.015, target_beta=3.0))
    assert abs(result.system.pf - (1 - ndtr(4.3) ** count)) < 3.5 * result.system.std_error < 0.06 * result.system.pf
    assert result.evaluations <= 60 / 3e-4


@pytest.mark.parametrize(("cost", "error"), [(0.05, 0.11), (1.0, 0.4)])
def test_verify_aims_by_slopes_where_thousands_of_variables_are_costly(cost, error):
    field = plane(3.0, 3000, cost=cost, slopes=lambda u, columns: np.full(u.shape, -(3000**-0.5)))
    result = verify(field, Request(cov=0.01, target_beta=3.0))
    assert abs(result.system.pf - ndtr(-3)) < 3.5 * result.system.std_error < 3.5 * error * result.system.pf
    assert result.evaluations <= max(60 / cost, 100)


@pytest.mark.parametrize(
    ("dimension", "cost", "error"), [(1, 2, 1e-3), (2, 2, 0.05), (2, 0.1, 0.02), (3, 0.1, 0.02), (4, 0.1, 0.04)]
)
def test_verify_casts_rays_on_a_costly_model(dimension, cost, error):
    result = verify(plane(3.0, dimension, cost=cost), Request(cov=0.0084, target_beta=3.0))
    assert result.method == "directional" and result.unbiased and result.evaluations <= max(100, 60 / cost)
    assert abs(result.system.pf - ndtr(-3)) < 4 * result.system.std_error < 4 * error * ndtr(-3)


def test_verify_uses_cheap_signs_of_a_costly_model():
    costly = plane(2.0, 2, cost=1.0)
    result = verify(
        replace(costly, margins=None, screened=costly.margins, screened_cost=1e-6), Request(target_beta=2.0)
    )
    assert result.method == "mcs" and result.system.beta == pytest.approx(2.0, abs=0.03)


@pytest.mark.parametrize("beta", [3.0, 6.0])
def test_a_limit_state_that_cannot_fail_is_shown_to_meet_the_target(beta):
    def margins(u):
        return np.column_stack([beta - u[:, 0], beta - u[:, 1], 1 + ndtr(u[:, 2])])

    three = LimitState(3, Modes.one_each(("a", "b", "idle")), margins, cost=1e-5)
    result = verify(three, Request((0, 1, 2), cov=0.01, target_beta=beta))
    assert result.states[2].pf == 0 and result.states[2].interval[1] < ndtr(-beta)
    assert [state.beta for state in result.states[:2]] == pytest.approx([beta, beta], abs=0.012)


def test_a_design_that_cannot_fail_is_shown_to_meet_a_far_target():
    result = verify(one(2, lambda u: 1 + ndtr(u[:, 0])), Request(target_beta=7.0))
    assert result.system.pf == 0 and result.system.interval[1] < ndtr(-7) and result.warnings


def test_purposes_are_independent():
    first, second = (verify(plane(2.0), Request(cov=0.05, purpose=purpose)).system.pf for purpose in ("a", "b"))
    assert first != second


def test_one_costly_variable_is_verified_by_two_rays_however_large_the_budget():
    two_sided = LimitState(1, Modes.one_each(("g",)), lambda u: 9 - u**2, cost=2e-3)
    found = verify(two_sided, Request(cov=0.005, target_beta=2.8))
    assert found.system.pf == pytest.approx(2 * ndtr(-3), rel=1e-3) and found.evaluations < 200
