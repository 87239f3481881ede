"""Isoparametric Lagrange cells."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix
import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.geometry.mesh import CellKind, Cells
from hpcrbto.geometry.topology import CORNERS

_FROM_VTK = {
    "triangle": [0, 1, 2],
    "quad": [0, 1, 3, 2],
    "triangle6": [0, 1, 2, 4, 5, 3],
    "quad9": [0, 1, 3, 2, 4, 7, 5, 6, 8],
}
_QUADRATURE_DEGREE = {"triangle": 1, "quad": 3, "triangle6": 4, "quad9": 5}
_SINGULAR = 1e-3  # of det J at the centre; a file's seven digits leave more than round-off of a zero


@dataclass(frozen=True)
class Element:
    cell: str  # basix's name
    order: int
    from_vtk: IntArray  # puts a cell's nodes in basix's order
    quadrature_degree: int
    basis: Any

    @property
    def centre(self) -> Array:
        return self.nodes.mean(axis=0, keepdims=True)

    @property
    def nodes(self) -> Array:
        return self.basis.points

    def quadrature(self) -> tuple[Array, Array]:
        return basix.make_quadrature(basix.CellType[self.cell], self.quadrature_degree)

    def values(self, points: Array) -> Array:
        """The shape functions, (points, nodes)."""
        return self.basis.tabulate(0, points)[0, :, :, 0]

    def determinants(self, coordinates: Array, points: Array) -> Array:
        """For cells (cells, nodes, 2): det J, (cells, points)."""
        x_along, x_across, y_along, y_across = self._jacobians(coordinates, points)
        return x_along * y_across - x_across * y_along

    def gradients(self, coordinates: Array, points: Array) -> tuple[Array, Array]:
        """Likewise the shape functions' gradients (cells, points, nodes, 2), and det J."""
        along, across = self.basis.tabulate(1, points)[1:, :, :, 0]
        x_along, x_across, y_along, y_across = (part[..., None] for part in self._jacobians(coordinates, points))
        determinant = x_along * y_across - x_across * y_along
        gradients = np.stack([y_across * along - y_along * across, x_along * across - x_across * along], axis=-1)
        gradients /= determinant[..., None]
        return gradients, determinant[..., 0]

    def gradients_at(self, coordinates: Array, place: Array) -> Array:
        """(cells, nodes, 2). A straight corner or a quarter-point cell's tip has none, and takes the centre's."""
        here, central = self.determinants(coordinates, np.vstack([place, self.centre])).T
        singular = here < _SINGULAR * central
        gradients = np.empty(coordinates.shape)
        for cells, point in ((~singular, place[None]), (singular, self.centre)):
            gradients[cells] = self.gradients(coordinates[cells], point)[0][:, 0]
        return gradients

    def _jacobians(self, coordinates: Array, points: Array) -> list[Array]:
        slopes = self.basis.tabulate(1, points)[1:, :, :, 0]
        return [axis @ slope.T for axis in np.moveaxis(coordinates - coordinates[:, :1], 2, 0) for slope in slopes]


@cache
def element(kind: CellKind) -> Element:
    cell = "triangle" if CORNERS[kind] == 3 else "quadrilateral"
    order = 1 if len(_FROM_VTK[kind]) == CORNERS[kind] else 2
    basis = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], order)
    return Element(cell, order, np.array(_FROM_VTK[kind]), _QUADRATURE_DEGREE[kind], basis)


def edge_rule(order: int) -> tuple[Array, Array, Array]:
    """Gauss weights on an edge, with the shape functions and their slopes (points, nodes): start, end, middle."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 5)
    basis = basix.create_element(basix.ElementFamily.P, basix.CellType.interval, order)
    values, slopes = basis.tabulate(1, points)[..., 0]
    return weights, values, slopes


def node_areas(points: Array, block: Cells) -> Array:
    """The integral of each shape function over its cell, shaped as `block.nodes`."""
    reference = element(block.kind)
    places, weights = reference.quadrature()
    determinants = reference.determinants(points[block.nodes[:, reference.from_vtk]], places)
    return ((determinants * weights) @ reference.values(places))[:, np.argsort(reference.from_vtk)]
