"""The most likely point of every failure region that some given points lie in, by Hasofer and Lind's iteration.

In many dimensions a failing sample is mostly noise, and the mean of a few hundred still is. A design point is not.
These only aim an unbiased estimator, so rough ones will do, and a wrong one costs nothing but samples.
"""

import numpy as np
from scipy.special import log_ndtr

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.reliability.interface import LimitState
from hpcrbto.reliability.sampling.blocks import pieces
from hpcrbto.reliability.sampling.scout import Scout

_STEPS = 8
_DIFFERENCE = 1e-3
_APART = 0.7  # nearer centres are one to a sampler of unit variance
_NEGLIGIBLE = np.log(1e-5)
MOST_CENTRES = 600
_MOST_DIFFERENCED = 2000  # dimensions


def extended(scout: Scout, centres: Array, starts: tuple[Array, IntArray], patience: int) -> Array:
    """`centres`, with those reached from the `starts` (points and their columns) that lie behind none of them.

    It takes the starts in batches that double, and gives up after `patience` batches in a row with nothing new.
    """
    limit_state = scout.limit_state
    points, which = starts
    if limit_state.slopes is None and limit_state.dimension > _MOST_DIFFERENCED:
        return centres
    work = 2 if limit_state.slopes else limit_state.dimension + 1
    waiting, batch, fruitless = np.arange(len(points)), 4, 0
    while fruitless < patience and len(centres) < MOST_CENTRES:
        waiting = waiting[~_behind(points[waiting], centres)]
        count = min(batch, len(waiting), scout.left // (2 * _STEPS * work))
        if count < 1:
            break
        taken, waiting = waiting[:count], waiting[count:]
        outcomes = limit_state.pool.map(
            lambda rows: _descend(limit_state, points[rows], which[rows]),
            [taken[part] for part in pieces(limit_state, count, work)],
        )
        scout.spent += work * sum(steps for *_, steps in outcomes)
        found, own = (np.concatenate([outcome[part] for outcome in outcomes]) for part in (0, 1))
        if len(found):  # at a kink the iteration may end on a branch that does not fail by itself
            beyond = found * (1 + 0.3 / np.linalg.norm(found, axis=1, keepdims=True))
            found = found[scout.lowest(beyond, np.unique(own))[0] < 0]
        centres, added = _merged(centres, found)
        fruitless, batch = 0 if added else fruitless + 1, 2 * batch
    return centres


def _behind(points: Array, centres: Array) -> BoolArray:
    radii = np.linalg.norm(centres, axis=1)
    return (points @ centres.T >= radii * (radii - 0.2)).any(axis=1)


def _merged(centres: Array, found: Array) -> tuple[Array, bool]:
    known = len(centres)
    for point in found:
        if not (np.linalg.norm(centres - point, axis=1) < _APART).any():
            centres = np.vstack([centres, point])
    weight = log_ndtr(-np.linalg.norm(centres, axis=1))
    matter = weight >= weight.max(initial=-np.inf) + _NEGLIGIBLE
    return centres[matter], bool(matter[known:].any())


def _descend(limit_state: LimitState, points: Array, columns: IntArray) -> tuple[Array, IntArray, int]:
    """The design points that were reached, their columns, and the number of gradients that it took."""
    points, moved = np.array(points), np.full(len(points), np.inf)
    active, gradients = np.arange(len(points)), 0
    for step in range(_STEPS):
        margin, slope = _linearised(limit_state, points[active], columns[active])
        gradients += len(active)
        with np.errstate(all="ignore"):
            steepness = np.linalg.norm(slope, axis=1)
            toward = -slope / steepness[:, None]
            along = np.einsum("ij,ij->i", toward, points[active])
            distance = along + np.minimum(margin / steepness, 3.0)
        usable = np.isfinite(distance)
        active, target = active[usable], (np.maximum(distance, 0.0)[:, None] * toward)[usable]
        moved[active] = np.linalg.norm(target - points[active], axis=1)
        points[active] += (target - points[active]) * (1.0 if step < 3 else 0.5)  # damps a zigzag
        active = active[moved[active] > 0.15]
        if not len(active):
            break
    radii = np.linalg.norm(points, axis=1)
    reached = (moved < 1.0) & (radii > 0.5) & (radii < 37)
    return points[reached], columns[reached], gradients


def _linearised(limit_state: LimitState, points: Array, columns: IntArray) -> tuple[Array, Array]:
    count, dimension = points.shape
    if limit_state.slopes:
        points = np.asfortranarray(points)
        return limit_state.margins(points)[np.arange(count), columns], limit_state.slopes(points, columns)
    stencil = points[:, None, :] + _DIFFERENCE * np.eye(dimension + 1, dimension, -1)
    margins = limit_state.margins(np.asfortranarray(stencil.reshape(-1, dimension)))
    values = margins.reshape(count, dimension + 1, -1)[np.arange(count), :, columns]
    with np.errstate(invalid="ignore"):
        return values[:, 0], (values[:, 1:] - values[:, :1]) / _DIFFERENCE
