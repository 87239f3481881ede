"""A matrix's structure as a sum of small dense matrices, each with a place in the plane."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array, IntArray


@dataclass(frozen=True)
class Elements:
    starts: IntArray  # (elements + 1,) into `unknowns`
    unknowns: IntArray
    boxes: Array  # (elements, 4): the x and y of the centre, then the width and the height

    @classmethod
    def of(cls, tables: Sequence[IntArray], boxes: Array) -> "Elements":
        """From tables (elements, unknowns of each), one after the other."""
        sizes = np.repeat([table.shape[1] for table in tables], [len(table) for table in tables])
        unknowns = np.concatenate([table.ravel() for table in tables], dtype=np.int32, casting="unsafe")
        return cls(np.append(0, np.cumsum(sizes)), unknowns, boxes)


def boxes_around(points: Array, table: IntArray) -> Array:
    """For the rows of a table of points' numbers."""
    corners = points.take(table.T, axis=0)
    low, high = corners.min(axis=0), corners.max(axis=0)
    return np.hstack([(low + high) / 2, high - low])


def part_of(boxes: Array, rank: int, ranks: int) -> IntArray:
    """A rank's elements, in rising order. Ranks that merge their fronts first get parts that adjoin."""
    mine = np.arange(len(boxes))
    while ranks > 1 and len(mine):
        lower_ranks = 1 << (ranks - 1).bit_length() - 1
        centres, sizes = boxes[mine, :2].T, boxes[mine, 2:].T
        extents = np.ptp(centres, axis=1) + sizes.mean(axis=1) + 1e-300
        axis = int(np.argmin(sizes.sum(axis=1) / extents))  # where a cut meets the fewest elements
        steps = np.rint((centres[axis] - centres[axis].min()) / extents[axis] * 2**24)  # round-off must not fray a row
        order, count = np.lexsort((centres[1 - axis], steps)), len(mine) * lower_ranks // ranks
        if rank < lower_ranks:
            mine, ranks = mine[order[:count]], lower_ranks
        else:
            mine, rank, ranks = mine[order[count:]], rank - lower_ranks, ranks - lower_ranks
    return np.sort(mine)
