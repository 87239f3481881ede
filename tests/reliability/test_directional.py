import numpy as np
import pytest
from scipy.special import chndtr, ndtr

from benchmarks.validation.approximations import COVERAGE, coverage
from hpcrbto.reliability import directional, sphere
from hpcrbto.reliability.interface import Request
from hpcrbto.reliability.surface.roots import refine
from tests.reliability.test_approximations import limit_state


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5])
def test_quadrature_gives_the_moments_of_the_sphere(dimension):
    rule = sphere.quadrature(dimension, 3)
    assert rule.weights @ rule.directions**4 == pytest.approx(np.full(dimension, 3 / (dimension * (dimension + 2))))


@pytest.mark.parametrize("dimension", [3, 8])
def test_a_rule_integrates_a_ball_off_centre(dimension):
    rule = sphere.rule(dimension, 2000)
    radii = rule.directions[:, 0] + np.sqrt(rule.directions[:, 0] ** 2 + 15)
    assert rule.probability(radii)[0] == pytest.approx(1 - chndtr(16, dimension, 1), rel=0.005)


def test_roots_are_found_beside_infinities_jumps_and_steep_walls():
    shapes = [
        lambda t: 1 - t * t / 4,
        lambda t: np.exp(-20 * t) - np.exp(-40),
        lambda t: 1 - (t / 2) ** 40,
        lambda t: 1 - t / 2 if t < 2.001 else -np.inf,
        lambda t: 1.0 if t < 2 else -1.0,
    ]

    def functions(rows, positions):
        return np.array([shapes[row](t) for row, t in zip(rows, positions, strict=True)])

    values = np.array([[shape(0), shape(7)] for shape in shapes])
    roots, smooth = refine(functions, np.tile([0.0, 7.0], (5, 1)), values, 1e-7)
    assert roots == pytest.approx(np.full(5, 2), abs=1e-6) and smooth.tolist() == [True] * 4 + [False]


@pytest.mark.parametrize(
    ("dimension", "g", "exact"),
    [
        (2, lambda u: (u[0] - 3) ** 2 + u[1] ** 2 - 1, chndtr(1, 2, 9)),
        (1, lambda u: abs(u[0] - 2.1) - 0.03, ndtr(2.13) - ndtr(2.07)),
        (2, lambda u: (np.hypot(*u) - 1) * (2 - np.hypot(*u)), 1 - np.exp(-0.5) + np.exp(-2)),
    ],
    ids=["island", "thin band", "safe ring"],
)
def test_safe_regions_need_not_be_star_shaped(dimension, g, exact):
    found = directional.estimate(limit_state(dimension, g), Request(), directional.Options())
    assert found.system.pf == pytest.approx(exact, rel=0.003)


@pytest.mark.parametrize(("dimension", "most"), [(1, 12), (2, 400), (3, 2000)])
def test_a_costly_model_is_sampled_to_one_percent_in_few_evaluations(dimension, most):
    state = limit_state(dimension, lambda u: 16 - (u[0] - 1) ** 2 - (u[1:] ** 2).sum(axis=0), cost=1.0)
    found = directional.estimate(state, Request(cov=0.01, target_beta=3.0), directional.Options(sampling=True))
    assert found.unbiased and found.converged and found.evaluations <= most
    assert found.system.pf == pytest.approx(1 - chndtr(16, dimension, 1), abs=4 * found.system.std_error)


def test_the_budget_holds_and_a_missed_cov_is_reported():
    found = directional.estimate(
        limit_state(10, lambda u: 3 - u[0]), Request(max_evaluations=20000), directional.Options()
    )
    assert found.evaluations <= 20000 and not found.converged and "cov" in found.warnings[0]
    assert found.system.interval[0] < ndtr(-3) < found.system.interval[1]


@pytest.mark.parametrize("name", [name for name in COVERAGE if COVERAGE[name][0] < 100])
def test_the_interval_covers_the_truth(name):
    assert coverage(name, 200) >= 0.9


def test_a_hundred_variables_are_sampled_without_bias():
    dimension, g, exact, _ = COVERAGE["linear, 100 variables"]
    found = directional.estimate(limit_state(dimension, g), Request(cov=0.05), directional.Options()).system
    assert found.pf == pytest.approx(exact, abs=3 * found.std_error) and found.std_error <= 0.05 * found.pf
