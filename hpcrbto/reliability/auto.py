"""Picks an unbiased method from the model's cost, dimension and failure regions, and runs it until `cov` is met."""

from dataclasses import dataclass, replace

from hpcrbto.reliability import importance
from hpcrbto.reliability.interface import Estimate, LimitState, Request
from hpcrbto.reliability.methods import method
from hpcrbto.reliability.sampling.choice import Policy, unbiased_estimate
from hpcrbto.reliability.sampling.sampler import ESTIMATE_SECONDS, budget

_POLICY = Policy(ESTIMATE_SECONDS, plain_seconds=0.2, rarest_plain=0.008, presized=False)


@dataclass(frozen=True)
class Options:
    """There are none."""


def estimate(limit_state: LimitState, request: Request, options: Options) -> Estimate:
    kept, spent = _continued(limit_state, request)
    if kept and request.previous:
        return replace(kept, reason=request.previous.reason)
    left = None if request.max_evaluations is None else request.max_evaluations - spent
    result = unbiased_estimate(limit_state, replace(request, max_evaluations=left, previous=None), _POLICY)
    return replace(result, evaluations=result.evaluations + spent)


def _continued(limit_state: LimitState, request: Request) -> tuple[Estimate | None, int]:
    """An optimiser keeps its method and its samples for as long as they serve."""
    previous = request.previous
    if previous is None or not previous.warm_start:
        return None, 0
    evaluations = budget(limit_state, request)
    if previous.method == "importance":
        return importance.continued(limit_state, request, evaluations)
    module = method(previous.method)
    if previous.method == "directional":
        return module.estimate(limit_state, request, module.Options(sampling=True)), 0
    result = module.estimate(
        limit_state, replace(request, max_evaluations=min(evaluations, 3 * previous.evaluations)), module.Options()
    )
    return (result if result.converged or 2 * result.evaluations > evaluations else None), result.evaluations
