"""The lower tail of an event's margin in a weighted sample, rounded so that it is smooth in the margins."""

from dataclasses import dataclass

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.modes import Event, Modes

_HUGE = 1e100
_SORTED_FIRST = 1 << 16


@dataclass(frozen=True)
class Band:
    samples: IntArray
    columns: IntArray
    unions: IntArray  # (columns,) which one each is part of
    weights: Array  # (samples, columns) the quantile's derivative in each level; they add up to 1
    parts: Array  # (samples, columns) the soft minimum's derivative

    def entries(self, room: int) -> tuple[IntArray, IntArray, Array]:
        """The weights as samples, columns and values, thinned to about `room` of them."""
        weights, count = self.weights.ravel(), max(len(self.columns), 1)
        entries: IntArray = np.flatnonzero(weights > 1e-8 * weights.max(initial=0.0))
        entries, weights = _thinned(entries, weights[entries], count, room)
        return self.samples[entries // count], self.columns[entries % count], weights

    def overlaps(self) -> Array:
        """(columns, columns) the weight that two columns share in the soft minima."""
        return self.weights.T @ self.parts * (self.unions[:, None] == self.unions)


class Tail:
    """`levels` (samples, columns) are margins in standard deviations, and -inf where undefined.

    A union's level is the soft minimum of its columns'. It counts as failed up to a shift, and less and less over a
    `band` above that: never on the failed side, where a margin may jump or be undefined.
    """

    def __init__(self, levels: Array, weights: Array, modes: Modes, event: Event, softness: float, band: float) -> None:
        self._columns, self._weights, self._softness, self._band = modes.columns_of(event), weights, softness, band
        self._levels = np.clip(levels if isinstance(event, str) else levels[:, self._columns], -_HUGE, _HUGE)
        self._union = modes.mode if event == "sum" else np.zeros(len(self._columns), int)
        self._least = self._soft_minima()  # (samples, unions)
        self.undefined = float(weights @ (self._least <= -_HUGE).sum(axis=1))

    def probability(self, shift: float) -> float:
        return float(self._weights @ _fade((self._least - shift) / self._band).sum(axis=1))

    def quantile(self, pf: float) -> float:
        """The shift at which the probability is `pf`."""
        pf = min(pf, 0.99 * float(self._weights.sum()))
        if self.undefined >= pf:
            return -np.inf
        least, weights = self._least.ravel(), np.repeat(self._weights, self._least.shape[1])
        sharp = _weighted_quantile(least, weights, pf)
        near = np.abs(least - sharp) <= self._band
        rest = pf - weights[~near & (least < sharp)].sum()
        offsets, weights = (least[near] - sharp) / self._band, weights[near]
        low, high = -1.0, 0.0
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (low, middle) if weights @ _fade(offsets - middle) >= rest else (middle, high)
        return float(sharp + self._band * high)

    def band(self, shift: float) -> "Band":
        """What the quantile depends on, if it lies at this shift."""
        place = np.clip((self._least - shift) / self._band, 1e-9, 1.0)
        density = self._weights[:, None] * place * (1 - place) * (self._least > shift - self._band)
        samples = np.flatnonzero(density.any(axis=1))
        gaps = (self._least[samples][:, self._union] - self._levels[samples]) / self._softness
        parts = np.exp(np.clip(gaps, -50.0, 0.0))
        weights = density[samples][:, self._union] * parts / max(density.sum(), 1e-300)
        used = weights.sum(axis=0) > 1e-9
        return Band(samples, self._columns[used], self._union[used], weights[:, used], parts[:, used])

    def _soft_minima(self) -> Array:
        starts = np.flatnonzero(np.diff(self._union, prepend=-1))
        if len(starts) == len(self._union):
            return self._levels
        if len(starts) == 1:
            least = self._levels.min(axis=1, keepdims=True)
            gaps = least - self._levels
        else:
            least = np.minimum.reduceat(self._levels, starts, axis=1)
            gaps = least[:, self._union] - self._levels
        gaps /= self._softness
        parts = np.exp(np.maximum(gaps, -50.0, out=gaps), out=gaps)
        totals = parts.sum(axis=1, keepdims=True) if len(starts) == 1 else np.add.reduceat(parts, starts, axis=1)
        return least - self._softness * np.log(totals)


def _fade(place: Array) -> Array:
    place = np.clip(place, 0.0, 1.0)
    return (1 - place) ** 2 * (1 + 2 * place)


def _weighted_quantile(values: Array, weights: Array, mass: float) -> float:
    count = _SORTED_FIRST
    while True:
        lowest = np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
        order = lowest[np.argsort(values[lowest])]
        place = np.searchsorted(np.cumsum(weights[order]), mass)
        if place < len(order):
            return float(values[order[place]])
        count *= 8


def _thinned(entries: IntArray, weights: Array, columns: int, room: int) -> tuple[IntArray, Array]:
    """Systematic resampling within each column, which keeps the column's own total."""
    if len(entries) <= room:
        return entries, weights
    order = np.argsort(entries % columns, kind="stable")
    entries, weights = entries[order], weights[order]
    totals = np.bincount(entries % columns, weights, columns)
    draws = np.where(totals > 0, 1 + (room * np.sqrt(totals) / np.sqrt(totals).sum()).astype(int), 0)
    column = np.repeat(np.arange(columns), draws)
    share = (np.arange(len(column)) - (np.cumsum(draws) - draws)[column] + 0.5) / draws[column]
    places = np.searchsorted(np.cumsum(weights), np.cumsum(totals)[column] - share * totals[column])
    chosen, which = np.unique(np.minimum(places, len(entries) - 1), return_inverse=True)
    return entries[chosen], np.bincount(which, totals[column] / draws[column])
