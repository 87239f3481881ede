import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import chndtr, ndtr

from benchmarks.validation.approximations import ball_ratio
from hpcrbto.errors import InputError
from hpcrbto.reliability import form
from hpcrbto.reliability.interface import Request
from hpcrbto.reliability.inverse import worst_points
from hpcrbto.reliability.surface.half_spaces import union
from tests.reliability.test_approximations import limit_state


def points_of(g, dimension=2, **options):
    found = form.estimate(limit_state(dimension, g), Request(), form.Options(**options))
    assert found.converged
    return np.array(sorted(found.warm_start["design_points"].tolist()))


def test_the_saddle_between_two_design_points_is_left_out():
    side = np.sqrt((3 - 1.25) / 0.4)  # where u₂ = 1/(2·0.4)
    assert points_of(lambda u: 3 - u[1] - 0.4 * u[0] ** 2) == pytest.approx(
        np.array([[-side, 1.25], [side, 1.25]]), abs=2e-3
    )


def test_four_design_points_off_the_axes_are_found():
    assert abs(points_of(lambda u: 12.5 - abs(u[0] * u[1]))) == pytest.approx(np.full((4, 2), np.sqrt(12.5)), abs=2e-3)


def test_a_curvature_at_which_the_plain_iteration_diverges_is_handled():
    (point,) = points_of(lambda u: 3 - u[1] + 4 * (u[0] - 1) ** 2)
    grid = np.linspace(0, 1, 100001)
    assert np.linalg.norm(point) == pytest.approx(np.hypot(grid, 3 + 4 * (grid - 1) ** 2).min(), abs=1e-6)


def test_the_design_point_of_a_parallel_system_is_its_corner():
    assert points_of(lambda u: np.maximum(2 - u[0], 1 - u[1])) == pytest.approx(np.array([[2, 1]]), abs=1e-3)


def test_classical_form_counts_only_the_nearest_point():
    state = limit_state(1, lambda u: (3 - u[0]) * (u[0] + 3.2))
    found = form.estimate(state, Request(), form.Options(multipoint=False)).system
    assert found.beta == pytest.approx(3) and found.design_point == pytest.approx([3])


def test_a_nearby_design_starts_from_the_last_points():
    def state(shift):
        return limit_state(3, lambda u: np.exp(-0.3 * u[0]) - shift - 0.1 * u[1] + 0.02 * u[2] ** 2 * u[1], cost=1.0)

    first = form.estimate(state(0.3), Request(), form.Options(starts=0))
    cold, warm = (form.estimate(state(0.301), Request(previous=p), form.Options(starts=0)) for p in (None, first))
    assert warm.system.beta == pytest.approx(cold.system.beta, abs=1e-5) and warm.evaluations < 0.7 * cold.evaluations


def test_running_out_of_evaluations_is_reported():
    found = form.estimate(limit_state(9, lambda u: np.exp(-u[0]) - 0.01), Request(max_evaluations=15), form.Options())
    assert not found.converged and any("max_evaluations" in warning for warning in found.warnings)


@pytest.mark.parametrize("options", [{"starts": -1}, {"max_iterations": 0}, {"difference_step": 0.0}])
def test_options_out_of_range_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        form.Options(**options)


@pytest.mark.parametrize("dimension", [2, 5])
def test_form_on_the_ball_takes_the_plane_at_its_nearest_point(dimension):
    assert ball_ratio(dimension, 0) == pytest.approx(ndtr(-2) / (1 - chndtr(9, dimension, 1)), rel=1e-4)


@pytest.mark.parametrize(
    ("count", "correlation", "beta"), [(2, 0.5, 1.0), (5, 0.9, 3.0), (20, 0.5, 3.0), (3, 0.99, 7.0)]
)
def test_a_union_of_equally_correlated_planes_matches_its_single_integral(count, correlation, beta):
    shared, own = np.sqrt(correlation), np.sqrt(1 - correlation)

    def integrand(t):
        return -np.expm1(count * np.log1p(-ndtr((shared * t - beta) / own) * (1 - 1e-16))) * np.exp(-t * t / 2)

    exact = quad(integrand, -8, 12, epsabs=0, points=[beta])[0] / np.sqrt(2 * np.pi)
    normals = np.column_stack([np.full(count, shared), own * np.eye(count)])
    assert union(normals, np.full(count, beta)).probability == pytest.approx(exact, rel=0.005)


def test_the_gradient_of_a_union_allows_for_design_points_that_slide():
    def state(x):
        return limit_state(3, lambda u: 2 - u[1] + 0.4 * u[0] ** 2 + x * u[0], lambda u: 2 - 0.9 * u[1] - 0.3 * u[0])

    found = form.estimate(state(0.1), Request(gradient=True), form.Options())
    ahead, behind = (form.estimate(state(x), Request(previous=found), form.Options()).system.pf for x in (0.11, 0.09))
    weighted = found.system.points
    gradient = weighted.weights @ (weighted.points[:, 0] * (weighted.columns == 0))
    assert gradient == pytest.approx((ahead - behind) / 0.02, rel=0.01)


def test_a_repeated_plane_counts_once():
    found = union(np.array([[0.6, 0.8]] * 3), np.full(3, 2.0))
    assert found.probability == pytest.approx(ndtr(-2)) and found.slopes.sum() == pytest.approx(-0.05399, rel=1e-3)


@pytest.mark.parametrize("bend", [-0.4, 0.0, 2.0])
@pytest.mark.parametrize("beta", [3.0, -1.0])
def test_the_inverse_problem_finds_the_extreme_on_the_sphere(bend, beta):
    def g(u):
        return 3 - u[1] + bend * u[0] ** 2 + 0.3 * u[0]

    angles = np.linspace(0, 2 * np.pi, 100001)
    circle = g(abs(beta) * np.array([np.cos(angles), np.sin(angles)]))
    found = worst_points(limit_state(2, g), beta)
    assert found.converged and found.margins[0] == pytest.approx(circle.min() if beta > 0 else circle.max(), abs=1e-6)


def test_the_inverse_problem_finds_both_sides_for_each_column_and_keeps_them():
    state = limit_state(20, lambda u: 9 - u.sum(axis=0) ** 2 / 20, lambda u: 4 - u[3])
    found = worst_points(state, np.array([3.0, 2.0]))
    assert found.columns.tolist() == [0, 0, 1] and found.margins == pytest.approx([0, 0, 2], abs=1e-6)
    again = worst_points(state, np.array([3.0, 2.0]), previous=found)
    assert again.columns.tolist() == [0, 0, 1] and again.evaluations < found.evaluations
