"""Exact capacity, approximate response distribution (Kumar et al. 2008, section 2.2).

Each cycle samples the responses once. While the optimiser runs, they only follow the response at the means, shifted
(equation 4) or scaled, and the capacities are evaluated for every design. Samples keep their columns together, so the
probability of a system is as easy to count as the paper's sum.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.optimize.interface import Outcome, Task
from hpcrbto.optimize.means import at_means, response_jacobian
from hpcrbto.optimize.problem import Problem, shared_margins
from hpcrbto.optimize.sampled import Cloud, Sampled
from hpcrbto.optimize.stages import continuum_refusal, solve
from hpcrbto.optimize.strategies import deterministic


@dataclass(frozen=True)
class Options(deterministic.Options):
    safety_factor: float = 1.5  # of the design that it starts from
    response: Literal["scaled", "shifted"] = "scaled"


def refusal(task: Task, options: Options) -> str | None:
    if task.assessor.name not in ("auto", "conditional", "separable"):
        return (
            f"the strategy 'ecard' draws its own samples, and would ignore reliability.method = '{task.assessor.name}'"
        )
    if cause := continuum_refusal(task, "ecard"):
        return cause
    if not at_means(task.problem, task.problem.start)[1].any():
        return "ECARD follows the responses at the variables' means, and here they are all zero"
    return None


def design(task: Task, options: Options) -> Outcome:
    if task.previous:
        return solve(task, partial(KeptResponses, options))
    start = deterministic.design(replace(task, targets=(), journal=task.journal.child("start")), options)
    outcome = solve(replace(task, previous=replace(start, carry=None)), partial(KeptResponses, options))
    return replace(outcome, evaluations=start.evaluations + outcome.evaluations)


@dataclass(frozen=True)
class _Responses:
    x: Array  # the design that they were sampled for
    samples: Array  # (samples, columns)
    at_means: Array  # (columns,)
    leverage: Array  # (samples, columns) how much each follows a change at the means


class KeptResponses(Sampled):
    drift = 5e-3

    def __init__(self, options: Options, task: Task, problem: Problem, rough: bool) -> None:
        super().__init__(task, problem, rough)
        self._scaled = options.response == "scaled"
        self._kept: _Responses | None = None
        self._capacities: tuple[Array, Array, Array] | None = None

    def renew(self, x: Array, basis: Cloud | None) -> Cloud:
        self._kept = None
        cloud = super().renew(x, basis)
        self.assessments += 1
        self.evaluations += len(self.sample(cloud)[0])
        return cloud

    def margins(self, x: Array, cloud: Cloud) -> Array:
        kept = self._responses(cloud)
        self.evaluations += 1
        with np.errstate(invalid="ignore"):
            change = at_means(self.problem, x)[1] - kept.at_means
            return self._capacity(x, cloud) - kept.samples - kept.leverage * change

    def gradient(self, x: Array, cloud: Cloud, samples: IntArray, columns: IntArray, weights: Array) -> Array:
        by_name = self.problem.named_differences(
            x, lambda moved: weights @ self.margins(moved, cloud)[samples, columns]
        )
        by_column = np.bincount(columns, weights * self._responses(cloud).leverage[samples, columns])
        used = np.flatnonzero(by_column)
        return np.concatenate([by_name, -by_column[used] @ response_jacobian(self.problem, x, used)])

    def _responses(self, cloud: Cloud) -> _Responses:
        if self._kept is None or self._kept.x is not cloud.x:
            points, instance = self.sample(cloud)[0], self.problem.at(cloud.x)
            samples = self._capacity(cloud.x, cloud) - shared_margins(instance, points)
            centre = at_means(self.problem, cloud.x)[1]
            finite = np.where(np.isfinite(samples), samples, centre)
            # A response that is mostly scatter about zero says nothing of its scale.
            scalable = self._scaled & (np.abs(centre) > 0.3 * np.abs(finite).mean(axis=0))
            leverage = np.where(scalable, finite / np.where(scalable, centre, 1.0), 1.0)
            self._kept = _Responses(cloud.x, samples, centre, leverage)
        return self._kept

    def _capacity(self, x: Array, cloud: Cloud) -> Array:
        named = x[: len(self.problem.named)]
        last = self._capacities
        if last is None or last[0] is not cloud.centres or not np.array_equal(last[1], named):
            instance = self.problem.at(x)
            capacity = instance.analysis.capacity(instance.variables.to_physical(self.sample(cloud)[0]))
            last = self._capacities = cloud.centres, named.copy(), capacity
        return last[2]
