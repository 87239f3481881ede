"""Separable Monte Carlo (Smarslok, Haftka and Kim 2006): each costly response meets many cheap capacities.

Samples are drawn in sets, and within a set every response is compared with every capacity. The sets are independent,
so their scatter gives the interval. Variables that enter both sides stay with their response.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.errors import InputError
from hpcrbto.probability.streams import normals
from hpcrbto.reliability import mcs
from hpcrbto.reliability.interface import Estimate, LimitState, Request, Separation
from hpcrbto.reliability.intervals import Undefined
from hpcrbto.reliability.sampling.blocks import cached_rows, column_scales, seconds_per_sample
from hpcrbto.reliability.sampling.events import Events, failing_rows
from hpcrbto.reliability.sampling.sampler import Sampler, budget, carried
from hpcrbto.reliability.sampling.sensitivity import Bands, room_for
from hpcrbto.reliability.sampling.tally import Nearest, Tally

_FEWEST_SETS = 24


@dataclass(frozen=True)
class Options:
    capacities: int = 64  # that each response meets

    def __post_init__(self) -> None:
        if not 2 <= self.capacities <= 4096:
            raise InputError("capacities", f"must be from 2 to 4096, but is {self.capacities}")


def estimate(limit_state: LimitState, request: Request, options: Options) -> Estimate:
    evaluations, separation = budget(limit_state, request), limit_state.separation
    if separation is None or not separation.capacity_only.any():
        plain = mcs.estimate_within(limit_state, request, evaluations, 0)
        warning = "no random variable enters a capacity alone, so separable sampling drew plain samples"
        return replace(plain, method="separable", warnings=(*plain.warnings, warning), warm_start={})
    state, spent = dict(carried(request, "separable")), 0
    if "scales" not in state:
        state["scales"], spent = column_scales(limit_state, request, evaluations // 10 if request.gradient else 0)
    size = max(min(options.capacities, evaluations // _FEWEST_SETS), 1)
    sampler = _sampler(limit_state, request, separation, size, state)
    first = max(int(1 / request.cov**2 / size), _FEWEST_SETS)
    patience = max(first, min(2e5, 2 / seconds_per_sample(limit_state)) / size)
    tally, stages = sampler.converge(first, evaluations - spent, patience)
    if not tally.sums.any() and not request.gradient and evaluations > 2 * (spent + tally.evaluations):
        plain = mcs.estimate_within(limit_state, request, evaluations, spent + tally.evaluations)
        return replace(plain, method="separable", warm_start={})
    return replace(sampler.estimate(tally, spent, stages), details={"comparisons": tally.evaluations * size})


def _sampler(
    limit_state: LimitState, request: Request, separation: Separation, size: int, state: dict[str, Array]
) -> Sampler:
    events, free = Events(limit_state.modes), np.flatnonzero(separation.capacity_only)
    bands = Bands(events, request.events, state["scales"], room_for(limit_state)) if request.gradient else None

    def draw(source: np.random.Generator, sets: int) -> Tally:
        """Sample k is in set k % sets, so that a shift by `sets` rows pairs it with the next of its set."""
        points = normals(source, sets * size, limit_state.dimension)
        responses, capacities = separation.response(points), separation.capacity(points)

        def paired(rows: IntArray, shift: int) -> Array:
            mixed = points.T.take(rows, axis=1)
            mixed[free] = points.T[free].take(rows - shift, axis=1, mode="wrap")
            return mixed.T

        everyone = np.arange(len(points))
        apart = np.array_equal(separation.capacity(paired(everyone, sets)), np.roll(capacities, sets, axis=0))
        values, seen = np.zeros((sets, events.count)), None
        for shift in range(0, len(points), sets):
            met = np.roll(capacities, shift, axis=0) if apart else separation.capacity(paired(everyone, shift))
            with np.errstate(invalid="ignore"):
                margins = met - responses
            rows = failing_rows(margins)
            counts, failing = events.counts(~(margins[rows] >= 0)), paired(rows, shift)
            np.add.at(values, rows % sets, counts / size**2)
            undefined = replace(Undefined.of(failing, margins[rows]), among=len(points))
            kept = bands.collect(paired(everyone, shift), margins, 1 / size**2) if bands else ()
            found = Tally.of(0, 0, values[:0], Nearest.of(failing, counts), undefined, kept)
            seen = found if seen is None else seen + found
        assert seen is not None
        return Tally.of(sets, len(points), values, seen.nearest, seen.undefined, seen.kept)

    rows = range(1, max(cached_rows(limit_state) // size, 1) + 1)
    return Sampler("separable", limit_state, request, draw, rows, work=size, state=state)
