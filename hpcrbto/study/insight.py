"""What the report needs from the model: which variables matter, how β moves with them, and each response's scatter.

It runs after the verdict and cannot change it, on a small allowance of evaluations. A part that this cannot pay for
is left out, with the reason.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from hpcrbto.arrays import Array, Samples
from hpcrbto.errors import InputError, RunError
from hpcrbto.models.protocol import Analysis
from hpcrbto.models.variables import stated_variables
from hpcrbto.modes import Event
from hpcrbto.optimize.problem import Instance
from hpcrbto.probability.streams import generator, normals
from hpcrbto.reliability import directional, importance
from hpcrbto.reliability.interface import Estimate, LimitState, Request
from hpcrbto.reliability.sampling.blocks import seconds_per_sample, shared
from hpcrbto.study.influence import (
    Slopes,
    grazing_share,
    influences,
    is_differenced,
    slopes_at_design_points,
    slopes_on_surface,
)
from hpcrbto.study.session import Findings, Session
from hpcrbto.study.summary import headline_event

_SECONDS = 0.06  # nominal, for a cheap model
_SHARE_OF_RUN = 0.05
_MOST_EVALUATIONS = 200_000
_LEAST_FOR_RAYS = {1: 100, 2: 500, 3: 2000, 4: 6000}  # evaluations, by dimension
_LEAST_FOR_SAMPLING = 6000
_AGREEMENT_IN_BETA = {True: 0.2, False: 0.6}  # by whether the run's own figure is unbiased
_MOST_GRAZING = 0.02
_MOST_VARIABLES = 1000
_SAMPLES = range(50, 20_000)
_MOST_HISTOGRAMS, _BINS = 6, 40


def insight(session: Session, findings: Findings) -> dict[str, Any]:
    """Collective."""
    evidence = findings.verified or findings.estimate
    if evidence is None or not session.job.random:
        return {}
    with session.timed("insight"), np.errstate(all="ignore"):
        instance = findings.problem.at(findings.x)
        if session.job.model.kind == "python":
            instance = replace(instance, analysis=_Forgiving(instance.analysis))
        allowance = _allowance(session, findings, instance.limit_state())
        count = min(allowance // 3, _SAMPLES.stop)
        return {
            **_histograms(session, instance, evidence, count),
            **_influences(session, findings, instance, allowance - count * (count >= _SAMPLES.start)),
        }


class _Forgiving(Analysis):
    """A user's function that raises at a point which only we ask for must not cost the run its results."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self.modes, self.cost = analysis, analysis.modes, analysis.cost
        self.response_variables = analysis.response_variables

    def respond(self, samples: Samples) -> Array:
        try:
            return self._analysis.respond(samples)
        except (RunError, InputError):
            return np.full(self.capacity(samples).shape, np.nan)

    def capacity(self, samples: Samples) -> Array:
        return self._analysis.capacity(samples)


def _allowance(session: Session, findings: Findings, limit_state: LimitState) -> int:
    """In evaluations. Those of a user's function are counted against the run's, however quick they seem."""
    job, each = session.job, seconds_per_sample(limit_state)
    sampled = findings.verified or findings.estimate
    assert sampled is not None
    earlier = findings.effort.get(
        "evaluations", findings.estimate.evaluations if findings.verified and findings.estimate else 0
    )
    run = earlier + sampled.evaluations * seconds_per_sample(limit_state, signs_only=True) / each
    allowance = max(_SECONDS / each, _SHARE_OF_RUN * run)
    if job.model.kind == "python":
        allowance = min(allowance, 2 * _SHARE_OF_RUN * min(run, job.reliability.max_evaluations or run))
    return int(min(allowance, _MOST_EVALUATIONS))


def _influences(session: Session, findings: Findings, instance: Instance, allowance: int) -> dict[str, Any]:
    event, evidence = headline_event(session, findings), findings.verified or findings.estimate
    assert evidence is not None
    if not 0 < evidence.of(event).pf < 1:
        return {"no_variables": "β is unbounded, so it does not move with any variable"}
    if len(instance.variables.names) > _MOST_VARIABLES:
        return {"no_variables": f"there are more than {_MOST_VARIABLES:,} variables"}
    slopes, method = _over_the_surface(session, instance, event, evidence, allowance), "surface"
    if slopes is None:
        slopes, method = _first_order(findings, instance, event, allowance), "design_points"
    if slopes is None:
        return {"no_variables": "it would have taken too many evaluations of the model"}
    stated = stated_variables(session.job, findings.problem.model, instance.design.named)
    found, point = influences(instance.variables, stated, slopes), failure_point(findings, instance, event)
    for name, (drawn,) in instance.variables.to_physical(point[None]).items() if point is not None else ():
        found[name]["at_failure"] = [drawn.min(), drawn.max()] if drawn.ndim else drawn
    state = {} if isinstance(event, str) else {"limit_state": instance.analysis.modes.names[event]}
    return {"method": method, **state, "variables": found}


def failure_point(findings: Findings, instance: Instance, event: Event = "system") -> Array | None:
    """The most likely one that the run met, in standard normal space."""
    points = [
        probability.design_point
        for estimate in (findings.estimate, findings.verified)
        if estimate is not None
        for probability in ((estimate.system, *estimate.states) if isinstance(event, str) else [estimate.of(event)])
        if probability.design_point is not None and len(probability.design_point) == instance.variables.dimension
    ]
    return min(points, key=lambda point: float(np.linalg.norm(point)), default=None)


def _over_the_surface(
    session: Session, instance: Instance, event: Event, evidence: Estimate, allowance: int
) -> Slopes | None:
    """From a rough estimate close to the run's. Rays are sharper than samples, unless they graze the surface."""
    limit_state, beta, slopes = instance.limit_state(), evidence.of(event).beta, None
    if is_differenced(instance):
        limit_state = replace(limit_state, slopes=None)
    request = Request((event,), 0.04, 2 * allowance // 3, session.job.reliability.seed, "insight", True, beta)

    def slopes_of(found: Estimate, left: int) -> Slopes | None:
        agrees = abs(found.of(event).beta - beta) <= _AGREEMENT_IN_BETA[evidence.unbiased]
        return slopes_on_surface(instance, found.of(event), left) if agrees else None

    if 2 * allowance // 3 >= _LEAST_FOR_RAYS.get(limit_state.dimension, np.inf):
        found = directional.estimate(limit_state, request, directional.Options())
        slopes = slopes_of(found, allowance // 3)
        if slopes and (limit_state.dimension == 1 or grazing_share(instance.variables, slopes) < _MOST_GRAZING):
            return slopes
        allowance -= found.evaluations + (len(slopes.weights) * (limit_state.dimension + 1) if slopes else 0)
        request = replace(request, cov=0.02, max_evaluations=2 * allowance // 3)
    if 2 * allowance // 3 < _LEAST_FOR_SAMPLING:
        return slopes
    return slopes_of(importance.estimate(limit_state, request, importance.Options()), allowance // 3) or slopes


def _first_order(findings: Findings, instance: Instance, event: Event, allowance: int) -> Slopes | None:
    """One plane for each limit state that matters, through the nearest failure point that the run met."""
    estimates = [each for each in (findings.verified, findings.estimate) if each is not None]
    modes, dimension = instance.analysis.modes, instance.variables.dimension
    total, planes = estimates[0].of(event), []
    for state in range(len(modes.names)) if isinstance(event, str) else [event]:
        met = [each.states[state].design_point for each in estimates]
        points = [point for point in met if point is not None and len(point) == dimension]
        if points and estimates[0].states[state].pf > 0.01 * total.pf:
            planes.append((state, min(points, key=lambda point: float(point @ point)), estimates[0].states[state]))
    if not planes:
        return None
    states, points_met, probabilities = zip(*planes, strict=True)
    betas = np.array([each.beta for each in probabilities])
    shares = np.exp((total.beta**2 - betas**2) / 2) * min(total.pf / ndtr(-betas).sum(), 1.0)
    # A sampled point is mostly noise in many dimensions, so its direction cannot stand in for the gradient.
    searched = findings.estimate is not None and findings.estimate.method in ("form", "sorm")
    return slopes_at_design_points(
        instance, states, np.array(points_met), shares, betas, allowance, searched or dimension <= 3
    )


def _histograms(session: Session, instance: Instance, evidence: Estimate, count: int) -> dict[str, Any]:
    if count < _SAMPLES.start:
        return {"no_responses": "it would have taken too many evaluations of the model"}
    analysis, tables = instance.analysis, list(session.job.limit_state.values())
    shown = sorted(range(len(tables)), key=lambda state: -evidence.states[state].pf)[:_MOST_HISTOGRAMS]
    shown = [state for state in shown if len(analysis.modes.columns_of(state))]

    def extremes(points: Array) -> Array:
        """(samples, states, 5): the largest response and ratio, the least margin, and the capacities' range."""
        samples = instance.variables.to_physical(points)
        responses, capacities = analysis.respond(samples), analysis.capacity(samples)
        found = np.empty((len(points), len(shown), 5))
        for place, state in enumerate(shown):
            response, capacity = (each[:, analysis.modes.columns_of(state)] for each in (responses, capacities))
            largest = np.max([response, response / capacity, response - capacity, capacity, -capacity], axis=2)
            found[:, place] = largest.T * [1, 1, -1, 1, -1]
        return found

    points = normals(generator(session.job.reliability.seed, "insight/responses"), count, instance.variables.dimension)
    found = np.concatenate(shared(instance.limit_state(), extremes, points))
    responses = {}
    for place, state in enumerate(shown):
        response, ratio, margin, highest, lowest = found[:, place].T
        if tables[state].expression is None and highest.max() == lowest.min() < np.inf:
            histogram = _histogram("response", response, float(highest[0]))
        elif tables[state].expression is None and lowest.min() > 0:
            histogram = _histogram("utilisation", ratio, 1.0)
        else:
            histogram = _histogram("margin", margin, 0.0)
        responses[analysis.modes.names[state]] = histogram
    return {"responses": responses}


def _histogram(quantity: str, values: Array, limit: float) -> dict[str, Any]:
    """One edge lies on the limit. The end bins also hold the outliers, and the failing one what is not finite."""
    finite = values[np.isfinite(values)]
    low, fifth, median, ninety_fifth, high = (
        np.quantile(finite, [1e-4, 0.05, 0.5, 0.95, 1 - 1e-4]) if len(finite) else [limit] * 5
    )
    reach = 3 * max(ninety_fifth - fifth, abs(limit - median))
    low, high = min(max(low, median - reach), limit), max(min(high, median + reach), limit)
    width = max((high - low) / (_BINS - 2), 1e-5 * abs(limit)) or 1.0
    below = int((limit - low) / width) + 1
    places = np.floor((values - limit) / width) if quantity == "margin" else np.ceil((values - limit) / width) - 1
    places = np.where(np.isnan(places), -np.inf if quantity == "margin" else np.inf, places)
    return {
        "quantity": quantity,
        "limit": limit,
        "samples": len(values),
        "quantiles": {"5": fifth, "50": median, "95": ninety_fifth},
        "start": limit - below * width,
        "width": width,
        "counts": np.bincount(np.clip(places + below, 0, _BINS - 1).astype(int), minlength=_BINS),
    }
