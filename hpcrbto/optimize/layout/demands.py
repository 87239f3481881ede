"""What a layout has to meet, in one measure: its overload, the share of capacity that it lacks.

Unlike β, the overload is finite and of order 1 from the full domain down to a mechanism.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from hpcrbto.arrays import Array, IntArray
from hpcrbto.models.offers.layout import Domain
from hpcrbto.optimize.interface import Target
from hpcrbto.optimize.layout.surfaces import Guesses, Planes, Rays, Surface, capacities, first_guesses
from hpcrbto.optimize.problem import Instance

_MOST_VARIABLES_FOR_RAYS = 24
_BIAS = 0.12
_MOST_BIASED = 4
_NEGLIGIBLE_SHARE = 1e-5
_LARGEST_OVERLOAD = 1e4


@dataclass(frozen=True)
class Cut:
    """A tangent to the overload. The design meets a demand where none of its cuts is above 0."""

    key: int
    overload: float
    shares: Array  # (columns,) adding up to 1
    gradient: Callable[[], Array]  # by this rank's densities; collective


@dataclass(frozen=True)
class Reading:
    cuts: tuple[Cut, ...]
    evaluations: int
    betas: tuple[float, ...] = ()  # for each target
    guesses: Guesses | None = None  # for the next reading

    @property
    def worst(self) -> Cut:
        return max(self.cuts, key=lambda cut: cut.overload)


class Demand(Protocol):
    @property
    def targets(self) -> tuple[Target, ...]: ...

    def read(self, instance: Instance, domain: Domain, owned: IntArray, guesses: Guesses | None) -> Reading:
        """Collective over the world."""


@dataclass(frozen=True)
class Factored:
    """At the mean, a safety factor times each response stays within its capacity."""

    factor: float
    targets: tuple[Target, ...] = ()

    def read(self, instance: Instance, domain: Domain, owned: IntArray, guesses: Guesses | None) -> Reading:
        analysis, means, scales = instance.analysis, instance.variables.means(), capacities(instance)
        overloads = (self.factor * analysis.respond(means) - analysis.capacity(means))[0] / scales
        overloads = np.minimum(np.nan_to_num(overloads, nan=np.inf), _LARGEST_OVERLOAD)
        cuts = []
        for column in np.flatnonzero(domain.structural):
            gradient = partial(analysis.size_gradient, means, np.array([column]), -self.factor / scales[[column]])
            cuts.append(Cut(int(column), float(overloads[column]), np.eye(len(scales))[column], gradient))
        return Reading(tuple(cuts), 1)


@dataclass(frozen=True)
class Reliable:
    """Each target's overload is the shift of all structural margins at which its probability is just met.

    Where columns take over from each other it has kinks, on which optima lie. So beside its tangent here come those
    at which one column is somewhat worse, and the optimiser sees a kink before it gets there.
    """

    targets: tuple[Target, ...]

    def read(self, instance: Instance, domain: Domain, owned: IntArray, guesses: Guesses | None) -> Reading:
        beta = max(target.beta for target in self.targets)
        surface: Surface
        if uses_rays(instance):
            surface = Rays(instance, min(target.pf for target in self.targets))
        else:
            planes = partial(Planes, instance, spread=domain.whole, owned=owned)
            surface = planes(guesses or first_guesses(instance, beta, planes))
        events = [_Event(surface, instance, domain, target) for target in self.targets]
        width = len(surface.scales) + 1
        cuts = [replace(cut, key=width * row + cut.key) for row, event in enumerate(events) for cut in event.cuts()]
        betas = tuple(float(-ndtri(min(event.probability(np.zeros(width - 1)), 1.0))) for event in events)
        reading = Reading(tuple(cuts), surface.evaluations, betas)
        if isinstance(surface, Planes):
            return replace(reading, guesses=surface.improved(reading.worst.overload * domain.structural, beta))
        return reading


def uses_rays(instance: Instance) -> bool:
    return not instance.analysis.collective and instance.variables.dimension <= _MOST_VARIABLES_FOR_RAYS


class _Event:
    def __init__(self, surface: Surface, instance: Instance, domain: Domain, target: Target) -> None:
        modes = instance.analysis.modes
        self._surface, self._target = surface, target
        events = range(len(modes.names)) if target.event == "sum" else [target.event]
        self._unions = [modes.columns_of(event) for event in events]
        self._moving = np.zeros(modes.columns)
        self._moving[modes.columns_of(target.event)] = domain.structural[modes.columns_of(target.event)]

    def probability(self, shifts: Array) -> float:
        radii = self._surface.roots(shifts)[0]
        return sum(self._surface.beyond(radii[:, columns].min(axis=1))[0] for columns in self._unions)

    def cuts(self) -> Iterator[Cut]:
        if not self._moving.any():
            return
        yield (plain := self._cut(0, np.zeros(len(self._moving))))
        if self._moving.sum() > 1 and plain.overload < _LARGEST_OVERLOAD:
            biases = _BIAS * max(1.0, 1 + plain.overload) * np.eye(len(self._moving))
            biased = [
                self._cut(1 + column, biases[column]) for column in np.flatnonzero(self._moving * (plain.shares < 0.97))
            ]
            new = [cut for cut in biased if np.abs(cut.shares - plain.shares).max() > 0.03]
            yield from sorted(new, key=lambda cut: -cut.overload)[:_MOST_BIASED]

    def _cut(self, key: int, bias: Array) -> Cut:
        surface, moving = self._surface, self._moving

        def excess(shift: float) -> float:
            return float(np.log(self.probability(shift * moving - bias) / self._target.pf + 1e-6))

        low, high = surface.span[0], surface.span[1] + bias.max()
        hopeless = excess(high) > 0  # limit states that no layout moves fail too often by themselves
        shift = high if hopeless else brentq(excess, low, high, xtol=1e-9) if excess(low) > 0 else low
        rays, columns, radii, weights = self._crossings(shift * moving - bias)
        centre = np.where(moving > 0, surface.centre - bias, np.inf)
        if centre.min() + shift < 1e-7 or not len(rays):  # a column that hardly scatters decides
            rays, columns, radii, weights = np.zeros(1, int), centre.argmin(keepdims=True), np.zeros(1), np.ones(1)
        shares = np.bincount(columns, weights, len(moving))
        overload = _LARGEST_OVERLOAD if hopeless else float(shift - bias @ shares)
        return Cut(key, overload, shares * (not hopeless), partial(surface.gradient, rays, columns, radii, -weights))

    def _crossings(self, shifts: Array) -> tuple[IntArray, IntArray, Array, Array]:
        """Where the rays enter the failure region, each with its share in the change of the probability."""
        radii, rates = self._surface.roots(shifts)
        weights, rays = np.zeros(radii.shape), np.arange(len(radii))
        for union in self._unions:
            first = union[radii[:, union].argmin(axis=1)]
            weights[rays, first] -= (
                self._surface.beyond(radii[rays, first])[1] * rates[rays, first] * self._moving[first]
            )
        rays, columns = np.nonzero(weights > _NEGLIGIBLE_SHARE * weights.sum())
        return rays, columns, radii[rays, columns], weights[rays, columns] / weights[rays, columns].sum()
