import numpy as np
import pytest

from tests.models.continuum.plates import analysis_of, cantilever, mapped_mesh, model_of, on_cells, shape_of, warped

KINDS = [
    (["triangle"], 1),
    (["quad"], 1),
    (["triangle", "quad"], 1),
    (["triangle", "quad"], 2),
    (["triangle6", "quad8"], 2),
    (["quad9", "triangle"], 2),
    (["triangle6", "quad8"], 1),
]


def on_file(path, **model):
    return {"kind": "continuum", "mesh": path, **model}


@pytest.mark.parametrize("plane", ["stress", "strain"])
@pytest.mark.parametrize(("kinds", "order"), KINDS)
def test_a_distorted_patch_takes_a_uniform_stress_exactly(kinds, order, plane, tmp_path):
    path = mapped_mesh(tmp_path / "patch.vtu", 4, kinds, warped)
    shape = shape_of(
        {
            "model": on_file(path, order=order, plane=plane, thickness=0.2),
            "material": {"young": 50.0, "poisson": 0.25},
            "support": [{"where": "x == 0", "fix": "x"}, {"where": "y == 0", "fix": "y"}],
            "load": [{"where": "x == 1", "traction": [3.0, 0.0]}, {"where": "y == 1", "pressure": 2.0}],
        }
    )
    across = 0.25 * (3.0 - 2.0) if plane == "strain" else 0.0
    strains = np.array([3.0 - 0.25 * (across - 2.0), -2.0 - 0.25 * (across + 3.0)]) / 50.0
    von_mises = np.sqrt((25.0 + (3.0 - across) ** 2 + (2.0 + across) ** 2) / 2)
    assert shape.point_data["displacement"] == pytest.approx(shape.points * strains, abs=1e-11)
    assert shape.cell_data["von_mises"] == pytest.approx(von_mises, rel=1e-9)


@pytest.mark.parametrize("kind", ["triangle", "quad"])
@pytest.mark.parametrize("order", [1, 2])
def test_displacements_converge_at_the_theoretical_rate(kind, order, tmp_path):
    # The gradient of a harmonic function is in equilibrium for any Poisson's ratio.
    exact = ["exp(2*x)*sin(2*y)", "exp(2*x)*cos(2*y)"]
    errors = []
    for cells in (16, 32):
        path = mapped_mesh(tmp_path / f"{cells}.vtu", cells, [kind], warped)
        support = {"where": "x == 0 or x == 1 or y == 0 or y == 1", "displacement": exact}
        shape = shape_of({"model": on_file(path, order=order), "material": {"young": 1.0}, "support": [support]})
        x, y = shape.points.T
        error = shape.point_data["displacement"] - (np.exp(2 * x) * [np.sin(2 * y), np.cos(2 * y)]).T
        errors.append(np.sqrt(np.mean(error**2)))
    assert np.log2(errors[0] / errors[1]) > order + 1 - 0.15


def test_nafems_le1_is_within_one_percent(tmp_path):
    def ring(s, t):
        s = s**2 * 0.7 + 0.3 * s
        angle = np.pi / 2 * (t**2 * 0.7 + 0.3 * t)
        return (2000 + 1250 * s) * np.cos(angle), (1000 + 1750 * s) * np.sin(angle)

    job = {
        "model": on_file(mapped_mesh(tmp_path / "le1.vtu", 16, ["quad8"], ring)),
        "material": {"young": 210e3},
        "support": [{"where": "x == 0", "fix": "x"}, {"where": "y == 0", "fix": "y"}],
        "load": [{"where": "sqrt((x/3250)^2 + (y/2750)^2) * 1000 > 999", "pressure": -10.0}],
        "limit_state": {"d": {"response": "stress", "component": "yy", "at": [2000, 0], "limit": 100}},
    }
    assert analysis_of(job).respond({})[0, 0] == pytest.approx(92.7, rel=0.01)


def test_cooks_membrane_is_within_half_a_percent(tmp_path):
    path = mapped_mesh(tmp_path / "cook.vtu", 16, ["quad"], lambda s, t: (48 * s, 44 * s + t * (44 - 28 * s)))
    job = {
        "model": on_file(path, order=2),
        "material": {"young": 1.0, "poisson": "1/3"},
        "support": [{"where": "x == 0"}],
        "load": [{"where": "x == 48", "force": [0.0, 1.0]}],
        "limit_state": {"tip": {"response": "displacement", "at": [48, 52], "direction": [0, 1], "limit": 30}},
    }
    assert analysis_of(job).respond({})[0, 0] == pytest.approx(23.97, rel=0.005)


def test_a_hanging_strip_of_two_materials_stretches_under_its_weight():
    job = cantilever(
        model={"order": 2, "thickness": 0.5},
        material={"young": 10.0, "poisson": 0.0, "density": 2.0},
        region=[{"where": "x > 1", "young": 5.0, "density": 1.0}],
        load=[{"gravity": [3.0, 0.0]}],
        limit_state={"tip": {"response": "displacement", "limit": 1}},
    )
    assert analysis_of(job).respond({})[0, 0] == pytest.approx(3.0 * ((1.0 + 2.0 / 2) / 10.0 + 0.5 / 5.0))


def test_a_void_region_is_the_same_as_a_cut():
    void = cantilever(region=[{"where": "abs(x - 1) < 0.4 and abs(y - 0.5) < 0.2", "void": True}])
    cut = cantilever()
    cut["model"]["grid"]["cut"] = void["region"][0]["where"]
    assert analysis_of(void).respond({}) == pytest.approx(analysis_of(cut).respond({}), rel=1e-10)


def test_a_relative_limit_is_a_multiple_of_the_full_domains_response():
    state = {"response": "displacement", "at": [2, 0.5], "direction": "x"}
    job = cantilever(limit_state={"sway": state | {"relative_limit": {"factor": 2, "direction": "y"}}})
    sag = analysis_of(cantilever(limit_state={"sag": state | {"direction": "y", "limit": 1}})).respond({}).max()
    assert analysis_of(job).capacity({})[0] == pytest.approx([2 * sag, 2 * sag])


@pytest.mark.parametrize("order", [1, 2])
def test_the_compliance_is_that_of_a_plain_dolfinx_solve(order):
    model_of(cantilever())  # starts PETSc
    from benchmarks.plain_dolfinx import PlainLoop

    plain = PlainLoop((12, 6), order)
    densities = np.ones(72)
    job = cantilever(model={"order": order}, load=[{"where": "x == 2", "traction": [0.0, -1.0]}])
    assert analysis_of(job).respond({})[0, 0] == pytest.approx(plain.compliances(densities, [(0.0, -1.0)])[0], rel=1e-9)


@pytest.mark.parametrize(
    ("added", "cells"),
    [
        ([[1, 0]], [("quad", [[0, 4, 1, 3]]), ("triangle", [[1, 2, 3]])]),
        (
            [[0.5, 0], [2, 0.5], [0.5, 0.25], [1, 1], [0, 0.25]],
            [("triangle6", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 6, 7, 8]])],
        ),
    ],
    ids=["straight corner", "quarter points"],
)
def test_a_uniform_stress_is_exact_at_nodes_where_a_cell_s_map_is_singular(added, cells, tmp_path):
    points = [[0, 0], [2, 0], [2, 1], [0, 1], *added]
    states = {f"s{row}": {"response": "stress", "at": point, "limit": 9} for row, point in enumerate(points)}
    job = on_cells(tmp_path / "singular.vtu", points, cells, limit_state=states)
    assert analysis_of(job).respond({}) == pytest.approx(1.0)


def test_a_load_case_without_loads_of_its_own_has_those_of_every_case():
    pulls = [{"force": [1, 0]}, {"force": [-0.5, 0], "case": "relief"}, {"force": [0, 0], "case": "calm"}]
    job = cantilever(material={"young": 1.0, "poisson": 0.0}, load=[{"where": "x == 2"} | pull for pull in pulls])
    assert analysis_of(job).respond({})[0] == pytest.approx([0.5, 2.0])  # P²L/EA
