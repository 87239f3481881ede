"""An order of elimination by nested dissection (George 1973), from the cells' positions alone.

It is found once for a mesh, and stays good for any part of it. So a new design needs no search for an order.
"""

import numpy as np

from hpcrbto.arrays import Array, IntArray


def elimination_order(centres: Array, cells: IntArray, nodes: IntArray, count: int) -> IntArray:
    """The `count` nodes in order, given that cell cells[k] has node nodes[k]. Each cut comes after both its halves."""
    leaves = _leaves(centres)[cells]
    first, last = np.full(count, np.iinfo(np.int64).max), np.zeros(count, np.int64)
    np.minimum.at(first, nodes, leaves)
    np.maximum.at(last, nodes, leaves)
    height = np.frexp((first ^ last).astype(float))[1].astype(np.int64)  # of the smallest box around a node's cells
    return np.lexsort((height, last | ((1 << height) - 1)))


def _leaves(centres: Array) -> IntArray:
    """Each cell's path through a tree of boxes, as binary digits. A box is cut across the way its cells spread most."""
    points = np.rint((centres - centres.min(axis=0)) / (np.ptp(centres, axis=0).max() + 1e-300) * 2**20).T
    paths = np.zeros(len(centres), np.int64)
    for depth in range(len(centres).bit_length()):
        counts = np.maximum(np.bincount(paths, minlength=1 << depth), 1)
        x, y = (axis - (np.bincount(paths, axis, 1 << depth) / counts)[paths] for axis in points)
        wide = np.bincount(paths, x * x - y * y, 1 << depth) >= 0
        paths = 2 * paths + (np.where(wide[paths], x, y) > 0)
    return paths
