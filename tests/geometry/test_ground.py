import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcrbto.errors import InputError
from hpcrbto.geometry.ground import count_bars, ground_structure


def as_places(ground):
    places = np.rint(ground.points / ground.spacing).astype(int)
    return sorted(tuple(sorted(map(tuple, pair))) for pair in places[ground.bars()].tolist())


def every_pair(nodes, level=None):
    for first, second in itertools.combinations(itertools.product(*map(range, nodes)), 2):
        step = [abs(a - b) for a, b in zip(first, second, strict=True)]
        if math.gcd(*step) == 1 and max(step) <= (level or math.inf):
            yield first, second


@pytest.mark.parametrize(
    ("nodes", "level", "published"),
    [((5, 3), None, 74), ((17, 9), None, 7180), ((13, 4), 6, 629), ((9, 3, 3), None, 2660)],
)
def test_the_counts_are_those_of_canelas(nodes, level, published):
    assert count_bars(nodes, level) == ground_structure([1.0] * len(nodes), nodes, level).count == published


@given(st.lists(st.integers(2, 4), min_size=2, max_size=3), st.none() | st.integers(1, 3))
def test_the_bars_are_the_pairs_with_no_node_between_them(nodes, level):
    ground = ground_structure([2.0, 0.3, 7.0][: len(nodes)], nodes, level)
    assert as_places(ground) == sorted(every_pair(nodes, level))
    assert count_bars(nodes, level) == ground.count


def test_the_blocks_of_three_ranks_hold_every_bar_once():
    ground = ground_structure((2.0, 1.0), (33, 17))
    blocks = dict(block for part in range(3) for block in ground.blocks(part, 3))
    assert len(blocks) > 3
    assert np.array_equal(np.vstack([blocks[first] for first in sorted(blocks)]), ground.bars())
    assert sorted(blocks)[1:] == np.cumsum([len(blocks[first]) for first in sorted(blocks)])[:-1].tolist()


def test_a_bar_may_touch_the_corner_of_a_cut_but_not_clip_it():
    def corner(values, tolerance):
        return (values["x"] > 0.3 + tolerance) & (values["y"] > 0.3 + tolerance)

    def clear(first, second):  # min(x, y) is concave along a bar: it peaks at an end, or where x = y
        (x, y), (dx, dy) = first, np.subtract(second, first).tolist()
        peaks = [0, 1, *([Fraction(y - x, dx - dy)] if dx != dy else [])]
        return all(min(x + t * dx, y + t * dy) <= 3 for t in peaks if 0 <= t <= 1)

    ground = ground_structure((1.0, 1.0), (11, 11), cut=corner)
    assert len(ground.points) == 121 - 49
    assert as_places(ground) == sorted(pair for pair in every_pair((11, 11)) if clear(*pair))


def test_a_cut_that_leaves_nothing_is_refused():
    with pytest.raises(InputError, match="leaves no bar"):
        ground_structure((1.0, 1.0), (3, 3), cut=lambda values, tolerance: np.array(1.0))


@pytest.mark.parametrize(
    ("nodes", "size"), [((1000, 1000), "303,964,051,106 bars"), ((10**9, 10**9, 10**9), "over 999")]
)
def test_a_structure_too_large_for_the_memory_is_refused_with_its_size(nodes, size):
    with pytest.raises(InputError, match=f"too large for the memory.*{size}.*GB"):
        ground_structure([1.0] * len(nodes), nodes)
