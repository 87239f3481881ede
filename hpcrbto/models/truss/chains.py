"""Rows of collinear bars whose joints nothing holds in line."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hpcrbto.arrays import Array, IntArray
from hpcrbto.models.truss.mechanisms import Mechanisms
from hpcrbto.models.truss.skeleton import Geometry

_STRAIGHT = 3e-6  # radians


def straight_joints(geometry: Geometry) -> tuple[IntArray, IntArray]:
    """Each node at which one bar continues another in a straight line, (joints,), and those bars, (joints, 2)."""
    from scipy.spatial import KDTree

    ends, cosines = geometry.skeleton.bars.T.ravel(), geometry.cosines[..., 0]
    outward = np.concatenate([cosines, -cosines])
    pairs = KDTree(np.column_stack([ends, outward])).sparse_distance_matrix(
        KDTree(np.column_stack([ends, -outward])), _STRAIGHT, output_type="ndarray"
    )
    pairs = np.sort(pairs[pairs["i"] < pairs["j"]], order=["i", "j"])
    return ends[pairs["i"]], np.column_stack([pairs["i"], pairs["j"]]) % len(cosines)


def chain_of(pairs: IntArray, bars: int) -> IntArray:
    """A label for each bar, shared by those that `pairs` (joints, 2) connect."""
    graph = sparse.coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(bars, bars))
    return connected_components(graph, directed=False)[1]


def unbraced_lengths(geometry: Geometry, mechanisms: Mechanisms) -> Array:
    """(bars,): the length over which each buckles. A joint is unbraced where a mechanism kinks the line."""
    lengths, skeleton = geometry.lengths[:, 0], geometry.skeleton
    if not mechanisms.count:
        return lengths
    _, pairs = straight_joints(geometry)
    turns = skeleton.across(skeleton.spread(mechanisms.modes)) / lengths[:, None, None]
    first, second = pairs.T
    sense = np.sign((geometry.cosines[first] * geometry.cosines[second]).sum(axis=1))[..., None]
    kinks = np.linalg.norm(turns[first] - sense * turns[second], axis=(1, 2)) * lengths[first]
    chain = chain_of(pairs[kinks > 1e-4], len(lengths))
    return np.bincount(chain, lengths)[chain]
