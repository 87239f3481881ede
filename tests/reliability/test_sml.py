import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

from benchmarks.validation.approximations import LIU, exact_gradient, liu
from hpcrbto.errors import InputError
from hpcrbto.reliability import sml
from hpcrbto.reliability.interface import Request
from tests.reliability.test_approximations import limit_state


@pytest.mark.parametrize("name", LIU)
def test_table_2_of_liu_et_al_is_reproduced(name):
    truth = exact_gradient(name)
    beta, angle = liu(name, "sml", truth)
    assert beta == pytest.approx(LIU[name][2], abs=0.05) and angle < 8
    assert liu(name, "form", truth)[0] == pytest.approx(LIU[name][1], abs=0.02)


def parabola(x, fitting):
    """Pf and its derivative in x for equation 18, fitted about the axis of symmetry."""
    state = limit_state(2, lambda u: 3 - u[1] - x * u[0] ** 2)
    found = sml.estimate(state, Request(gradient=True), sml.Options(fitting=fitting, reference=(0, 1))).system
    assert found.design_point == pytest.approx([0, 3])
    return found.pf, found.points.weights @ -(found.points.points[:, 0] ** 2)


@pytest.mark.parametrize("x", [0.1, 0.2, 0.3])
def test_tangent_fitting_follows_the_true_gradient_on_a_parabola(x):
    exact = quad(lambda z: z * z * np.exp(-(z * z + (3 - x * z * z) ** 2) / 2), -9, 9)[0] / (2 * np.pi)
    assert parabola(x, "tangent")[1] == pytest.approx(exact, rel=0.1)


def test_orthogonal_fitting_of_a_parabola_is_three_segments():
    share, height = 2 * ndtr(-0.7 * 3), 3 - 0.1 * 9
    pf = (1 - share) * ndtr(-3) + share * ndtr(-height)
    assert parabola(0.1, "orthogonal") == pytest.approx((pf, share * norm.pdf(height) * 9), rel=1e-5)


def test_tangent_fitting_of_a_parabola_is_three_tangents():
    def side(integrand):  # the tangent at u₁ = 3 is 3.9 − 0.6·u₁, and meets the top one at 1.5
        return 2 * quad(lambda z: norm.pdf(z) * integrand(3.9 - 0.6 * z), 1.5, 12)[0]

    pf = (1 - 2 * ndtr(-1.5)) * ndtr(-3) + side(lambda height: ndtr(-height))
    assert parabola(0.1, "tangent") == pytest.approx((pf, 9 * side(norm.pdf)), rel=2e-3)


def test_step_fitting_of_a_parabola_is_nine_steps():
    middles = 1.125 * np.arange(-4, 5)
    shares = np.diff([0, *ndtr(middles[1:] - 0.5625), 1])
    heights = 3 - 0.1 * middles**2
    expected = shares @ ndtr(-heights), shares @ (norm.pdf(heights) * middles**2)
    assert parabola(0.1, "step") == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("fitting", ["orthogonal", "tangent"])
def test_a_second_design_point_that_no_axis_meets_is_counted_once(fitting):
    state = limit_state(9, lambda u: np.minimum(3 - u[0], 3.1 - u[1:].sum(axis=0) / np.sqrt(8)))
    both, single = (sml.estimate(state, Request(), sml.Options(fitting=fitting, multipoint=m)) for m in (True, False))
    assert both.system.pf == pytest.approx(ndtr(-3) + ndtr(-3.1), rel=0.01)
    assert single.system.pf == pytest.approx(ndtr(-3), rel=0.01)


def test_a_reference_that_misses_the_surface_falls_back_with_a_warning():
    found = sml.estimate(limit_state(2, lambda u: 3 - u[1]), Request(), sml.Options(reference=(0, -1)))
    assert found.system.beta == pytest.approx(3) and "reference" in found.warnings[0]


def test_unusable_references_and_sizes_are_refused():
    with pytest.raises(InputError, match="reference"):
        sml.Options(reference=(0, 0))
    assert "2 components" in sml.refusal(limit_state(3, sum), sml.Options(reference=(0, 1)))
    assert "up to 6" in sml.refusal(limit_state(7, sum), sml.Options(fitting="step"))
