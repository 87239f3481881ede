"""The baseline for continua: the loop that a dolfinx user would write, on a 2 × 1 cantilever."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

from hpcrbto.arrays import Array


class PlainLoop:
    """One `LinearProblem`, with a Cholesky factorisation by CHOLMOD, solved for each traction on the free end."""

    def __init__(self, cells: tuple[int, int], order: int = 1) -> None:
        domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], cells, mesh.CellType.quadrilateral)
        space = fem.functionspace(domain, ("Lagrange", order, (2,)))
        self._density = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self._traction = fem.Constant(domain, np.zeros(2))
        left, right = (mesh.locate_entities_boundary(domain, 1, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 2))
        end = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(right), 1))(1)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        strain = ufl.sym(ufl.grad(trial))
        stress = (0.3 * ufl.tr(strain) * ufl.Identity(2) + 0.7 * strain) / (1 - 0.3**2)
        self._problem = LinearProblem(
            self._density**3 * ufl.inner(stress, ufl.grad(test)) * ufl.dx,
            ufl.dot(self._traction, test) * end,
            bcs=[fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(space, 1, left), space)],
            petsc_options_prefix="plain_",
            petsc_options={"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
        )

    def compliances(self, densities: Array, tractions: list[tuple[float, float]]) -> list[float]:
        self._density.x.array[:] = densities
        values = []
        for traction in tractions:
            self._traction.value[:] = traction
            self._problem.solve()
            values.append(self._problem.b.dot(self._problem.x))
        return values

    def refactorise(self) -> None:
        """The last matrix again, on its symbolic factorisation."""
        self._problem.A.scale(1 + 1e-9)
        self._problem.solver.setOperators(self._problem.A)
        self._problem.solver.setUp()
