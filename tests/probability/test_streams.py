import numpy as np
import pytest
from scipy import special, stats

from hpcrbto.probability.streams import generator, normals


def test_a_stream_repeats_and_depends_on_seed_purpose_and_block():
    keys = [(1, "a", 2), (1, "a", 2), (2, "a", 2), (1, "b", 2), (1, "a", 3), (-1, "a", 2)]
    first = [generator(*key).random() for key in keys]
    assert first[0] == first[1] and len(set(first)) == 5


def test_the_numbers_are_normal_into_the_tails():
    edges = np.array([-np.inf, *np.linspace(-4.75, 4.75, 39), np.inf])
    counts = sum(np.histogram(normals(generator(0, "test", k), 100_001, 5), edges)[0] for k in range(20))
    assert stats.chisquare(counts, np.diff(special.ndtr(edges)) * counts.sum()).pvalue > 0.001


def test_the_variables_of_a_point_are_independent():
    points = normals(generator(0, "test"), 60_000, 2)  # these two share their radii
    cells = np.histogram2d(*special.ndtr(points.T), bins=12, range=[[0, 1], [0, 1]])[0]
    assert stats.chisquare(cells.ravel()).pvalue > 0.001


@pytest.mark.parametrize("shape", [(0, 3), (5, 0), (4097, 1), (131_071, 1), (131_072, 1), (131_073, 1), (43_691, 3)])
def test_every_number_is_drawn_whatever_the_shape(shape):
    points = normals(generator(0, "test"), *shape)
    assert points.shape == shape and points.flags.f_contiguous and ((abs(points) > 1e-12) & (abs(points) < 7)).all()
