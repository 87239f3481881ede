"""The descent on intermediate densities, in stages from a soft problem to a nearly black and white one.

It is the robust form of Wang, Lazarov and Sigmund (2011) with two fields. The eroded one is analysed, and is also the
one that is delivered, so the limits hold for the very structure that is built. The dilated one gives the volume to
be minimised: a member pays for a rim as well as for its width, so none stays thin and grey.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcrbto.arrays import Array, BoolArray
from hpcrbto.journal import Journal
from hpcrbto.optimize import mma
from hpcrbto.optimize.layout.demands import Demand, Reading
from hpcrbto.optimize.layout.fields import Filter, project
from hpcrbto.optimize.layout.level import Level
from hpcrbto.optimize.layout.surfaces import Guesses

_DILATED_THRESHOLD = 0.35
_LEAST_DENSITY = 1e-9
_FAR_IN_THE_VOID = 0.03  # of the filtered field: about one filter radius from the solid
_STEEPNESS_TO_SKIP_VOID = 8.0
_SETTLED = 3e-4  # the objective's relative change in one step
_WINDOW = 5


@dataclass(frozen=True)
class Stage:
    penalty: float
    steepness: float
    sharpness: float
    steps: int  # at most


STAGES = (
    Stage(1.5, 1.0, 8.0, 15),
    Stage(2.2, 1.0, 8.0, 15),
    Stage(3.0, 2.0, 10.0, 25),
    Stage(3.0, 4.0, 14.0, 25),
    Stage(3.0, 8.0, 20.0, 25),
    Stage(3.0, 16.0, 28.0, 20),
    Stage(3.0, 32.0, 40.0, 15),
)


@dataclass(frozen=True)
class Progress:
    optimiser: mma.State
    band: BoolArray | None = None  # the cells that take part in this stage
    guesses: Guesses | None = None
    stage: int = 0
    objectives: tuple[float, ...] = ()  # of this stage's steps
    drift: float = 1.0  # the objective's relative change in each of the last steps
    overload: float = 1.0
    steps: int = 0
    evaluations: int = 0


Report = Callable[[Array, Reading, Stage], None]


def descend(
    level: Level, demand: Demand, stages: Sequence[Stage], start: Array, journal: Journal, report: Report
) -> tuple[Progress, Array, Array]:
    """The last state, with its variables and their filtered field on all cells."""
    domain, owned = level.domain, level.owned
    start = np.where(domain.solid, 1.0, np.where(domain.void, 0.0, start))
    state = journal.load("descent", Progress, owned) or Progress(mma.start(start[owned], owned))
    with Filter(domain, level.problem.team) as smoothing:
        while state.stage < len(stages):
            state = step(level, smoothing, demand, stages[state.stage], state, report)
            journal.save("descent", state)
        variables = domain.whole(state.optimiser.x)
        return state, variables, smoothing.forward(variables)


def step(level: Level, smoothing: Filter, demand: Demand, stage: Stage, state: Progress, report: Report) -> Progress:
    domain, owned = level.domain, level.owned
    filtered = smoothing.forward(domain.whole(state.optimiser.x))
    band = _band(level, filtered, stage) if state.band is None else state.band
    densities, slopes = _field(level, filtered, stage.steepness, 0.5, band)
    reading = level.read(demand, densities, state.guesses, stage.penalty, stage.sharpness)
    report(densities, reading, stage)

    dilated, dilated_slopes = _field(level, filtered, stage.steepness, _DILATED_THRESHOLD, ~domain.void)
    objective, by_density = level.objective(dilated)
    values, gradients = [1.0], [by_density * dilated_slopes[owned] / objective]
    for cut in reading.cuts:  # by its logarithm where it is violated, which keeps it of order 1
        values.append(min(cut.overload, np.log1p(max(cut.overload, 0.0))))
        gradients.append(cut.gradient() * slopes[owned] / (1 + max(cut.overload, 0.0)))
    by_variable = smoothing.backward(domain.whole(np.column_stack(gradients)))[owned].T
    keys = np.array([cut.key for cut in reading.cuts], dtype=int)
    optimiser = mma.advance(state.optimiser, np.array(values), by_variable, _space(level, stage), keys)

    objectives, overload = (*state.objectives, objective), reading.worst.overload
    recent = objectives[-_WINDOW:]
    drift = float(np.ptp(recent) / objective / (len(recent) - 1)) if len(recent) > 1 else 1.0
    evaluations = state.evaluations + reading.evaluations
    state = Progress(
        optimiser, band, reading.guesses, state.stage, objectives, drift, overload, state.steps + 1, evaluations
    )
    if len(objectives) < stage.steps and not (len(objectives) > _WINDOW and drift < _SETTLED and overload < 2e-3):
        return state
    return replace(
        state, optimiser=mma.start(optimiser.x, owned), band=None, guesses=None, stage=state.stage + 1, objectives=()
    )


def _field(level: Level, filtered: Array, steepness: float, threshold: float, band: BoolArray) -> tuple[Array, Array]:
    densities, slopes = project(filtered, steepness, threshold)
    solid = level.domain.solid
    return np.where(solid, 1.0, np.maximum(densities, _LEAST_DENSITY) * band), slopes * (band & ~solid)


def _band(level: Level, filtered: Array, stage: Stage) -> BoolArray:
    """Once the layout has formed, the cells far from it are left out of the equations."""
    domain = level.domain
    near = ((filtered > _FAR_IN_THE_VOID) | domain.solid) & ~domain.void
    if stage.steepness < _STEEPNESS_TO_SKIP_VOID:
        return ~domain.void
    held = domain.held(near)
    return held if held.any() and held[domain.solid].all() else ~domain.void


def _space(level: Level, stage: Stage) -> mma.Space:
    """A steeper projection takes shorter steps (Guest, Asadpoure and Ha 2011)."""
    sizes = level.problem.model.sizes
    move = min(0.2, 1.2 / stage.steepness) * (0.5 if level.domain.stressed else 1.0)
    return mma.Space(sizes.lower, sizes.upper, level.problem.team, np.ones(len(sizes.lower)), move, reach=2 * move)
