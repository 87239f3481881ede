import numpy as np

from hpcrbto.geometry.grid import quad_grid
from hpcrbto.models.continuum.dissection import elimination_order


def test_a_strip_is_eliminated_half_by_half_and_its_middle_line_last():
    mesh = quad_grid((4.0, 1.0), (16, 4))
    cells = np.repeat(np.arange(mesh.elements), 4)
    x = mesh.points[elimination_order(mesh.centres(), cells, mesh.blocks[0].nodes.ravel(), len(mesh.points)), 0]
    assert (x[:40] < 2).all()
    assert (x[40:80] > 2).all()
    assert (x[80:] == 2).all()
