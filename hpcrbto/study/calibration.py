"""Moves a strategy's inner targets until independent sampling finds the design on the real ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.optimize.interface import Outcome, Target
from hpcrbto.reliability.interface import Estimate, Probability
from hpcrbto.study.targets import assured_beta

MAX_ROUNDS = 10
_LARGEST_STEP = 1.0  # in β
_SLACK = 0.1  # a strategy whose own β is this far above the inner target is not bound by it
_Z95 = 1.96


@dataclass(frozen=True)
class Reading:
    """One target, as one round's check found it."""

    inner: float  # what the strategy was asked for, or delivered by its own account if that is clearly more
    beta: float
    aim: float  # the target, raised where samples are too dear to confirm it otherwise
    low: bool
    high: bool


def calibrate(
    targets: Sequence[Target],
    tolerance: float,
    design: Callable[[int, tuple[Target, ...], Outcome | None], Outcome],
    check: Callable[[int, Outcome], Estimate],
) -> tuple[Outcome, list[Outcome]]:
    """The design to deliver, and every round's. Both callables take the round's number first."""
    inner = tuple(targets)
    outcomes: list[Outcome] = []
    safe: dict[float, Outcome] = {}  # by objective
    before: Sequence[Reading | None] = [None] * len(targets)
    for number in range(MAX_ROUNDS):
        outcome = design(number, inner, outcomes[-1] if outcomes else None)
        outcomes.append(outcome)
        sampled = check(number, outcome)
        readings = [_read(t, asked.beta, outcome, sampled, tolerance) for t, asked in zip(targets, inner, strict=True)]
        if not any(reading.low or reading.high for reading in readings):
            return outcome, outcomes
        if not any(reading.low for reading in readings):
            objective = outcome.problem.model.objective(outcome.problem.design(outcome.x))[0]
            if any(math.isclose(objective, earlier, rel_tol=1e-6) for earlier in safe):
                break  # a bound holds the design where it is, or the next lighter one is a whole cell away
            safe[objective] = outcome
        elif not outcome.reachable:
            break
        inner = tuple(replace(t, beta=_next(now, then)) for t, now, then in zip(targets, readings, before, strict=True))
        before = readings
    return safe[min(safe)] if safe else outcomes[-1], outcomes


def _read(target: Target, inner: float, outcome: Outcome, sampled: Estimate, tolerance: float) -> Reading:
    found = sampled.of(target.event)
    own = outcome.estimate.of(target.event).beta if outcome.estimate else inner
    bound = own <= inner + _SLACK
    beta, noise = _beta_and_noise(found, target)
    # Three standard errors, so that chance alone hardly ever moves a design that is right.
    band = max(tolerance / 4, 3 * noise)
    floor = target.beta - tolerance + (_Z95 + 2) * noise  # from here up, the final verification should pass
    aim = max(target.beta, floor + 1.5 * noise)
    low, high = beta < max(floor, aim - band), bound and beta > aim + band
    if (not np.isfinite(found.beta) and found.beta > 0) or beta > target.beta + 0.5:
        low = assured_beta(found) < target.beta  # far on the safe side, where few failures make much noise
    return Reading(min(own, inner + 2 * _LARGEST_STEP) if low and not bound else inner, beta, aim, low, high)


def _beta_and_noise(found: Probability, target: Target) -> tuple[float, float]:
    """With its standard error. Where no sample failed, the interval's end stands in for β."""
    if found.pf <= 0:
        return max(assured_beta(found), target.beta) + 0.5, 0.0
    if found.pf >= 1:
        return target.beta - _LARGEST_STEP, 0.0
    return found.beta, min((found.beta - assured_beta(found)) / _Z95, 0.25)


def _next(now: Reading, then: Reading | None) -> float:
    if not (now.low or now.high):
        return now.inner
    slope = 1.0
    if then is not None and abs(now.inner - then.inner) > 0.05:  # a shorter secant is mostly noise
        slope = float(np.clip((now.beta - then.beta) / (now.inner - then.inner), 0.4, 2.5))
    return now.inner + float(np.clip((now.aim - now.beta) / slope, -_LARGEST_STEP, _LARGEST_STEP))
