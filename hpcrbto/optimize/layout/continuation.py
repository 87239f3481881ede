"""The descent on intermediate densities, in stages from a soft problem to a nearly black and white one.

It is the robust form of Wang, Lazarov and Sigmund (2011) with two fields. The eroded one is analysed, and is also the
one that is delivered, so the limits hold for the very structure that is built. The dilated one gives the volume to
be minimised: a member pays for a rim as well as for its width, so none stays thin and grey.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.journal import Journal
from hpcrbto.optimize import mma
from hpcrbto.optimize.layout.demands import Demand, Memory, Reading
from hpcrbto.optimize.layout.fields import Filter, project
from hpcrbto.optimize.layout.level import Level

_DILATED_THRESHOLD = 0.3
_LEAST_DENSITY = 1e-9
_FAR_IN_THE_VOID = 0.03  # of the filtered field: about one filter radius from the solid
_STEEPNESS_TO_SKIP_VOID = 6.0
_SETTLED = 3e-3  # the share of the material that one step moves
_WINDOW = 5
_LEAP = 0.5  # a step that adds this much overload is taken back
_STEPS_PER_ROUNDING = 2


@dataclass(frozen=True)
class Stage:
    penalty: float
    steepness: float
    sharpness: float
    steps: int  # at most
    momentum: float
    reach: (
        float  # the most that the asymptotes stand off, in spans: a solid member's edge bears bolder steps than a haze
    )
    rounding: bool = False  # whether the limits are corrected to the structure that the densities round to

    def entered_from(self, before: "Stage", step: int) -> "Stage":
        """The settings glide over in the first half of the steps, so that the layout is never far from its optimum."""
        share = min(2 * (step + 1) / self.steps, 1.0)
        penalty = before.penalty + share * (self.penalty - before.penalty)
        steepness = before.steepness ** (1 - share) * self.steepness**share
        return replace(self, penalty=penalty, steepness=steepness, momentum=min(self.momentum, step / (step + 3)))


STAGES = (
    Stage(1.0, 1.0, 8.0, 36, 0.95, 1.0),
    Stage(1.15, 1.0, 8.0, 64, 0.95, 2.5),
    Stage(1.6, 2.0, 8.0, 16, 0.8, 1.0),
    Stage(2.3, 3.0, 10.0, 16, 0.7, 3.0),
    Stage(3.0, 4.0, 14.0, 20, 0.7, 5.0),
    Stage(3.0, 8.0, 20.0, 20, 0.7, 5.0),
    Stage(3.0, 16.0, 28.0, 20, 0.5, 3.0),
    Stage(3.0, 32.0, 40.0, 16, 0.0, 1.0, rounding=True),
)


@dataclass(frozen=True)
class Rounding:
    """What the structures of solid cells have shown so far."""

    offsets: Array  # (columns,) their overloads less those of the densities
    best: Array  # the filtered field of the most promising
    promise: float  # its objective, with an allowance for trimming it to the target


@dataclass(frozen=True)
class Progress:
    optimiser: mma.State
    stage: int = 0
    band: BoolArray | None = None  # the cells that take part in this stage
    memory: Memory = field(default_factory=Memory)
    rounding: Rounding | None = None
    objectives: tuple[float, ...] = ()  # of this stage's steps
    drift: float = 1.0  # the objective's relative change in each of the last steps
    movement: float = 1.0
    overload: float = 1.0
    steps: int = 0
    evaluations: int = 0


Report = Callable[[Array, Reading, Stage], None]


def descend(
    level: Level, demand: Demand, stages: Sequence[Stage], start: Array, journal: Journal, report: Report
) -> tuple[Progress, Array, Array]:
    """The last state, with its variables and the filtered field to deliver, on all cells."""
    domain, owned = level.domain, level.owned
    start = np.where(domain.solid, 1.0, np.where(domain.void, 0.0, start))
    state = journal.load("descent", Progress, owned) or Progress(mma.start(start[owned], owned))
    with Filter(domain, level.problem.team) as smoothing:
        while state.stage < len(stages):
            stage = stages[state.stage]
            current = stage.entered_from(stages[max(state.stage - 1, 0)], len(state.objectives))
            state = step(level, smoothing, demand, current, state, report)
            if _is_over(stage, state):
                state = replace(state, stage=state.stage + 1, band=None, memory=Memory(), objectives=())
            journal.save("descent", state)
        variables = domain.whole(state.optimiser.x)
        return state, variables, state.rounding.best if state.rounding else smoothing.forward(variables)


def step(level: Level, smoothing: Filter, demand: Demand, stage: Stage, state: Progress, report: Report) -> Progress:
    domain, owned = level.domain, level.owned
    filtered = smoothing.forward(domain.whole(state.optimiser.x))
    band = _band(level, filtered, stage) if state.band is None else state.band
    densities, slopes = _field(level, filtered, stage.steepness, 0.5, band)
    reading = level.read(demand, densities, state.memory, stage.penalty, stage.sharpness)
    report(densities, reading, stage)
    dilated, dilated_slopes = _field(level, filtered, stage.steepness, _DILATED_THRESHOLD, ~domain.void)
    objective, by_density = level.objective(dilated)
    state = _counted(replace(state, band=band), objective, reading)
    if len(state.objectives) > 1 and reading.worst.overload > _LEAP + 1.5 * max(state.overload, 0.0):
        return replace(state, optimiser=_shortened(state.optimiser))

    gradients = [
        by_density * dilated_slopes[owned] / objective,
        *(cut.gradient() * slopes[owned] for cut in reading.cuts),
    ]
    by_variable = smoothing.backward(domain.whole(np.column_stack(gradients)))[owned].T
    overloads = np.array([cut.overload for cut in reading.cuts])
    plain = len(reading.alone) == 1 and not domain.stressed  # then trimming alone makes up for the rounding
    if stage.rounding and not plain and len(state.objectives) % _STEPS_PER_ROUNDING == 0:
        state = _rounded(level, demand, filtered, reading, state)
    if state.rounding:
        overloads += np.array([cut.shares for cut in reading.cuts]) @ state.rounding.offsets
    excess = np.maximum(overloads, 0.0)  # counts by its logarithm, which keeps it of order 1
    values = np.append(1.0, np.minimum(overloads, np.log1p(excess)))
    by_variable[1:] /= 1 + excess[:, None]
    keys = np.array([cut.key for cut in reading.cuts], dtype=int)
    space = _space(level, stage, filtered[owned])
    optimiser = _advance(state.optimiser, values, by_variable, space, keys, stage.momentum)
    moved, total = space.team.sum(np.array([np.abs(optimiser.x - state.optimiser.x).sum(), optimiser.x.sum()]))
    return replace(
        state,
        optimiser=optimiser,
        movement=float(moved / (total + 1e-300)),
        memory=reading.memory,
        overload=float(overloads.max()),
    )


def _counted(state: Progress, objective: float, reading: Reading) -> Progress:
    objectives = (*state.objectives, objective)
    recent = objectives[-_WINDOW:]
    drift = float(np.ptp(recent) / objective / (len(recent) - 1)) if len(recent) > 1 else 1.0
    evaluations = state.evaluations + reading.evaluations
    return replace(state, objectives=objectives, drift=drift, steps=state.steps + 1, evaluations=evaluations)


def _is_over(stage: Stage, state: Progress) -> bool:
    settled = (
        len(state.objectives) > max(_WINDOW, stage.steps / 2) and state.movement < _SETTLED and state.overload < 2e-3
    )
    return settled or len(state.objectives) >= stage.steps


def _advance(
    state: mma.State, values: Array, gradients: Array, space: mma.Space, keys: IntArray, momentum: float
) -> mma.State:
    """With Polyak's heavy ball, since members drift to their places along very flat valleys.

    The subproblem knows of the push, so the limits stay met.
    """
    longest = space.move * space.spans
    push = np.clip(momentum * (state.x - state.base.values), -longest, longest)
    push = np.clip(state.x + push, space.lower, space.upper) - state.x
    shifted = replace(space, lower=space.lower - push, upper=space.upper - push)
    state = mma.advance(state, values + space.team.sum(gradients @ push), gradients, shifted, keys)
    return replace(state, trial=replace(state.trial, values=np.clip(state.x + push, space.lower, space.upper)))


def _shortened(optimiser: mma.State) -> mma.State:
    base = optimiser.base.values
    return replace(optimiser, trial=replace(optimiser.trial, values=base + 0.3 * (optimiser.x - base)))


def _rounded(level: Level, demand: Demand, filtered: Array, relaxed: Reading, state: Progress) -> Progress:
    """Steps in the boundary raise stresses, and upset a displacement that is small by balance."""
    cells = level.tidy(filtered >= 0.5, filtered)
    reading = level.read(demand, cells * 1.0, state.memory)
    overload, earlier = reading.worst.overload, state.rounding
    promise = level.objective(cells)[0] * (1 + max(2 * overload, 0.3 * overload))
    rounding = Rounding(np.clip(reading.alone - relaxed.alone, -0.3, 0.3) * (overload < 1), filtered, promise)
    if earlier:
        better = rounding if promise < earlier.promise else earlier
        rounding = replace(better, offsets=(rounding.offsets + earlier.offsets) / 2)
    return replace(state, rounding=rounding, evaluations=state.evaluations + reading.evaluations)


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


def _space(level: Level, stage: Stage, filtered: Array) -> mma.Space:
    """Responses go with inverse powers of a density, so a faint cell takes short steps. So does any cell under a
    steep projection (Guest, Asadpoure and Ha 2011)."""
    sizes = level.problem.model.sizes
    spans = np.minimum(filtered + 0.005, min(0.7, 4 / stage.steepness))
    move = 0.2 if level.domain.stressed else 0.4
    return mma.Space(sizes.lower, sizes.upper, level.problem.team, spans, move, reach=0.5, most_reach=stage.reach)
