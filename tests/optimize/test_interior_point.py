import meshio
import numpy as np
import pytest
from scipy import stats

import hpcrbto
from benchmarks.validation.ground_structures import COLUMNS, VOLUMES, job_of
from hpcrbto.errors import InputError
from tests.running import JOBS, run_job

SMALL = [("bridge", (5, 3)), ("bridge", (9, 5)), ("crane", (13, 4)), ("beam", (3, 3, 3)), ("short crane", (10, 4))]
PAPER = [("bridge", (13, 7)), ("crane", (13, 4)), ("beam", (9, 3, 3))]
UNVERIFIED = ["reliability.verify=false"]


def run(job, folder, overrides=UNVERIFIED):
    return hpcrbto.run(hpcrbto.load_job(job, overrides), folder)


def small_bridge(**optimize):
    job = job_of("bridge", (9, 5))
    job["optimize"] |= optimize
    return job


def rigidity(mesh, held):
    """The strain operator on the free dofs of a plane truss, the bars' lengths, and the mask of those dofs."""
    points, bars = mesh.points[:, :2], mesh.cells_dict["line"]
    spans = points[bars[:, 1]] - points[bars[:, 0]]
    lengths, rows = np.linalg.norm(spans, axis=1), np.zeros((len(bars), *points.shape))
    for side, sign in enumerate((-1, 1)):
        rows[np.arange(len(bars)), bars[:, side]] = sign * spans / lengths[:, None] ** 2
    free = np.isin(np.arange(len(points)), bars) & ~np.any([(points == at).all(axis=1) for at in held], axis=0)
    return rows[:, free].reshape(len(bars), -1), lengths, free


@pytest.mark.parametrize(("case", "column"), [(case, k) for case in SMALL for k in (0, 1)] + [(c, 2) for c in PAPER])
def test_the_volume_is_the_exact_one_or_for_the_polytope_the_papers(case, column, tmp_path):
    result, expected = run(job_of(*case, *COLUMNS[column]), tmp_path / "out"), VOLUMES[case][column]
    assert result.objective == pytest.approx(expected, rel=1e-3)
    if column == 2:
        assert result.gap is None
    else:
        assert 0 <= result.gap <= 1e-3
        assert result.objective * (1 - result.gap) <= expected + 1e-4


def test_the_bridge_on_two_ranks_is_written_with_the_reliability_that_is_reported(tmp_path):
    finished = run_job(JOBS / "bridge.toml", tmp_path, ranks=2)
    summary, mesh = finished.summary, meshio.read(finished.folder / "design.xdmf")
    assert (finished.code, summary["status"]) == (0, "ok")
    assert summary["objective"] == pytest.approx(45.59, rel=1e-3) and summary["gap"] <= 1e-3

    (strain, lengths, free), areas = rigidity(mesh, [(0, 0), (1, 0)]), mesh.cell_data["area"][0]
    loads = np.zeros((len(free), 2, 3))
    for column, x in enumerate((0.25, 0.5, 0.75)):
        loads[np.isclose(mesh.points, [x, 0, 0]).all(axis=1), 1, column] = -1
    loads, stiffness = loads[free].reshape(-1, 3), strain.T @ (strain * (areas * lengths)[:, None])
    displacements = np.linalg.lstsq(stiffness, loads, rcond=1e-12)[0]
    samples = np.random.default_rng(1).standard_normal((3_000_000, 3))
    beta = stats.norm.isf((((samples @ (loads.T @ displacements)) * samples).sum(axis=1) > 1).mean())

    assert stiffness @ displacements == pytest.approx(loads, abs=1e-6)
    assert areas @ lengths == pytest.approx(summary["objective"])
    assert beta == pytest.approx(summary["verified"]["beta"], abs=0.02)  # four standard errors
    assert beta == pytest.approx(3.0, abs=0.02)


@pytest.mark.parametrize(
    ("ranks", "nodes", "solver"),
    [(2, (5, 3), "direct"), (3, (25, 11), "auto")],  # the first shares each factorisation, the second the pricing
)
def test_the_volume_does_not_depend_on_the_number_of_ranks(ranks, nodes, solver, tmp_path):
    job = job_of("bridge", nodes)
    overrides = [*UNVERIFIED, f'parallel.solver="{solver}"', f"parallel.group_size={ranks}"]
    together, alone = run_job(job, tmp_path, ranks=ranks, overrides=overrides).summary, run(job, tmp_path / "alone")
    assert together["objective"] == pytest.approx(alone.objective, rel=1e-4)
    assert together["gap"] <= 1e-3


def test_si_units_give_the_same_design_scaled(tmp_path):
    job, (length, force, young, limit) = small_bridge(), (40.0, 1e5, 2.1e11, 500.0)
    job["model"]["grid"]["size"] = [length, length / 2]
    for placed in job["support"] + job["load"]:
        placed["at"] = [length * x for x in placed["at"]]
    job["random"]["F"]["std"], job["limit_state"]["stiffness"]["limit"] = force, limit
    job["material"] = {"young": young, "density": 7850.0}
    plain, si = run(small_bridge(), tmp_path / "plain"), run(job, tmp_path / "si")
    one, other = (meshio.read(tmp_path / name / "design.xdmf") for name in ("plain", "si"))
    area = force**2 * length / (young * limit)
    assert si.objective == pytest.approx(plain.objective * area * length * 7850.0, rel=1e-6)
    assert other.points[other.cells[0].data] == pytest.approx(length * one.points[one.cells[0].data])
    assert other.cell_data["area"][0] == pytest.approx(area * one.cell_data["area"][0], rel=1e-4)


def test_two_correlated_loads_at_one_node_act_as_their_sum(tmp_path):
    job = small_bridge()
    job["random"] = {"F": {"distribution": "normal", "mean": 0.0, "std": 1.0, "count": 2}}
    job["correlation"] = [{"between": ["F1", "F2"], "value": 0.5}]
    job["load"] = [{"at": [0.5, 0.0], "force": [0.0, "F1 + F2"]}]
    job["model"]["grid"]["nodes"] = [3, 2]
    force = np.sqrt(3) * stats.norm.isf(stats.norm.sf(3) / 2)
    # A hanger of length 0.5 under two struts at 45°: the sum of force times length is 1.5 times the load.
    assert run(job, tmp_path / "out").objective == pytest.approx((1.5 * force) ** 2, rel=1e-5)


def test_calibration_takes_a_coarse_polytope_to_the_target(tmp_path):
    job = small_bridge(calibrate=True, beta=2.0) | {"reliability": {"method": "polytope", "divisions": [3, 4]}}
    result = run(job, tmp_path / "out", [])
    assert result.status == "ok" and result.estimate["beta"] < 1.95
    assert result.verified["beta"] == pytest.approx(2.0, abs=0.02)


def test_a_polytope_too_coarse_for_the_target_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"reliability.divisions.*never has Pf below"):
        run(job_of("bridge", (5, 3), divisions=2), tmp_path / "out")


def test_a_stable_truss_has_no_mechanism(tmp_path):
    def mechanisms(stable):
        job = job_of("bridge", (9, 5))
        job["load"], job["optimize"]["stable"] = job["load"][1:2], stable
        run(job, tmp_path / str(stable))
        strain = rigidity(meshio.read(tmp_path / str(stable) / "design.xdmf"), [(0, 0), (1, 0)])[0]
        return strain.shape[1] - np.linalg.matrix_rank(strain)

    assert mechanisms(False) > 0
    assert mechanisms(True) == 0


def test_a_run_that_is_stopped_at_every_step_ends_as_one_that_is_not(tmp_path):
    job = job_of("bridge", (5, 3))
    whole = run(job, tmp_path / "whole")
    stops = 0
    while (result := run(job, tmp_path / "parts", [*UNVERIFIED, "run.time_limit=1e-9"])).status == "interrupted":
        stops += 1
        assert stops < 50
    assert stops > 5
    assert (result.objective, result.gap, result.iterations) == (whole.objective, whole.gap, whole.iterations)


@pytest.mark.parametrize(
    ("override", "cause"),
    [('random.F.distribution="gumbel"', "normally distributed"), ('reliability.method="form"', "'form'")],
)
def test_a_job_that_it_would_get_wrong_is_refused(override, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        run(small_bridge(strategy="interior-point"), tmp_path / "out", [override])
