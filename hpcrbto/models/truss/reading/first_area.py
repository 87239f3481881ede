"""A first area of the right order in the job's own units, found without a solve."""

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.job.schema import Job
from hpcrbto.models.truss.profile import Profile, evaluate, names_in
from hpcrbto.models.truss.structure import Truss
from hpcrbto.models.truss.typical import Typical

_DETOUR = 4.0  # a uniform truss is some times heavier than one that takes its loads straight to the supports


def first_area(truss: Truss, points: Array, job: Job, typical: Typical) -> float:
    named = job.design_variables

    def mean(profile: Profile | None) -> float:
        return float(np.nanmean(np.abs(profile(typical.means(named, profile.names))))) if profile else np.nan

    force = max(
        float(np.abs(evaluate(case.forces, typical.shifted(named, names_in(*case.forces), stds))).sum())
        for case in truss.cases
        for stds in (-3.0, 3.0)
    )
    span = float(np.ptp(points, axis=0).max())
    some = truss.bars[:: 1 + len(truss.bars) // 10_000]
    length = float(np.linalg.norm(points[some[:, 1]] - points[some[:, 0]], axis=1).mean())
    sharing = max(1.0, len(truss.bars) * length / (_DETOUR * span))  # how many bars take a load side by side
    young = mean(truss.young)
    areas = []
    for limit in truss.limits:
        if limit.response is None or np.isnan(limit.capacity.numbers).all() or not (capacity := mean(limit.capacity)):
            continue
        estimates = {
            "compliance": _DETOUR * force**2 * span / (young * capacity * sharing),
            "displacement": _DETOUR * force * span / (young * capacity * sharing),
            "stress": force / (capacity * np.sqrt(sharing)),
            "collapse": force / (capacity * mean(limit.parameter) * np.sqrt(sharing)),
            "buckling": span * np.sqrt(force / (np.pi**2 * young * mean(limit.parameter) * capacity * sharing)),
        }
        areas.append(estimates.get(limit.response, 0.0))
    return max((area for area in areas if 0 < area < np.inf), default=1e-4 * span**2)
