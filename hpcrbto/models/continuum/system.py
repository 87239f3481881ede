"""The equations of the cells that are present, assembled on a fixed pattern and solved by PETSc."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array

from hpcrbto.arrays import Array, BoolArray, IntArray
from hpcrbto.linalg.interface import NotPositiveDefinite, Settings
from hpcrbto.linalg.ksp import Ksp
from hpcrbto.linalg.startup import petsc
from hpcrbto.models.continuum.space import Space
from hpcrbto.models.continuum.stiffness import Matrices, internal_forces

_AS_NUMBERED = {"pc_factor_mat_ordering_type": "natural", "mat_cholmod_nmethods": 1}
_MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 5000,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_coarse_eq_limit": 2000,
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
}


class System:
    """Nodes that no present cell touches have no equation, so void costs nothing. Every call is collective.

    `fixed` is (size,), and `present` is over this rank's cells. The symbolic factorisation is kept until `close`.
    """

    def __init__(self, space: Space, fixed: BoolArray, present: BoolArray, settings: Settings) -> None:
        self.space, self.present = space, present
        self.holder: object = None  # whoever factorised last may leave its name here
        direct = settings.solver != "iterative" and not settings.petsc_options
        dissect = direct and space.team.size == 1 and petsc().Sys.hasExternalPackage("cholmod")
        own, number = self._number_nodes(dissect)
        self.active = np.repeat(number >= 0, 2)
        self._rows = (2 * own[:, None] + np.arange(2)).ravel()
        self._fixed_rows = np.flatnonzero(fixed[self._rows])
        rows, columns = self._find_pattern()
        self._held = np.flatnonzero(fixed[rows] | fixed[columns])
        self._held_diagonal = self._held[rows[self._held] == columns[self._held]]
        self._entries = len(rows)
        unknown = (2 * number[:, None] + np.arange(2)).ravel().astype(petsc().IntType)
        self._matrix = self._preallocate(unknown[rows], unknown[columns], settings)
        self._ksp = Ksp(
            self._matrix, space.team, Settings(settings.solver, _AS_NUMBERED) if dissect else settings, _MULTIGRID
        )
        self._matrices: Matrices = ()
        self._assemblers: list[Any] = []
        self._factors: Array = np.zeros(0)
        self._last_solution: Array | None = None

    def factorise(self, matrices: Matrices, factors: Array | None = None) -> None:
        """Each cell's matrix is multiplied by its factor. Raises `NotPositiveDefinite`."""
        self.holder = None
        if matrices is not self._matrices or factors is None:
            self._matrices, self._assemblers = matrices, self._assemblers_for(matrices)
        self._factors = self.present * 1.0 if factors is None else np.where(self.present, factors, 0.0)
        entries = sum(
            assembler @ self._factors[block.span][self.present[block.span]]
            for block, assembler in zip(self.space.blocks, self._assemblers, strict=True)
        )
        largest = self.space.team.max(float(np.nan_to_num(entries.max(initial=0.0), nan=np.inf, posinf=np.inf)))
        if not np.isfinite(largest):
            raise NotPositiveDefinite("the matrix is not finite")
        entries[self._held] = 0.0
        entries[self._held_diagonal] = largest
        self._matrix.setValuesCOO(entries)
        self._ksp.factorise()

    def solve(self, loads: Array, prescribed: Array | None = None) -> Array:
        """The displacements, shaped as `loads`. Fixed dofs take the `prescribed` values, or 0."""
        space = self.space
        width = loads.shape[1] if loads.ndim == 2 else 1
        forces, result = loads.reshape(space.size, width), np.zeros((space.size, width))
        if not width:
            return result
        if prescribed is not None:
            result = prescribed.reshape(result.shape) * self.active[:, None]
            forces = forces - internal_forces(space, self._matrices, self._factors, result)
        right = forces[self._rows]
        right[self._fixed_rows] = 0.0
        last = self._last_solution
        solution = self._ksp.solve(right, last if last is not None and last.shape[1] == width else None)
        solution[self._fixed_rows] = 0.0
        if prescribed is None and self.holder is None:  # not an adjoint
            self._last_solution = solution
        result[self._rows] += solution
        return space.refresh(result).reshape(loads.shape)

    def close(self) -> None:
        self._ksp.close()

    def _number_nodes(self, dissect: bool) -> tuple[IntArray, IntArray]:
        """This rank's nodes in the order of their equations, and each local node's block of equations, or −1."""
        space = self.space
        marks = np.zeros(space.size)
        for block in space.blocks:
            marks[2 * block.nodes[self.present[block.span]]] = 1.0
        nodes = space.dissected if dissect else np.arange(space.owned // 2)
        own = nodes[space.collect(marks)[2 * nodes] > 0]
        numbers = np.full(space.size, -1.0)
        numbers[2 * own] = sum(space.team.allgather(len(own))[: space.team.rank]) + np.arange(len(own))
        return own, space.refresh(numbers)[::2].astype(np.int64)

    def _find_pattern(self) -> tuple[IntArray, IntArray]:
        """The local dofs of each entry's row and column. It also notes where each cell's entries go."""
        count = self.space.size // 2
        nodes = [block.nodes[self.present[block.span]] for block in self.space.blocks]
        keys = [cells[:, :, None] * count + cells[:, None, :] for cells in nodes]
        pairs, slot = np.unique(np.concatenate([part.ravel() for part in keys]), return_inverse=True)
        corner = np.arange(4, dtype=np.int32).reshape(2, 1, 2)
        parts = np.split(4 * slot.astype(np.int32), np.cumsum([part.size for part in keys])[:-1])
        self._slots = [
            (part.reshape(key.shape)[:, :, None, :, None] + corner).ravel()
            for part, key in zip(parts, keys, strict=True)
        ]
        rows, columns = (2 * ends.astype(np.int32)[:, None] for ends in np.divmod(pairs, max(count, 1)))
        return (rows + corner.ravel() // 2).ravel(), (columns + corner.ravel() % 2).ravel()

    def _assemblers_for(self, matrices: Matrices) -> list[Any]:
        """For each block, the sparse matrix from its cells' factors to the entries."""
        assemblers = []
        for block, matrix, slots in zip(self.space.blocks, matrices, self._slots, strict=True):
            present = self.present[block.span]
            values = matrix if present.all() else matrix[present]
            starts = np.arange(len(values) + 1, dtype=np.int32) * np.int32(matrix.shape[1] ** 2)
            assemblers.append(csc_array((values.ravel(), slots, starts), shape=(self._entries, len(values))))
        return assemblers

    def _preallocate(self, rows: IntArray, columns: IntArray, settings: Settings) -> Any:
        PETSc, team = petsc(), self.space.team
        matrix = PETSc.Mat().create(team.comm if team.size > 1 else PETSc.COMM_SELF)
        matrix.setSizes(((len(self._rows), None),) * 2, bsize=2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows, columns)
        if settings.solver == "iterative" or settings.petsc_options:
            coordinates = matrix.createVecRight()
            coordinates.array[:] = (self.space.points - self.space.mesh.points.mean(axis=0)).ravel()[self._rows]
            modes = PETSc.NullSpace().createRigidBody(coordinates)
            matrix.setNearNullSpace(modes)
            modes.destroy()
            coordinates.destroy()
        return matrix
