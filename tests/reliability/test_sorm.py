import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import chi2

from hpcrbto.reliability import sorm
from hpcrbto.reliability.interface import Request
from tests.reliability.test_approximations import limit_state


def pf(dimension, g, formula):
    return sorm.estimate(limit_state(dimension, g), Request(), sorm.Options(formula=formula)).system.pf


@pytest.mark.parametrize("formula", ["tvedt", "point-fitting"])
@pytest.mark.parametrize(("beta", "curvature", "axes"), [(3, 0.4, 1), (3, -0.2, 4), (-4.5, 0.2, 99)])
def test_a_paraboloid_is_exact(formula, beta, curvature, axes):
    exact = quad(lambda s: chi2.pdf(s, axes) * ndtr(-beta - curvature * s / 2), 0, 300, epsabs=0, points=[axes])[0]
    found = pf(axes + 1, lambda u: beta - u[0] + curvature / 2 * (u[1:] ** 2).sum(axis=0), formula)
    assert found == pytest.approx(exact, rel=1e-3)


def test_breitungs_formula_takes_the_principal_curvatures():
    def g(u):
        return 3 - u[2] + 0.25 * (0.6 * u[0] + 0.8 * u[1]) ** 2 - 0.05 * (0.8 * u[0] - 0.6 * u[1]) ** 2

    assert pf(3, g, "breitung") == pytest.approx(ndtr(-3) / np.sqrt((1 + 3 * 0.5) * (1 - 3 * 0.1)), rel=1e-3)


def test_where_breitungs_formula_breaks_down_a_warning_says_so():
    state = limit_state(2, lambda u: 9 - u[0] ** 2 - u[1] ** 2)
    found = sorm.estimate(state, Request(), sorm.Options(formula="breitung"))
    assert 0 < found.system.pf < 1 and any("Breitung" in warning for warning in found.warnings)


def test_point_fitting_takes_a_curvature_for_each_side():
    exact = (
        sum(quad(lambda z, k=k: np.exp(-z * z / 2) * ndtr(-3 - k * z * z), 0, 10)[0] for k in (0.3, 0.02)) / 2.506628
    )
    assert pf(2, lambda u: 3 - u[1] + np.where(u[0] > 0, 0.3, 0.02) * u[0] ** 2, "point-fitting") == pytest.approx(
        exact, rel=1e-3
    )
