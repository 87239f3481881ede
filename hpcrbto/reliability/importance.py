"""Importance sampling from a mixture that a pilot has fitted to all the failure regions that it could find.

The pilot's points never enter the estimate, which is therefore unbiased.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.reliability import mcs
from hpcrbto.reliability.interface import Estimate, LimitState, Probability, Request
from hpcrbto.reliability.sampling.blocks import cached_rows, seconds_per_sample
from hpcrbto.reliability.sampling.events import Events
from hpcrbto.reliability.sampling.failures import tally_of
from hpcrbto.reliability.sampling.mixture import PLAIN_SHARE, Mixture
from hpcrbto.reliability.sampling.sampler import Sampler, band_scales, budget, carried
from hpcrbto.reliability.sampling.sensitivity import Bands
from hpcrbto.reliability.sampling.survey import Survey, survey
from hpcrbto.reliability.sampling.tally import Tally

PILOT_SHARE = 0.4
"""Of the evaluations, at most."""
_GRADIENT_SECONDS = 0.05


@dataclass(frozen=True)
class Options:
    """There are none: the pilot chooses the mixture."""


def estimate(limit_state: LimitState, request: Request, options: Options) -> Estimate:
    evaluations = budget(limit_state, request)
    kept, spent = continued(limit_state, request, evaluations)
    if kept:
        return kept
    found = survey(limit_state, request, int(PILOT_SHARE * (evaluations - spent)))
    spent += found.evaluations
    if found.mixture is None:
        plain = mcs.instead_of("importance", limit_state, request, evaluations, spent)
        return replace(plain, reason="no mixture would beat plain sampling")
    return estimate_from(limit_state, request, found, evaluations, spent)


def continued(limit_state: LimitState, request: Request, evaluations: int) -> tuple[Estimate | None, int]:
    """The estimate from the very samples of `request.previous` if they still serve, and the evaluations spent."""
    state = carried(request, "importance")
    if "stages" not in state:  # a verification leaves its mixture, but no samples to keep
        return None, 0
    mixture = Mixture(state["shares"], state["means"], state["stds"])
    weighted, spent = _sampler(limit_state, request, mixture, evaluations)
    return replace(weighted, state={**weighted.state, "stages": state["stages"]}).repeated(evaluations, spent)


def estimate_from(
    limit_state: LimitState, request: Request, found: Survey, evaluations: int, spent: int, presized: bool = False
) -> Estimate:
    assert found.mixture is not None
    weighted, set_up = _sampler(limit_state, request, found.mixture, evaluations - spent)
    first = max(2 / request.cov**2, 1000)
    if request.gradient:  # only a fifth of the samples lie in its band
        first = np.clip(_GRADIENT_SECONDS / seconds_per_sample(limit_state), first, 5 * first)
    result = weighted.finished(int(first), evaluations, spent + set_up, presized)
    return replace(_with_unseen(result, found.unseen, request.cov), details={"components": len(found.mixture.shares)})


def _sampler(limit_state: LimitState, request: Request, mixture: Mixture, evaluations: int) -> tuple[Sampler, int]:
    """The sampler, and the evaluations spent on setting it up."""
    scales, spent = band_scales(limit_state, request, "importance", evaluations)
    state = {"shares": mixture.shares, "means": mixture.means, "stds": mixture.stds, **scales}
    events, bands = Events(limit_state.modes), Bands.of(limit_state, request, state)

    def draw(source: np.random.Generator, count: int) -> Tally:
        return tally_of(limit_state, events, bands, mixture.draw(source, count), mixture.weights)

    rows = range(1, cached_rows(limit_state) + 1)
    weighted = Sampler("importance", limit_state, request, draw, rows, signs_only=not bands, state=state)
    return replace(weighted, largest=1 / PLAIN_SHARE, aimed=True), spent


def _with_unseen(result: Estimate, unseen: float, cov: float) -> Estimate:
    """Raises the intervals' upper ends by the share of Pf that the mixture was seen to miss, where that matters."""
    if unseen <= cov or not result.system.pf:
        return result
    extra = result.system.pf * unseen / max(1 - unseen, 0.01)

    def raised(probability: Probability) -> Probability:
        low, high = probability.interval or (0.0, 1.0)
        return replace(probability, interval=(low, min(high + extra, max(high, 1.0))))

    warning = (
        f"importance sampling hardly reaches about {unseen:.0%} of the failures that subset simulation finds, "
        'and its interval allows for that: method = "subset" may suit this problem better'
    )
    return replace(
        result,
        system=raised(result.system),
        total=raised(result.total),
        states=tuple(map(raised, result.states)),
        converged=False,
        warnings=(*result.warnings, warning),
    )
