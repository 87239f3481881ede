import numpy as np
import pytest
from scipy import sparse

from hpcrbto.models.truss.statics.collapse import limit_load, limit_ratios

ROOT = np.sqrt(0.5)
FAN = sparse.csr_array([[ROOT, 0.0, -ROOT], [-ROOT, -1.0, -ROOT]])  # a node that hangs from three bars, 45° apart


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_three_bars_collapse_when_all_yield(unit):
    collapse = limit_load(FAN, np.array([0.0, -unit]), np.full(3, unit))
    assert collapse.ratio == pytest.approx(1 / (1 + np.sqrt(2)))


def test_a_load_across_a_single_bar_cannot_be_carried_and_no_load_always_can():
    assert limit_load(FAN, np.array([1.0, 0.0]), np.array([0.0, 1.0, 0.0])).ratio == np.inf
    assert limit_load(FAN, np.zeros(2), np.ones(3)).ratio == 0


def test_the_derivatives_match_differences():
    load, strength, step = np.array([0.4, -1.0]), np.array([1.0, 0.7, 1.3]), 1e-6
    collapse = limit_load(FAN, load, strength)
    by_load = [(limit_load(FAN, load + step * e, strength).ratio - collapse.ratio) / step for e in np.eye(2)]
    by_strength = [(limit_load(FAN, load, strength + step * e).ratio - collapse.ratio) / step for e in np.eye(3)]
    assert collapse.mechanism == pytest.approx(by_load, abs=1e-5)
    assert collapse.by_strength == pytest.approx(by_strength, abs=1e-5)


def test_a_batch_gives_what_one_programme_for_each_sample_gives():
    random = np.random.default_rng(0)
    equilibrium = sparse.csr_array(random.normal(size=(3, 6)))
    loads, strengths = random.normal(size=(80, 3)), random.lognormal(0, 0.2, size=(80, 6))
    loads[3], strengths[5, :4] = 0.0, 0.0
    one_by_one = [limit_load(equilibrium, *sample).ratio for sample in zip(loads, strengths, strict=True)]
    assert limit_ratios(equilibrium, loads, strengths) == pytest.approx(one_by_one, rel=1e-7)
