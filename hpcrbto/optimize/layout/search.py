"""The whole descent: its stages dealt out to meshes from coarse to fine, and fitted to the job's iterations."""

from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.optimize.interface import Step, Task
from hpcrbto.optimize.layout.continuation import STAGES, Report, Stage, descend
from hpcrbto.optimize.layout.demands import Demand, Reading
from hpcrbto.optimize.layout.level import Level

_PLACED = 2  # the stages after which the members have found their places
_FORMED = 6  # and those after which they have formed
_REOPENING = 3  # the stage from which an earlier layout goes on
_SETTLED_DRIFT = 5e-3
_SETTLED_OVERLOAD = 0.05


@dataclass(frozen=True)
class Found:
    """Arrays are over all cells of the finest mesh."""

    variables: Array
    filtered: Array
    betas: tuple[float, ...]  # that it was made for
    converged: bool
    steps: int
    evaluations: int


def search(task: Task, level: Level, demand: Demand, start: Array | float) -> Found:
    """From an earlier layout, or from a uniform density."""
    plan = _fitted(_plan(level) if isinstance(start, float) else [(level, STAGES[_REOPENING:])], task.max_iterations)
    variables = np.broadcast_to(start, len(plan[0][0].domain.areas))
    steps = evaluations = 0
    for depth, (current, stages) in enumerate(plan):
        if depth:
            variables = variables[current.nearest_cells(plan[depth - 1][0])]
        journal, report = task.journal.child(f"mesh {depth}"), _reporter(task, level, current, demand)
        state, variables, filtered = descend(current, demand, stages, variables, journal, report)
        steps, evaluations = steps + state.steps, evaluations + state.evaluations
    shortened = task.max_iterations is not None and task.max_iterations < sum(stage.steps for stage in STAGES)
    converged = not shortened or (state.drift < _SETTLED_DRIFT and state.overload < _SETTLED_OVERLOAD)
    return Found(variables, filtered, tuple(target.beta for target in demand.targets), converged, steps, evaluations)


def _plan(finest: Level) -> list[tuple[Level, tuple[Stage, ...]]]:
    """The soft stages can do with a mesh that is too coarse for the filter. Members form on the first that is not."""
    levels = [finest]
    while (coarser := levels[0].coarser()) is not None:
        levels.insert(0, coarser)
    forming = next(depth for depth, level in enumerate(levels) if level.domain.resolves_filter or level is finest)
    plan = []
    for depth, level in enumerate(levels):
        soft = (replace(STAGES[_PLACED - 1], steps=16),) if depth else STAGES[:_PLACED]
        first = _PLACED if depth <= forming else min(_FORMED + depth - forming - 2, _FORMED)
        last = len(STAGES) if level is finest else _PLACED if depth < forming else _FORMED + (depth > forming)
        plan.append((level, (soft if depth <= forming else ()) + STAGES[first:last]))
    return plan


def _fitted(plan: list[tuple[Level, tuple[Stage, ...]]], budget: int | None) -> list[tuple[Level, tuple[Stage, ...]]]:
    """Every stage is stretched or shortened alike, so that even a short run ends black and white."""
    if budget is None:
        return plan
    ends = np.cumsum([0] + [stage.steps for _, stages in plan for stage in stages])
    lengths = iter(np.diff(ends * budget // ends[-1]).tolist())
    resized = [(level, [replace(stage, steps=next(lengths)) for stage in stages]) for level, stages in plan]
    return [(level, tuple(stage for stage in stages if stage.steps)) for level, stages in resized]


def _reporter(task: Task, finest: Level, level: Level, demand: Demand) -> Report:
    cells = slice(None) if level is finest else finest.nearest_cells(level)

    def report(densities: Array, reading: Reading, stage: Stage) -> None:
        note = f"{len(densities):,} cells, penalty {stage.penalty:.2f}, projection {stage.steepness:.1f}"
        task.monitor(
            Step(
                level.objective(densities)[0],
                closest_beta(demand, reading.betas),
                note,
                lambda: finest.problem.model.frame(finest.design(densities[cells])),
                volume_fraction=level.volume_fraction(densities),
            )
        )

    return report


def closest_beta(demand: Demand, betas: tuple[float, ...]) -> float | None:
    """That of the target which is closest to being missed."""
    pairs = zip(betas, demand.targets, strict=True)
    return min(pairs, key=lambda pair: pair[0] - pair[1].beta)[0] if betas else None
