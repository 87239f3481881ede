"""An unbiased estimate from fresh samples, whose number is fixed before any of them is drawn."""

from hpcrbto.reliability import mcs
from hpcrbto.reliability.interface import Estimate, LimitState, Request
from hpcrbto.reliability.sampling.sampler import budget, target_pf


def verify(limit_state: LimitState, request: Request) -> Estimate:
    evaluations = budget(limit_state, request, 20.0)
    plain, spent = mcs.sampler(limit_state, request, evaluations)
    pf = min(target_pf(request) or 1e-3, 0.5)
    return plain.estimate(plain.run(int(min(evaluations, (1 - pf) / pf / request.cov**2)), "main"), spent)
