"""A truss as its job describes it, with every selector resolved, so that leaving bars out is mere indexing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.models.expression_state import ExpressionState
from hpcrbto.models.protocol import Sizes
from hpcrbto.models.truss.profile import Profile, Vector, names_in

BAR_RESPONSES = ("stress", "buckling")


@dataclass(frozen=True)
class LoadCase:
    name: str
    forces: Vector  # on the nodes
    gravity: Vector  # one value

    @property
    def has_gravity(self) -> bool:
        return not all(axis.is_zero for axis in self.gravity)


@dataclass(frozen=True)
class Limit:
    """A limit state. Its columns run over its items, within those over the cases, and last over the signs."""

    name: str
    response: str | None  # a key of `responses.RESPONSES`, or None for an expression
    items: IntArray  # bars or nodes; [0] where the whole structure has one value
    capacity: Profile  # on all the bars, on all the nodes, or one value
    cases: tuple[int, ...] = (0,)
    signs: tuple[float, ...] = (1.0,)  # an absolute value has two smooth branches
    direction: Array | None = None  # of a displacement; None takes the length
    parameter: Profile | None = None  # on the bars: the section factor for buckling, the yield stress for collapse
    selects: bool = False  # whether the job chose the items
    expression: ExpressionState | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.items), len(self.cases), len(self.signs)

    def take(self, bars: IntArray, nodes: IntArray) -> "Limit":
        limit = replace(self, parameter=self.parameter and self.parameter.take(bars))
        if self.response not in (*BAR_RESPONSES, "displacement"):
            return limit
        kept = nodes if self.response == "displacement" else bars
        items = np.flatnonzero(np.isin(kept, self.items)) if self.selects or kept is nodes else np.arange(len(kept))
        if not len(items):
            return Limit(self.name, "nothing", np.zeros(1, int), Profile.uniform(1, 1.0))
        return replace(limit, items=items, capacity=self.capacity.take(kept))


@dataclass(frozen=True)
class Truss:
    points: Vector  # as drawn
    offset: Vector  # as built, less as drawn
    node_numbers: IntArray  # the job's own, for messages
    fixed: BoolArray  # (nodes, dimension)
    supported: BoolArray  # the same, but for the direction across a plane truss in space
    settlement: Vector  # the displacements in the fixed directions
    bars: IntArray  # (bars, 2)
    young: Profile
    density: Profile | None
    area: Profile  # 0 on the bars whose area is a size
    area_factor: Profile
    size_of: IntArray  # (bars,) index into the sizes, or -1
    sizes: Sizes
    cases: tuple[LoadCase, ...]
    limits: tuple[Limit, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.points)

    @cached_property
    def has_gravity(self) -> bool:
        return any(case.has_gravity for case in self.cases)

    @cached_property
    def has_settlement(self) -> bool:
        return not all(axis.is_zero for axis in self.settlement)

    @cached_property
    def geometry_names(self) -> frozenset[str]:
        return names_in(*self.points, *self.offset)

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables on which the displacements depend."""
        loads = [axis for case in self.cases for axis in case.forces + case.gravity]
        weight = [self.density] if self.density and self.has_gravity else []
        return self.geometry_names | names_in(
            self.young, self.area, self.area_factor, *self.settlement, *loads, *weight
        )

    @cached_property
    def loaded(self) -> BoolArray:
        """(nodes,): those that a force or a prescribed displacement acts on."""
        profiles = (*self.settlement, *(axis for case in self.cases for axis in case.forces))
        return np.logical_or.reduce([profile.acts for profile in profiles])

    def on_bars(self, by_size: Array) -> Array:
        """(bars,) from (sizes,), with 0 where the job fixes the area."""
        return np.append(by_size, 0.0)[self.size_of]

    def on_sizes(self, by_bar: Array) -> Array:
        """The transpose of `on_bars`, from (bars, ...) to (sizes, ...)."""
        count = len(self.sizes.start)
        if count == len(self.bars) and np.array_equal(self.size_of, np.arange(count)):
            return by_bar
        total = np.zeros((count + 1, *by_bar.shape[1:]))
        np.add.at(total, self.size_of, by_bar)
        return total[:-1]

    def take(self, bars: IntArray, ends: IntArray | None = None) -> "Truss":
        """Just those bars, perhaps between other `ends`, and the nodes that they meet or that a load acts on."""
        ends = self.bars[bars] if ends is None else ends
        used = self.loaded.copy()
        used[ends] = True
        nodes = np.flatnonzero(used)

        def on_nodes(vector: Vector) -> Vector:
            return tuple(axis.take(nodes) for axis in vector)

        size_of = self.size_of[bars]
        sizes = np.unique(size_of[size_of >= 0])
        return Truss(
            on_nodes(self.points),
            on_nodes(self.offset),
            self.node_numbers[nodes],
            self.fixed[nodes],
            self.supported[nodes],
            on_nodes(self.settlement),
            (np.cumsum(used) - 1)[ends],
            self.young.take(bars),
            self.density and self.density.take(bars),
            self.area.take(bars),
            self.area_factor.take(bars),
            np.where(size_of >= 0, np.searchsorted(sizes, size_of), -1),
            Sizes(self.sizes.lower[sizes], self.sizes.upper[sizes], self.sizes.start[sizes]),
            tuple(replace(case, forces=on_nodes(case.forces)) for case in self.cases),
            tuple(limit.take(bars, nodes) for limit in self.limits),
        )

    def sizes_from(self, areas: Array) -> Array:
        """(sizes,) from (bars,): the largest area of the bars that share each."""
        sizes = np.zeros(len(self.sizes.start) + 1)
        np.maximum.at(sizes, self.size_of, areas)
        return sizes[:-1]
