"""PETSc on the team's communicator: CHOLMOD on one rank, MUMPS on several, or preconditioned CG."""

from itertools import count
from typing import Any

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.errors import InputError, RunError
from hpcrbto.linalg.interface import NotPositiveDefinite, Settings, Solver
from hpcrbto.linalg.pattern import Pattern
from hpcrbto.linalg.startup import petsc
from hpcrbto.parallel.team import Team, join, share

_PREFIXES = (f"hpcrbto{number}_" for number in count())
_ZERO_PIVOT_ERRORS = (71, 81)  # PETSC_ERR_MAT_LU_ZRPVT and PETSC_ERR_MAT_CH_ZRPVT
_OPTIONS_KEY = "parallel.petsc_options"


class PetscSolver(Solver):
    def __init__(self, pattern: Pattern, team: Team, settings: Settings) -> None:
        PETSc = petsc()
        self.size, self.collective = pattern.size, team.size > 1
        self._pattern, self._team, self._settings = pattern, team, settings
        self._comm = team.comm if self.collective else PETSc.COMM_SELF
        if self.collective:
            PETSc.garbage_cleanup(self._comm)  # solvers that were dropped without being closed
        self._rows = share(self.size, team)
        self._layout = (self._rows.stop - self._rows.start, self.size)
        self._matrix = self._preallocate()
        self._prefix = next(_PREFIXES)
        self._options = _default_options(settings, team) | {
            name.lstrip("-"): value for name, value in settings.petsc_options.items()
        }
        self.name = f"PETSc {self._options.get('pc_factor_mat_solver_type', self._options['ksp_type'])}"
        for name, value in self._options.items():
            PETSc.Options(self._prefix)[name] = value
        self._ksp: Any = None

    def factorise(self, values: Array) -> None:
        entries = self._pattern.add_up(values)
        if self._team.max(float(not np.isfinite(entries).all())):
            raise NotPositiveDefinite("the matrix is not finite")
        self._matrix.setValuesCOO(entries[self._source])
        self._matrix.setOption(petsc().Mat.Option.SPD, True)
        if not self._set_up():
            self._ksp.destroy()  # a failed factor would keep its error
            self._ksp = None
            raise NotPositiveDefinite("a pivot is not positive")

    def _solve(self, right: Array) -> Array:
        PETSc = petsc()
        sizes = (self._layout, (PETSc.DECIDE, right.shape[1]))
        known, unknown = (PETSc.Mat().createDense(sizes, comm=self._comm).setUp() for _ in range(2))
        known.getDenseArray()[:] = right[self._rows]
        known.assemble()
        unknown.assemble()
        self._ksp.matSolve(known, unknown)
        solution = join(unknown.getDenseArray(readonly=True).copy(), self._team)
        known.destroy()
        unknown.destroy()
        reason, reasons = self._ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason in (reasons.DIVERGED_INDEFINITE_MAT, reasons.DIVERGED_INDEFINITE_PC):
            raise NotPositiveDefinite("conjugate gradients met a direction of negative curvature")
        if reason < 0:
            raise RunError(f'{self.name} did not converge (reason {reason}): try parallel.solver = "direct"')
        return solution

    def close(self) -> None:
        PETSc = petsc()
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None
        self._matrix.destroy()
        for name in self._options:
            PETSc.Options(self._prefix).delValue(name)
        if self.collective:
            PETSc.garbage_cleanup(self._comm)

    def _preallocate(self) -> Any:
        PETSc, pattern = petsc(), self._pattern
        mine = np.zeros(len(pattern.rows) + 1, bool)
        mine[pattern.slots] = True
        mine[:-1] |= pattern.rows == pattern.columns
        rows, columns, source = pattern.mirrored()
        sent = mine[source]
        self._source = source[sent]
        matrix = PETSc.Mat().create(self._comm)
        matrix.setSizes((self._layout, self._layout))
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows[sent].astype(PETSc.IntType), columns[sent].astype(PETSc.IntType))
        return matrix

    def _set_up(self) -> bool:
        """Whether every pivot was positive."""
        PETSc = petsc()
        try:
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(self._comm)
                self._ksp.setOptionsPrefix(self._prefix)
                self._ksp.setOperators(self._matrix)
                self._ksp.setFromOptions()
            self._ksp.setOperators(self._matrix)  # or else `setUp` would keep the old factor
            self._ksp.setUp()
        except PETSc.Error as error:
            if error.ierr in _ZERO_PIVOT_ERRORS:
                return False
            if not self._settings.petsc_options:
                raise
            raise InputError(_OPTIONS_KEY, f"PETSc refuses them: {str(error).splitlines()[-1]}") from error
        preconditioner = self._ksp.getPC()
        failed = bool(preconditioner.getFailedReason())
        if not failed and preconditioner.getType() == "cholesky" and preconditioner.getFactorSolverType() == "mumps":
            failed = preconditioner.getFactorMatrix().getMumpsInfog(12) > 0  # the count of negative pivots
        return not self._team.max(float(failed))


def _default_options(settings: Settings, team: Team) -> dict[str, object]:
    if settings.solver == "iterative":
        return {"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_max_it": 100_000, "pc_type": "jacobi"}
    direct: dict[str, object] = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if team.size == 1 and petsc().Sys.hasExternalPackage("cholmod"):
        # The simplicial factor is LDLᵀ, which accepts negative pivots.
        return direct | {
            "pc_factor_mat_solver_type": "cholmod",
            "mat_cholmod_factor": "supernodal",
            "mat_cholmod_print": 0,
        }
    if petsc().Sys.hasExternalPackage("mumps"):
        return direct | {"pc_factor_mat_solver_type": "mumps"}
    return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "cholesky"}
