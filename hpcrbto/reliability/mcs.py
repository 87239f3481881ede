"""Plain Monte Carlo sampling, with Clopper and Pearson's interval and the sample-average gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.probability.streams import generator, normals
from hpcrbto.reliability.interface import Estimate, LimitState, Request
from hpcrbto.reliability.sampling.blocks import cached_rows, seconds_per_sample, shared
from hpcrbto.reliability.sampling.events import Events
from hpcrbto.reliability.sampling.failures import tally_of
from hpcrbto.reliability.sampling.sampler import Sampler, band_scales, budget, carried, target_pf
from hpcrbto.reliability.sampling.sensitivity import Bands
from hpcrbto.reliability.sampling.tally import Tally

_FEWEST_PROBES = 100
_PATIENCE = 2.0  # nominal seconds without a failure, after which it asks whether there can be one


@dataclass(frozen=True)
class Options:
    """There are none: `cov` and `max_evaluations` decide the number of samples."""


def estimate(limit_state: LimitState, request: Request, options: Options) -> Estimate:
    return estimate_within(limit_state, request, budget(limit_state, request, signs_only=not request.gradient), 0)


def estimate_within(limit_state: LimitState, request: Request, evaluations: int, spent: int) -> Estimate:
    """With `spent` of the `evaluations` gone already."""
    plain, set_up = sampler(limit_state, request, evaluations - spent)
    spent += set_up
    first = first_stage(limit_state, request)
    patience = int(np.clip(_PATIENCE / seconds_per_sample(limit_state), 4 * first, max(2e6, 4 * first)))
    tally, stages = plain.converge(first, evaluations - spent, min(patience, 0.95 * (evaluations - spent)))
    if plain.met_failure(tally) or request.gradient or request.previous or tally.units >= evaluations - spent:
        return plain.estimate(tally, spent, stages)
    probes = min(first, evaluations - spent - tally.units)
    probes *= probes >= _FEWEST_PROBES
    if probes and not _fails_far_out(limit_state, request, probes):
        return replace(plain.estimate(tally, spent + probes, stages), converged=True)
    tally, stages = plain.converge(first, evaluations - spent - probes, after=(tally, stages))
    return plain.estimate(tally, spent + probes, stages)


def instead_of(
    method: str, limit_state: LimitState, request: Request, evaluations: int, spent: int, warning: str = ""
) -> Estimate:
    """Plain sampling under the name of a method that has nothing better to offer here."""
    plain = estimate_within(limit_state, request, evaluations, spent)
    return replace(plain, method=method, warnings=plain.warnings + ((warning,) if warning else ()), warm_start={})


def unless_fruitless(
    other: Sampler,
    first: int,
    patience: float,
    evaluations: int,
    spent: int,
    details: Callable[[Tally], dict[str, float]],
) -> Estimate:
    """Another sampler's estimate. If `patience` of its costlier units show no failure, plain sampling takes over."""
    tally, stages = other.converge(first, evaluations - spent, patience)
    if not tally.sums.any() and not other.request.gradient and evaluations > 2 * (spent + tally.evaluations):
        return instead_of(other.method, other.limit_state, other.request, evaluations, spent + tally.evaluations)
    return replace(other.estimate(tally, spent, stages), details=details(tally))


def first_stage(limit_state: LimitState, request: Request) -> int:
    """Enough for `cov` at Pf = 0.5, and more where they cost nothing, since β needs 1 - Pf as well."""
    if request.gradient and request.target_beta is not None:  # an optimiser ends there, and keeps its samples
        return int(min(1.1 / max(target_pf(request), 1e-12) / request.cov**2, 1e15))
    return int(max(1 / request.cov**2, min(0.005 / seconds_per_sample(limit_state), 4 / request.cov**2), 24))


def sampler(limit_state: LimitState, request: Request, evaluations: int) -> tuple[Sampler, int]:
    """The sampler, and the evaluations spent on setting it up."""
    scales, spent = band_scales(limit_state, request, "mcs", evaluations)
    state = {**carried(request, "mcs"), **scales}
    events, bands = Events(limit_state.modes), Bands.of(limit_state, request, state)

    def draw(source: np.random.Generator, count: int) -> Tally:
        return tally_of(limit_state, events, bands, normals(source, count, limit_state.dimension))

    rows = range(1, cached_rows(limit_state, not bands) + 1)
    return Sampler("mcs", limit_state, request, draw, rows, signs_only=not bands, binomial=True, state=state), spent


def _fails_far_out(limit_state: LimitState, request: Request, count: int) -> bool:
    points = normals(generator(request.seed, f"{request.purpose}/far"), count, limit_state.dimension)
    points *= np.linspace(1.5, 4.0, count)[:, None]
    columns = np.unique(np.concatenate([limit_state.modes.columns_of(event) for event in request.events]))
    return any(shared(limit_state, lambda piece: not (limit_state.margins(piece)[:, columns] >= 0).all(), points))
