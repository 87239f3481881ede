"""An unbiased estimate from fresh samples, which trusts nothing that an optimiser or an approximation has found."""

from dataclasses import replace

from hpcrbto.reliability.interface import Estimate, LimitState, Request
from hpcrbto.reliability.sampling.choice import Policy, unbiased_estimate

_POLICY = Policy(seconds=60.0, plain_seconds=3.0, rarest_plain=1e-6, presized=True)


def verify(limit_state: LimitState, request: Request) -> Estimate:
    """A pilot sizes the run for `request.cov`, and is then discarded: testing until it passes would be biased.

    Where that would take over a nominal minute, or over `request.max_evaluations`, the interval is wider.
    """
    return unbiased_estimate(limit_state, replace(request, gradient=False, previous=None), _POLICY)
