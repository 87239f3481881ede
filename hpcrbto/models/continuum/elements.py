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

    def gradients(self, coordinates: Array, points: Array) -> tuple[Array, Array]:
        """For cells (cells, nodes, 2): the shape functions' gradients (cells, points, nodes, 2), and det J."""
        along, across = self.basis.tabulate(1, points)[1:, :, :, 0]
        x, y = np.moveaxis(coordinates - coordinates[:, :1], 2, 0)
        x_along, x_across, y_along, y_across = (
            (axis @ slope.T)[..., None] for axis in (x, y) for slope in (along, across)
        )
        determinant = x_along * y_across - x_across * y_along
        gradients = np.stack([y_across * along - y_along * across, x_along * across - x_across * along], axis=-1)
        with np.errstate(all="ignore"):  # a collapsed corner has none
            gradients /= determinant[..., None]
        return gradients, determinant[..., 0]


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
    determinants = reference.gradients(points[block.nodes[:, reference.from_vtk]], places)[1]
    return ((determinants * weights) @ reference.values(places))[:, np.argsort(reference.from_vtk)]
