"""Isoparametric Lagrange cells, and the change of a mesh from one order to the other."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import basix
import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.geometry.mesh import CellKind, Cells, Group, Mesh
from hpcrbto.geometry.topology import CORNERS, cell_edges, edge_keys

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


def order_of(mesh: Mesh) -> int:
    return 2 if any(block.nodes.shape[1] > CORNERS[block.kind] for block in mesh.blocks) else 1


def second_order(mesh: Mesh) -> Mesh:
    """The same cells with six or nine nodes. The mesh's own nodes come first, and curved edges keep their shape."""
    edges = cell_edges(mesh)
    _, first, edge = np.unique(edge_keys(edges.nodes), return_index=True, return_inverse=True)
    middle = np.full(len(first), -1)
    np.maximum.at(middle, edge, edges.middle)
    new = middle < 0
    middle[new] = len(mesh.points) + np.arange(new.sum())
    points = np.vstack([mesh.points, mesh.points[edges.nodes[first[new]]].mean(axis=1)])
    blocks, start = [], 0
    for block in mesh.blocks:
        count, sides = len(block.nodes), CORNERS[block.kind]
        nodes = np.hstack([block.nodes[:, :sides], middle[edge[start : start + count * sides]].reshape(count, sides)])
        start += count * sides
        if block.kind == "quad9":
            nodes = block.nodes
        elif sides == 4:
            centres = points[nodes[:, 4:]].sum(axis=1) / 2 - points[nodes[:, :4]].sum(axis=1) / 4
            nodes = np.column_stack([nodes, len(points) + np.arange(count)])
            points = np.vstack([points, centres])
        blocks.append(Cells("triangle6" if sides == 3 else "quad9", nodes))
    return Mesh(points, tuple(blocks))


def first_order(mesh: Mesh) -> Mesh:
    """The mesh without its mid-side and centre nodes."""
    corners = [block.nodes[:, : CORNERS[block.kind]] for block in mesh.blocks]
    kept = np.unique(np.concatenate([nodes.ravel() for nodes in corners]))
    new = np.full(len(mesh.points), -1)
    new[kept] = np.arange(len(kept))
    return replace(
        mesh,
        points=mesh.points[kept],
        blocks=tuple(Cells("triangle" if nodes.shape[1] == 3 else "quad", new[nodes]) for nodes in corners),
        groups={
            name: Group(new[group.nodes][new[group.nodes] >= 0], group.elements, new[group.edges])
            for name, group in mesh.groups.items()
        },
        node_numbers=kept + 1 if mesh.node_numbers is None else mesh.node_numbers[kept],
        point_data={},
    )
