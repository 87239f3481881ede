"""Finds the failure regions, and fits a mixture to them for importance sampling.

Each search makes up for another's blind spot. Subset simulation follows the margin downhill, even into a small
region. A widened sample meets regions to which no slope leads. Design points stay sharp in many dimensions, and are
sought for every column. Then a second subset simulation, which the fit has not seen, tests whether it covers them.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from hpcrbto.arrays import Array, IntArray
from hpcrbto.modes import Event
from hpcrbto.reliability.interface import LimitState, Request
from hpcrbto.reliability.sampling.centres import MOST_CENTRES, extended
from hpcrbto.reliability.sampling.ladder import Ladder, climb
from hpcrbto.reliability.sampling.mixture import FEW_DIMENSIONS, Mixture, clusters
from hpcrbto.reliability.sampling.sampler import allowed_errors
from hpcrbto.reliability.sampling.scout import Scout, particles, proposals

MOST_SEPARATE_STATES = 8
"""Up to this many limit states are each searched for, even where only the system's Pf is asked for."""

_SAMPLES_PER_SEARCH = 20  # about how many pilot samples one search takes
_FEWEST_PARTICLES = 30
_COMMON = 0.2  # plain sampling cannot be bettered for an event as likely as this
_CHAIN_WORTH = 0.15
_USUAL_VARIANCE = 10.0  # where no samples are left to measure it
_WIDEST = 6.0
_MOST_RELAXED = 30  # dimensions


@dataclass(frozen=True)
class Fit:
    """For one event."""

    mixture: Mixture | None  # None: it found no failure, or else failure is common
    pf: float  # rough
    variance: float = 1.0  # of one sample, over Pf squared
    unseen: float = 0.0  # the share of Pf that the mixture hardly reaches
    reached: float = 1.0  # the probability of the ladder's last rung, which holds the failure region if it found one


@dataclass(frozen=True)
class Survey:
    mixture: Mixture | None  # ready to draw from; None where plain sampling is as good
    pf: float  # rough, of the system
    variance: float  # these two are as in `Fit`
    unseen: float
    bounds: Mapping[Event, float]  # generous ones, on each event that was searched for
    evaluations: int


def survey(limit_state: LimitState, request: Request, evaluations: int) -> Survey:
    """Spends at most `evaluations`."""
    scout = Scout(limit_state, request, "survey", evaluations)
    events = _searched(limit_state, request, evaluations)
    fits: list[Fit] = []
    for done, event in enumerate(events):
        scout.limit = scout.spent + (evaluations - scout.spent) // (len(events) - done)
        count = particles(limit_state, request, scout.left / _SAMPLES_PER_SEARCH)
        fits.append(_fit(scout, limit_state.modes.columns_of(event), count, request.cov))
    pf = np.array([fit.pf for fit in fits])
    shares = _shares(events, request, fits)
    mixture = None
    if any(fit.mixture for fit in fits) and (pf.max() < _COMMON or _asks_for_states(request)):
        plain = Mixture.around(np.zeros((1, limit_state.dimension)), np.ones(1))
        mixture = Mixture.of([(share, fit.mixture or plain) for share, fit in zip(shares, fits, strict=True)])
        mixture = mixture.defended()
    variance, unseen = (pf @ [[fit.variance, fit.unseen] for fit in fits] / (pf.sum() or 1.0)).tolist()
    bounds = {event: 100 * (fit.pf or fit.reached) for event, fit in zip(events, fits, strict=True)}
    bounds.setdefault("system", sum(bounds.values()))
    return Survey(mixture, min(float(pf.sum()), 1.0), variance, unseen, bounds, scout.spent)


def _asks_for_states(request: Request) -> bool:
    return not all(isinstance(event, str) for event in request.events)


def _searched(limit_state: LimitState, request: Request, evaluations: int) -> list[Event]:
    """The limit states one by one where that is affordable: a ladder for the system follows only the steepest."""
    states = len(limit_state.modes.names)
    asked = [event for event in request.events if not isinstance(event, str)]
    if states <= MOST_SEPARATE_STATES and evaluations >= 400 * _SAMPLES_PER_SEARCH * states:
        return list(range(states))
    if states == 1 or evaluations < 100 * _SAMPLES_PER_SEARCH * (len(asked) + 1):
        return ["system"]
    return list(asked) if len(asked) == states else ["system", *asked]


def _shares(events: list[Event], request: Request, fits: list[Fit]) -> Array:
    """Of the samples, for each search: by its part in the errors that are asked for, and a little for every one."""
    pf, variance = np.array([fit.pf for fit in fits]), np.array([fit.variance for fit in fits])
    found = pf > 0
    shares = 0.15 * found / max(int(found.sum()), 1)
    asked = np.array([event in request.events for event in events])
    need = variance * (pf / np.maximum(allowed_errors(request, pf), 1e-300)) ** 2
    for wish in (pf * np.sqrt(variance), asked * need):
        shares = shares + wish / (wish.sum() or 1.0)
    return shares


def _fit(scout: Scout, columns: IntArray, count: int, cov: float) -> Fit:
    ladder = _climb(scout, columns, count)
    if ladder.pf > _COMMON:
        return Fit(None, ladder.pf, (1 - ladder.pf) / ladder.pf)
    far = _far_failures(scout, columns, count)
    centres = scout.normals(0)
    for starts, patience in ((_shuffled(scout, ladder), 2), (far, 3), (scout.starts(columns), 2)):
        centres = extended(scout, centres, starts, patience)
    centres = _completed(scout, columns, centres, count)
    parts = [*_around(centres), *_clustered(scout, ladder.points), *_relaxed(scout, columns, far[0][: count // 16])]
    if not parts:
        return Fit(None, 0.0, reached=ladder.probability)
    guess = ladder.pf or float(ndtr(-np.linalg.norm(centres, axis=1)).sum())
    mixture, pf, variance = _refined(scout, columns, Mixture.of(parts), guess, count, cov)
    unseen = 0.0
    for attempt in range(3):
        if not ladder.pf or scout.left < (len(ladder.rungs) + 2) * count:
            break
        test = _climb(scout, columns, count)
        # A point is out of reach if drawing it just once would move the estimate by its standard error.
        missed = mixture.defended().weights(test.points) > pf * max(variance, 4.0) / cov
        unseen = float(missed.mean()) if len(missed) else 0.0
        if not missed.any() or scout.left < count or (attempt == 2 and unseen > cov):
            break
        known = len(centres)
        centres = extended(scout, centres, (test.points[missed], test.columns[missed]), 2)
        added = [*_around(centres[known:]), *_clustered(scout, test.points[missed])]
        mixture = Mixture.of([(1.0, mixture), (max(unseen, 0.15), Mixture.of(added))])
        mixture, pf, variance = _refined(scout, columns, mixture, pf, count, cov)
        if unseen < cov / 2:
            break
    if not pf and not ladder.pf and not len(far[0]):
        return Fit(None, 0.0, reached=ladder.probability)
    return Fit(mixture, pf or ladder.pf or 1e-300, variance, unseen, ladder.probability)


def _climb(scout: Scout, columns: IntArray, count: int) -> Ladder:
    """Leaves the rest of the search a third of what there is."""
    if count < _FEWEST_PARTICLES:
        return Ladder(np.zeros((0, 3)), 1.0, 0.0, scout.normals(0), columns[:0])
    reserve = min(scout.left // 3, scout.left - count)
    scout.limit -= reserve
    ladder = climb(scout, columns, count)
    scout.limit += reserve
    return ladder


def _shuffled(scout: Scout, ladder: Ladder) -> tuple[Array, IntArray]:
    order = scout.source.permutation(len(ladder.points))
    return ladder.points[order], ladder.columns[order]


def _far_failures(scout: Scout, columns: IntArray, count: int) -> tuple[Array, IntArray]:
    """The failing points of a sample that grows ever wider, the least widened first."""
    count = min(count, scout.left // 2)
    points = scout.normals(count) * np.geomspace(1.3, _WIDEST, count)[:, None]
    level, column = scout.lowest(points, columns)
    return points[level < 0], column[level < 0]


def _completed(scout: Scout, columns: IntArray, centres: Array, count: int) -> Array:
    """Where regions are many, nearly every far point lies in a known one. So these are drawn back to just outside."""
    for _ in range(8):
        if not 2 <= len(centres) < MOST_CENTRES or scout.left < 4 * count:
            break
        points = _WIDEST * scout.normals(count)
        depth = (points @ centres.T / (centres**2).sum(axis=1)).max(axis=1)
        points /= np.maximum(depth / 0.92, 1.0)[:, None]
        level, column = scout.lowest(points, columns)
        known, centres = len(centres), extended(scout, centres, (points[level < 0], column[level < 0]), 2)
        if len(centres) == known:
            break
    return centres


def _around(centres: Array) -> list[tuple[float, Mixture]]:
    if not len(centres):
        return []
    logs = log_ndtr(-np.linalg.norm(centres, axis=1))
    return [(1.0, Mixture.around(centres, np.exp(0.6 * (logs - logs.max()))))]


def _clustered(scout: Scout, points: Array) -> list[tuple[float, Mixture]]:
    if not len(points):
        return []
    if points.shape[1] <= FEW_DIMENSIONS:
        return [(0.7, clusters(scout.source, points, min(len(points) // 20 + 1, 12), _CHAIN_WORTH))]
    several = min(len(points) // 80 + 1, 6)
    return [(0.4, clusters(scout.source, points, count, _CHAIN_WORTH)) for count in sorted({1, several})]


def _relaxed(scout: Scout, columns: IntArray, points: Array) -> list[tuple[float, Mixture]]:
    """Lets far failing points drift, each within its region, to where that region's probability lies."""
    dimension = points.shape[1]
    moves = 16 + 2 * dimension
    points = points[: max(scout.left, 0) // (3 * moves)]
    if dimension > _MOST_RELAXED or not len(points):
        return []
    step = np.full((len(points), 1), 0.4)
    for _ in range(moves):
        moved = proposals(scout.source, points, step)
        inside = scout.lowest(moved, columns)[0][:, None] < 0
        points, step = np.where(inside, moved, points), np.minimum(step * np.where(inside, 1.25, 0.85), 0.9)
    return [(0.5, clusters(scout.source, points, min(len(points), 12), 1.0))]


def _refined(
    scout: Scout, columns: IntArray, mixture: Mixture, pf: float, count: int, cov: float
) -> tuple[Mixture, float, float]:
    """Refits the mixture to its own samples while that pays. Also gives Pf and the relative variance, roughly."""
    variance = _USUAL_VARIANCE
    for round_ in range(6):
        size = min(max(count, 12 * len(mixture.shares), _FEWEST_PARTICLES), scout.left // 2)
        if size < _FEWEST_PARTICLES:
            break
        defended = mixture.defended()
        points = defended.draw(scout.source, size)
        points = points[scout.lowest(points, columns)[0] < 0]
        weights = defended.weights(points)
        if not weights.any():
            return mixture, pf if round_ else 0.0, float(size)
        before, pf = variance, float(weights.sum() / size)
        variance = float(((weights / pf) ** 2).sum() / size - 1)
        mixture = mixture.refitted(points, weights)
        settled = variance < size / 50 and (variance > 0.75 * before or variance / cov**2 < 6 * size)
        if round_ and settled:
            break
    return mixture, pf, max(variance, 0.1)
