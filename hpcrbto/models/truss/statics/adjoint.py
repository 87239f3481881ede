"""The derivatives of one response in each sample by everything that makes the truss, from one adjoint solve.

With λ the displacements under the response's derivative by u, a change of the loads adds λ·df, and a change of the
bars takes away λ·dK·u.
"""

from functools import cached_property

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.models.truss.statics.built import Built, State, pick, place
from hpcrbto.models.truss.statics.responses import Seeds
from hpcrbto.models.truss.statics.skeleton import dot
from hpcrbto.models.truss.structure import Limit


class Adjoint:
    """Each `by_` array has the shape of that quantity in `Built`, and is computed when it is first wanted."""

    def __init__(self, limit: Limit, state: State, case: int, items: IntArray, seeds: Seeds) -> None:
        self._limit, self._state, self._case, self._items, self._seeds = limit, state, case, items, seeds
        self._built = built = state.built
        self._geometry, self._skeleton = built.geometry, built.skeleton
        self._loads = adjoint_loads(built, case, items, seeds)
        if seeds.collapse:
            self._adjoint, self._forces = seeds.collapse.mechanism, seeds.collapse.forces
        else:
            self._adjoint = state.adjoint(self._loads)

    @cached_property
    def by_area(self) -> Array:
        built, seeds = self._built, self._seeds
        if seeds.collapse and self._limit.parameter:
            slopes: Array = seeds.collapse.strength * self._limit.parameter(built.values)
        else:
            slopes = self._with(self._by_rigidity * built.young, seeds.area)
        return slopes + self._by_mass * built.density * self._geometry.lengths if self._weighs else slopes

    def pull_back(self, gradients: dict[str, Array]) -> None:
        """Adds the derivatives by the random variables to `gradients`."""
        built, truss, seeds = self._built, self._built.truss, self._seeds
        values, case = built.values, truss.cases[self._case]
        if truss.young.parts:
            truss.young.pull_back(values, self._with(self._by_rigidity * built.area, seeds.young), gradients)
        if truss.area.parts or truss.area_factor.parts:
            truss.area.pull_back(values, self.by_area * built.area_factor, gradients)
            truss.area_factor.pull_back(values, self.by_area * built.drawn_area, gradients)
        if self._limit.parameter and self._limit.parameter.parts:
            slopes = seeds.collapse.strength * built.area if seeds.collapse else self._placed(seeds.parameter)
            self._limit.parameter.pull_back(values, slopes, gradients)
        vectors = [(case.forces, self._by_force)]
        if built.drawing.moves:
            vectors += [(truss.points, self._by_point), (truss.offset, self._by_point)]
        if truss.has_settlement and not seeds.collapse:
            vectors.append((truss.settlement, self._loads - self._geometry.balance(self._adjoint_forces)))
        if self._weighs and truss.density:
            volumes = built.area * self._geometry.lengths
            truss.density.pull_back(values, self._by_mass * volumes, gradients)
            masses = self._skeleton.halves(built.density * volumes)
            vectors.append((case.gravity, (masses[:, None] * self._by_force).sum(axis=0, keepdims=True)))
        for vector, slopes in vectors:
            for axis, profile in enumerate(vector):
                profile.pull_back(values, slopes[:, axis], gradients)

    @property
    def _weighs(self) -> bool:
        return self._built.truss.cases[self._case].has_gravity

    @cached_property
    def _adjoint_stretch(self) -> Array:
        return self._geometry.stretch(self._adjoint)

    @cached_property
    def _adjoint_forces(self) -> Array:
        return self._built.stiffness * self._adjoint_stretch

    @cached_property
    def _by_rigidity(self) -> Array:
        """By each bar's EA."""
        if self._seeds.collapse:
            return np.zeros(self._forces.shape)
        return -self._adjoint_stretch * self._state.strain(self._case)

    @cached_property
    def _by_force(self) -> Array:
        return self._adjoint + self._state.displacement(self._case) if self._seeds.compliance else self._adjoint

    @cached_property
    def _by_mass(self) -> Array:
        return dot(self._by_force[self._skeleton.bars].mean(axis=1), self._built.gravity(self._case))

    @cached_property
    def _by_point(self) -> Array:
        built, seeds, skeleton = self._built, self._seeds, self._skeleton
        lengths, cosines = self._geometry.lengths, self._geometry.cosines
        by_length = self._placed(seeds.length)
        if seeds.collapse:
            by_cosine = -self._forces[:, None] * skeleton.across(self._adjoint)
        else:
            strain = self._state.strain(self._case)
            by_stretch = self._placed(seeds.strain) / lengths - self._adjoint_forces
            by_length -= by_stretch * strain
            by_cosine = by_stretch[:, None] * skeleton.across(self._state.displacement(self._case))
            by_cosine -= (built.young * built.area * strain)[:, None] * skeleton.across(self._adjoint)
        if self._weighs:
            by_length += self._by_mass * built.density * built.area
        along = by_length - dot(by_cosine, cosines) / lengths
        return skeleton.gather(along[:, None] * cosines + by_cosine / lengths[:, None])

    def _placed(self, seed: Array | None) -> Array:
        return self._with(np.zeros((len(self._skeleton.bars), self._built.count)), seed)

    def _with(self, slopes: Array, seed: Array | None) -> Array:
        if seed is not None:
            slopes[self._items, np.arange(len(seed))] += seed
        return slopes


def adjoint_loads(built: Built, case: int, items: IntArray, seeds: Seeds) -> Array:
    """The response's derivative by the displacements, (nodes, dimension, samples)."""
    skeleton = built.skeleton
    if seeds.compliance:
        return built.forces(case)
    if seeds.displacement is not None:
        return place(seeds.displacement, items, skeleton.nodes)
    if seeds.strain is None:
        return np.zeros((skeleton.nodes, skeleton.dimension, built.count))
    pull = pick(built.geometry.cosines, items) * (seeds.strain / pick(built.geometry.lengths, items))
    return place(pull, skeleton.bars[items, 1], skeleton.nodes) - place(pull, skeleton.bars[items, 0], skeleton.nodes)
