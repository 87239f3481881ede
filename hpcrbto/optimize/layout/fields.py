"""From the optimiser's variables to densities: a filter, then a projection. Each has its map and its adjoint."""

from typing import Self

import numpy as np

from hpcrbto.arrays import Array
from hpcrbto.geometry.topology import cell_edges, twin_edges
from hpcrbto.linalg.symmetric import symmetric_solver
from hpcrbto.models.offers.layout import Domain
from hpcrbto.parallel.team import Team, share


class Filter:
    """The Helmholtz filter of Lazarov and Sigmund (2011), by finite volumes on the cells.

    It keeps the volume and the bounds, costs the same for any radius, and does not reach across a slit. Arrays are
    over all cells, and the same on every rank. Every call is collective.
    """

    def __init__(self, domain: Domain, team: Team) -> None:
        mesh, self._areas = domain.mesh, domain.areas
        edges, centres = cell_edges(mesh), mesh.centres()
        twins = twin_edges(edges)
        twins, cells = twins[share(len(twins), team)], np.arange(mesh.elements)[share(mesh.elements, team)]
        low, high = np.sort(edges.element[twins], axis=1).T
        start, end = mesh.points[edges.nodes[twins[:, 0]].T]
        # The length R/2√3 gives about the spread of a cone of radius R.
        links = domain.filter_radius**2 / 12 * np.hypot(*(end - start).T) / np.hypot(*(centres[high] - centres[low]).T)
        rows, columns = np.concatenate([cells, low, high, high]), np.concatenate([cells, low, high, low])
        self._solver = symmetric_solver(mesh.elements, rows, columns, team)
        self._solver.factorise(np.concatenate([self._areas[cells], links, links, -links]))

    def forward(self, values: Array) -> Array:
        return np.clip(self._solver.solve(self._areas * values), 0.0, 1.0)

    def backward(self, gradients: Array) -> Array:
        """For (cells, functions)."""
        return self._areas[:, None] * self._solver.solve(gradients)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *details: object) -> None:
        self._solver.__exit__(error)


def project(filtered: Array, steepness: float, threshold: float = 0.5) -> tuple[Array, Array]:
    """The smooth step of Wang, Lazarov and Sigmund (2011), equation 9, and its slope."""
    below, above = np.tanh(steepness * threshold), np.tanh(steepness * (1 - threshold))
    step = np.tanh(steepness * (filtered - threshold))
    return np.clip((below + step) / (below + above), 0.0, 1.0), steepness * (1 - step * step) / (below + above)
