"""A run's status, and the warnings that explain a miss."""

from collections.abc import Sequence

from hpcrbto.job.schema import Job
from hpcrbto.optimize.interface import Target
from hpcrbto.reliability.interface import Estimate
from hpcrbto.study.targets import assured_beta, event_name, missed, tolerance_of


def verdict(job: Job, targets: Sequence[Target], evidence: Estimate | None, converged: bool) -> tuple[str, list[str]]:
    warnings = []
    for target in missed(targets, evidence, tolerance_of(job)) if evidence else ():
        assert evidence is not None
        found = evidence.of(target.event)
        text = (
            f"{event_name(job, target.event)} misses its target of β = {target.beta:.3f}: it has β = {found.beta:.3f}"
        )
        if found.beta >= target.beta - tolerance_of(job):
            text += (
                f", but the interval reaches down to {assured_beta(found):.3f}; raise reliability.verify_evaluations"
            )
        warnings.append(text)
    status = "target_missed" if warnings else "ok" if converged else "not_converged"
    if not converged and job.optimize:
        warnings.append("the optimiser has not converged, so a lighter design may exist; see optimize.max_iterations")
    return status, warnings
