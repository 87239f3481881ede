"""For each column, one coordinate along which its capacity only rises or only falls, and where it meets a response.

No column depends on a coordinate chosen for another, unless they share it. So one evaluation can move all the chosen
coordinates at once, however many columns there are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.probability.streams import generator, normals
from hpcrbto.reliability.interface import Batch
from hpcrbto.reliability.runs import ranks
from hpcrbto.reliability.sampling.events import spreads
from hpcrbto.reliability.surface.roots import refine

NONE = -1
REACH = 10.0
MOST_SOLVED = 8
"""Of the columns that share a coordinate, so many that fail first get exact roots, and the rest interpolated ones."""

_BASES = 24
_GRID = np.linspace(-REACH, REACH, 21)
_MOST_CANDIDATES = 4096
_MOST_TRIES = 8


def planning_cost(candidates: int) -> int:
    """The most evaluations that `choose_coordinates` makes."""
    return 4 * min(candidates, _MOST_CANDIDATES) + 1 + _BASES * (1 + _MOST_TRIES * (len(_GRID) + 1))


def choose_coordinates(capacity: Batch, allowed: BoolArray) -> IntArray:
    """(columns,) a coordinate or NONE. The strongest come first, and any that proves unfit is set aside."""
    source = generator(0, "choice of coordinates")  # the same for every seed and design
    bases = 1.5 * normals(source, _BASES, len(allowed))
    values = capacity(bases)
    scales, candidates = spreads(values), np.flatnonzero(allowed)[:_MOST_CANDIDATES]
    base = bases[:1] / 5
    centre, rows = capacity(base)[0], max((1 << 20) // (len(allowed) + len(scales)), 1)
    strengths, touched = [], []
    for first in range(0, len(candidates), rows):
        part = candidates[first : first + rows]
        near, far = (_effects(capacity, base, centre, part, step) for step in (2.0, 7.0))
        strengths += list((near / scales).max(axis=1))
        touched += list(np.packbits(near + far > 0, axis=1))
    order = [k for k in np.argsort(-np.array(strengths), kind="stable") if touched[k].any()]
    for _ in range(_MOST_TRIES):
        chosen = np.full(len(scales), NONE)
        for k in order:
            columns = np.unpackbits(touched[k], count=len(scales)).view(bool)
            if (chosen[columns] == NONE).all():
                chosen[columns] = candidates[k]
        if not order or not len(unfit := _unfit(capacity, source, bases, chosen, scales)):
            return chosen
        order = [k for k in order if candidates[k] not in unfit]
    return np.full(len(scales), NONE)


def _effects(capacity: Batch, base: Array, centre: Array, coordinates: IntArray, step: float) -> Array:
    effects = np.zeros((len(coordinates), len(centre)))
    for position in (-step, step):
        points = np.repeat(base, len(coordinates), axis=0)
        points[np.arange(len(points)), coordinates] = position
        with np.errstate(invalid="ignore"):
            effects += np.nan_to_num(np.abs(capacity(points) - centre), posinf=0.0)
    return effects


def _unfit(capacity: Batch, source: np.random.Generator, bases: Array, chosen: IntArray, scales: Array) -> IntArray:
    """The chosen coordinates along which a column turns back, or all if a column depends on more than its own."""
    used = np.unique(chosen[chosen != NONE])
    points = np.tile(bases, (len(_GRID), 1))
    points[:, used] = np.repeat(_GRID, len(bases))[:, None]
    table = np.fmax(capacity(points) / scales, -1e100).reshape(len(_GRID), len(bases), -1)
    noise = 1e-9 * (1 + np.abs(table))
    with np.errstate(invalid="ignore"):
        rises = np.diff(table, axis=0)
        turning = ((rises > noise[1:]).any(axis=0) & (rises < -noise[1:]).any(axis=0)).any(axis=0)
        nodes = source.integers(len(_GRID), size=bases.shape)
        points = bases.copy()
        points[:, used] = _GRID[nodes[:, used]]
        expected = np.take_along_axis(table, nodes[None, :, chosen], axis=0)[0]
        tangled = np.abs(np.fmax(capacity(points) / scales, -1e100) - expected) > 1e-9 * (1 + np.abs(expected))
    if tangled.any() or turning[chosen == NONE].any():
        return used
    return np.unique(chosen[turning])


@dataclass(frozen=True)
class Roots:
    """Of the pairs of a sample and a column whose margin changes sign along the column's coordinate."""

    rows: IntArray
    columns: IntArray
    positions: Array
    rising: BoolArray  # then it fails below the root
    slopes: Array  # of the margin, or 0 at a jump
    undefined: BoolArray  # whether it fails there by turning NaN
    always: BoolArray  # (samples, columns) fails all along
    middle: Array  # (samples, columns) the margins with the chosen coordinates at 0


@dataclass(frozen=True)
class Thresholds:
    capacity: Batch
    chosen: IntArray  # (columns,)

    @cached_property
    def used(self) -> IntArray:
        return np.unique(self.chosen[self.chosen != NONE])

    @cached_property
    def sharing(self) -> int:
        return int(np.bincount(self.chosen[self.chosen != NONE]).max())

    @cached_property
    def nodes(self) -> Array:
        return np.array([-REACH, -3, 0, 3, REACH]) if self.sharing <= MOST_SOLVED else np.linspace(-REACH, REACH, 81)

    def roots(self, points: Array, responses: Array, exact_slopes: bool) -> Roots:
        ends, values, always, middle = self._scan(points, responses)
        rows, columns = np.nonzero(~np.isnan(ends) & (self.chosen != NONE))
        values = values[:, rows, columns].T
        ends = self.nodes[ends[rows, columns].astype(int)[:, None] + [0, 1]]
        undefined, values = np.isnan(values).any(axis=1), np.fmax(values, -np.inf)
        rising, finite = values[:, 0] < 0, np.isfinite(values).all(axis=1)
        with np.errstate(all="ignore"):
            slopes = np.where(finite, (values[:, 1] - values[:, 0]) / (ends[:, 1] - ends[:, 0]), 0.0)
            positions = np.where(finite, ends[:, 0] - values[:, 0] / slopes, ends.mean(axis=1))
        rank = self._ranks(rows, columns, np.where(rising, -positions, positions))
        solved = np.flatnonzero(rank < MOST_SOLVED)
        sizes = np.abs(np.where(np.isfinite(values[solved]), values[solved], 0.0)).max(axis=1, initial=0.0)
        sizes[sizes == 0] = 1.0

        def margins(which: IntArray, at: Array) -> Array:
            pair = solved[which]
            return self._packed(points, responses, rows[pair], columns[pair], rank[pair], at) / sizes[which]

        positions[solved], smooth = refine(margins, ends[solved], values[solved] / sizes[:, None], 1e-6)
        undefined[solved] &= ~smooth
        if exact_slopes:
            above, below = (margins(np.arange(len(solved)), positions[solved] + step) for step in (1e-4, -1e-4))
            with np.errstate(invalid="ignore"):
                slopes[solved] = np.where(smooth & np.isfinite(above - below), sizes * (above - below) / 2e-4, 0.0)
        return Roots(rows, columns, positions, rising, slopes, undefined, always, middle)

    def _scan(self, points: Array, responses: Array) -> tuple[Array, Array, BoolArray, Array]:
        """The node before each change of sign (or NaN), the margins on both sides, and two fields of `Roots`."""
        moved, before, middle = points.copy(order="F"), None, responses
        ends, values = np.full(responses.shape, np.nan), np.empty((2, *responses.shape))
        for index, node in enumerate(self.nodes):
            moved[:, self.used] = node
            with np.errstate(invalid="ignore"):
                margins = self.capacity(moved) - responses
            middle = margins if node == 0 else middle
            if before is not None:
                changed = np.nonzero((margins >= 0) != (before >= 0))
                ends[changed], values[0][changed], values[1][changed] = index - 1, before[changed], margins[changed]
            before = margins
        return ends, values, np.isnan(ends) & ~(middle >= 0), middle

    def _ranks(self, rows: IntArray, columns: IntArray, safety: Array) -> IntArray:
        """Each pair's place among those of its sample and coordinate, from the least safe."""
        if self.sharing == 1:
            return np.zeros(len(rows), int)
        return ranks(safety, rows * (self.used[-1] + 1) + self.chosen[columns])

    def _packed(
        self, points: Array, responses: Array, rows: IntArray, columns: IntArray, rank: IntArray, at: Array
    ) -> Array:
        """The pairs' margins with their coordinates `at` these values. Pairs of one sample and rank share a point."""
        keys, place = np.unique(rows * MOST_SOLVED + rank, return_inverse=True)
        moved = points.T.take(keys // MOST_SOLVED, axis=1).T
        moved[place, self.chosen[columns]] = at
        with np.errstate(invalid="ignore"):
            return np.fmax(self.capacity(moved)[place, columns] - responses[rows, columns], -np.inf)
