"""Mixtures of normal distributions with independent coordinates, and their fit to weighted points.

An error δ in a component's mean multiplies the variance of importance sampling by exp(|δ|²), and the plain fit has
|δ|² = dimension / points. So a fit here moves a parameter only by as much as stands out from its noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.probability.streams import normals

FEW_DIMENSIONS = 12
PLAIN_SHARE = 0.04
"""Of a defended mixture is the standard normal distribution, so that no weight exceeds the inverse of this."""


@dataclass(frozen=True)
class Mixture:
    shares: Array  # (components,) they add up to 1
    means: Array  # (components, dimension)
    stds: Array

    @classmethod
    def around(cls, centres: Array, shares: Array, std: float = 1.0) -> "Mixture":
        return cls(shares / shares.sum(), centres, np.full(centres.shape, std))

    @classmethod
    def of(cls, parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        shares = np.concatenate([share * part.shares for share, part in parts])
        means, stds = np.vstack([part.means for _, part in parts]), np.vstack([part.stds for _, part in parts])
        used = shares > 0
        return cls(shares[used] / shares.sum(), means[used], stds[used])

    def draw(self, source: np.random.Generator, count: int) -> Array:
        """Each component gets its share, stratified (Owen and Zhou 2000), which can only lower the error."""
        points = normals(source, count, self.means.shape[1])
        component = np.searchsorted(np.cumsum(self.shares)[:-1], (np.arange(count) + source.random(count)) / count)
        points *= self.stds.T.take(component, axis=1).T
        points += self.means.T.take(component, axis=1).T
        return points

    def weights(self, points: Array) -> Array:
        """The standard normal density over the mixture's."""
        rows = max((1 << 17) // len(self.shares), 16)
        with np.errstate(over="ignore", divide="ignore"):
            ratios = [np.exp(self._log_ratios(points[k : k + rows])).sum(axis=0) for k in range(0, len(points), rows)]
            return 1 / np.concatenate([np.zeros(0), *ratios])

    def widened(self) -> "Mixture":
        return Mixture(self.shares, self.means, np.maximum(self.stds, 1.0))

    def defended(self) -> "Mixture":
        """What is drawn from (Hesterberg 1995): narrow components get wide twins, and there are two at the origin."""
        dimension = self.means.shape[1]
        origin, one = np.zeros((1, dimension)), np.ones(1)
        reach = float(np.sqrt(self.shares @ (self.means**2).sum(axis=1) / dimension + 1))
        narrow = (self.stds < 1).any(axis=1)
        fitted = Mixture(self.shares * np.where(narrow, 0.55, 1.0), self.means, self.stds)
        twins = Mixture(self.shares * np.where(narrow, 0.45, 0.0), self.means, self.widened().stds)
        wide, plain = Mixture.around(origin, one, reach), Mixture.around(origin, one)
        return Mixture.of([(0.9, fitted), (0.9, twins), (0.1 - PLAIN_SHARE, wide), (PLAIN_SHARE, plain)])

    def refitted(self, points: Array, weights: Array) -> "Mixture":
        """One step of expectation and maximisation. Small regions get more than their share, to be seen at all."""
        logs = np.logaddexp(self._log_ratios(points), self.widened()._log_ratios(points))
        belonging = np.exp(logs - logs.max(axis=0))
        belonging /= belonging.sum(axis=0)
        masses = belonging * (weights / weights.sum())
        found = masses.sum(axis=1) ** 0.8
        trust = 0.85 / (1 + 3 * len(found) * ((weights / weights.sum()) ** 2).sum())
        shares = trust * found / found.sum() + (1 - trust) * self.shares
        means, stds = _fitted(self.means, self.stds, points, masses, belonging.sum(axis=1))
        return Mixture.of([(1.0, Mixture(np.where(shares > 1e-3 / len(shares), shares, 0.0), means, stds))])

    @cached_property
    def _coefficients(self) -> tuple[Array, Array, Array]:
        precision = self.stds**-2
        constant = np.log(self.shares) - (np.log(self.stds) + 0.5 * precision * self.means**2).sum(axis=1)
        return constant[:, None], precision * self.means, 0.5 * (1 - precision)

    def _log_ratios(self, points: Array) -> Array:
        """(components, points): of each one's share of the density over the standard normal density."""
        constant, linear, square = self._coefficients
        return constant + linear @ points.T + square @ (points * points).T


def clusters(source: np.random.Generator, points: Array, count: int, worth: float) -> Mixture:
    """Up to `count` components by k-means. Points from a Markov chain are each `worth` less than an independent one."""
    centres, distances = points[:1], np.full(len(points), np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, ((points - centres[-1]) ** 2).sum(axis=1))
        if distances.sum() > 0:
            centres = np.vstack([centres, points[source.choice(len(points), p=distances / distances.sum())]])
    for _ in range(8):
        nearest = ((centres**2).sum(axis=1)[:, None] - 2 * centres @ points.T).argmin(axis=0)
        members = (nearest == np.unique(nearest)[:, None]).astype(float)
        centres = members @ points / members.sum(axis=1, keepdims=True)
    means, stds = _fitted(np.zeros(centres.shape), np.ones(centres.shape), points, members, worth * members.sum(axis=1))
    if points.shape[1] <= FEW_DIMENSIONS:
        means = centres
    shares = np.sqrt(members.sum(axis=1))
    return Mixture(shares / shares.sum(), means, stds)


def _fitted(means: Array, stds: Array, points: Array, masses: Array, counts: Array) -> tuple[Array, Array]:
    """New means and stds from the old, given `masses` (components, points) worth at most `counts` points each."""
    dimension = points.shape[1]
    masses = masses / np.maximum(masses.sum(axis=1, keepdims=True), 1e-300)
    effective = np.clip(1 / np.maximum((masses**2).sum(axis=1), 1e-300), 1.0, np.maximum(counts, 1.0))[:, None]
    sample_means = masses @ points
    spread = np.maximum(masses @ points**2 - sample_means**2, 0.0)
    few = dimension <= FEW_DIMENSIONS
    variances = ((effective - 1) * spread + 3 * stds**2) / (effective + 2)
    shift = _significant(sample_means - means, (variances if few else np.maximum(variances, stds**2)) / effective)
    ratios = (spread + (sample_means - means - shift) ** 2) / stds**2
    common = _significant_ratio(ratios.mean(axis=1, keepdims=True), effective * dimension)
    ratios = common * _significant_ratio(ratios / common, effective)
    seen = effective > 3
    stds = stds * np.sqrt(np.where(seen, np.maximum(ratios, 3 / (effective + 2)), 1.0))
    return means + seen * shift, np.clip(stds, 1e-5 if few else 0.55, 10.0)


def _significant_ratio(ratios: Array, count: Array) -> Array:
    """For ratios of variances from `count` points, whose cube roots are nearly normal (Wilson and Hilferty)."""
    noise = 2 / (9 * count)
    return (1 + _significant(np.cbrt(ratios) - 1 + noise, noise)) ** 3


def _significant(change: Array, noise: Array) -> Array:
    """Entries far beyond their noise (a variance) stay whole. The rest of a row shrinks as one, by James and Stein."""
    size = change.shape[1]
    scores = change**2 / noise
    clear = scores > 2 * np.log(size) + 6
    rest, count = np.where(clear, 0.0, scores).sum(axis=1, keepdims=True), (~clear).sum(axis=1, keepdims=True)
    factor = np.maximum(1 - (count + np.sqrt(2 * count)) / np.maximum(rest, 1e-300), 0.0)
    return change * np.where(clear, 1.0, factor)
