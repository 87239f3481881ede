"""Solves a batch of samples that each have their own stiffness matrix."""

from functools import cached_property

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.models.truss.batched.skyline import skyline_of
from hpcrbto.models.truss.statics.built import Built, Drawing, pick
from hpcrbto.models.truss.statics.mechanisms import EXCITED
from hpcrbto.models.truss.statics.stiffness import Stiffness, spring_of

_MOST_OPERATIONS = 3e7  # beyond this a library's blocked factorisation is the faster
_MOST_UNKNOWNS = 20_000


class Batches:
    """Small trusses go through compiled code, many samples at a time; large ones through the group's solver."""

    def __init__(self, drawing: Drawing) -> None:
        self.drawing, skeleton = drawing, drawing.geometry.skeleton
        chosen = skeleton.settings.solver != "auto" or bool(skeleton.settings.petsc_options)
        skyline = None if chosen or skeleton.size > _MOST_UNKNOWNS else skyline_of(skeleton)
        self._operations = skyline.operations if skyline else 4e6 + 40.0 * skeleton.size**1.5
        self._skyline = skyline if self._operations < _MOST_OPERATIONS else None
        self.collective = self._skyline is None and skeleton.team.size > 1

    def cost(self, columns: int) -> float:
        return 5e-8 + 2e-9 * columns + 2e-8 * len(self.drawing.truss.bars) + 2e-10 * self._operations

    def state(self, built: Built) -> "BatchState":
        return BatchState(self, built)

    def solve(self, built: Built, loads: Array) -> tuple[Array, BoolArray]:
        """The displacements for loads (k, size, samples), and the samples in which some load excites a mechanism."""
        skeleton, pins = built.skeleton, self.drawing.mechanisms.pins
        stiffness = np.broadcast_to(built.stiffness, (len(skeleton.bars), built.count))
        cosines = built.geometry.cosines
        if self._skyline is not None:
            solution, unbalanced = self._skyline.solve(stiffness, cosines, pins, loads)
        else:
            solution, unbalanced = np.zeros(loads.shape), np.zeros((len(loads), built.count))
            for k in np.flatnonzero(~built.unsound):
                matrix = Stiffness(skeleton, stiffness[:, k], cosines[..., k % cosines.shape[2]], pins)
                solution[..., k] = matrix.solve(loads[..., k].T).T
        if len(pins):
            unbalanced = unbalanced + np.abs(solution[:, pins]).max(axis=1) * spring_of(stiffness)
        carried = unbalanced <= EXCITED * np.abs(loads).max(axis=1, initial=0.0)
        return solution, ~(carried & np.isfinite(solution.sum(axis=1))).all(axis=0)


class BatchState:
    def __init__(self, batches: Batches, built: Built) -> None:
        self.built, self._batches = built, batches
        skeleton, geometry, truss = built.skeleton, built.geometry, built.truss
        loads = np.array([built.forces(case)[skeleton.free] for case in range(len(truss.cases))])
        if truss.has_settlement:
            loads -= geometry.balance(built.stiffness * geometry.stretch(built.settlement))[skeleton.free]
        solution, excited = batches.solve(built, loads)
        self.failed = built.unsound | excited
        self._fields = [skeleton.spread(built.drawing.mechanisms.settled(unknowns)) for unknowns in solution]
        if truss.has_settlement:
            self._fields = [field + built.settlement for field in self._fields]

    @cached_property
    def _strains(self) -> list[Array]:
        return [self.built.geometry.stretch(field) / self.built.geometry.lengths for field in self._fields]

    def compliance(self, case: int) -> Array:
        return np.einsum("nds,nds->s", self.built.forces(case), self._fields[case])

    def displacement(self, case: int, nodes: IntArray | slice = slice(None)) -> Array:
        return self._fields[case][nodes]

    def strain(self, case: int, bars: IntArray | slice = slice(None)) -> Array:
        return self._strains[case][bars]

    def displacement_of(self, case: int, nodes: IntArray) -> Array:
        return pick(self._fields[case], nodes)

    def strain_of(self, case: int, bars: IntArray) -> Array:
        return pick(self._strains[case], bars)

    def adjoint(self, loads: Array) -> Array:
        skeleton = self.built.skeleton
        unknowns = self.built.drawing.mechanisms.settled_transpose(loads[skeleton.free])
        return skeleton.spread(self._batches.solve(self.built, unknowns[None])[0][0])
