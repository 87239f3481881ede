"""Against the optima of the papers, exact ones found by quadrature, and closed forms."""

import tomllib

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import hpcrbto
from benchmarks.killing import answer, kill_repeatedly
from hpcrbto.errors import InputError
from tests.running import JOBS, run_job, write_job

STRATEGIES = ["ria", "pma", "sora", "single-loop", "ecard", "polytope"]
UNCHECKED = ["reliability.verify=false", "reliability.max_evaluations=8000"]


def run(job, *overrides):
    return hpcrbto.run(hpcrbto.load_job(JOBS / f"{job}.toml" if isinstance(job, str) else job, overrides))


def rod(scale=1.0, **optimize):
    """β = (10 a − 5) / √(a² + 1), which never reaches 10."""
    return {
        "model": {"kind": "formula"},
        "design": {"a": {"lower": 0.01 / scale, "upper": 100 / scale, "start": 0.02 / scale}},
        "random": {
            "R": {"distribution": "normal", "mean": 10 * scale**2, "std": scale**2},
            "S": {"distribution": "normal", "mean": 5 * scale, "std": scale},
        },
        "limit_state": {"g": {"expression": "a*R - S"}},
        "optimize": {"objective": "a", "beta": 3.0, **optimize},
    }


def rod_beta(a):
    return (10 * a - 5) / np.hypot(a, 1)


def cantilever_probabilities(w, t):
    stress = 600 / (w * t) * np.array([1 / w, 1 / t])
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    sway = np.hypot((500 + 100 * nodes[:, None]) / w**2, (1000 + 100 * nodes) / t**2) * 4e6 / (w * t * 2.2535)
    return (
        ndtr((stress @ [500, 1000] - 40000) / np.hypot(2000, 100 * np.linalg.norm(stress))),
        weights @ ndtr((sway - 2.9e7) / 1.45e6) @ weights / (2 * np.pi),
    )


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_infeasible_start_is_no_obstacle_in_any_units(strategy):
    plain, scaled = (run(rod(scale, strategy=strategy), *UNCHECKED).design["a"] * scale for scale in (1.0, 1e7))
    assert rod_beta(plain) == pytest.approx(3.0, abs=0.03)
    assert scaled == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("method", ["form", "sorm", "sml", "polytope", "directional", "importance", "mcs"])
def test_ria_designs_by_any_method_from_a_start_that_always_fails(method):
    result = run(rod(strategy="ria", beta=2.0), f"reliability.method={method}", "reliability.verify=false")
    assert result.estimate["method"] == method
    assert rod_beta(result.design["a"]) == pytest.approx(2.0, abs=0.03)


@pytest.mark.parametrize("method", ["importance", "mcs"])
def test_a_probability_that_moves_in_steps_costs_ria_few_estimates(method):
    result = run("cantilever-beam", "optimize.strategy=ria", f"reliability.method={method}", "reliability.verify=false")
    assert result.objective == pytest.approx(9.438, abs=0.02)
    assert result.summary["assessments"] <= 30


def test_ria_takes_pf_from_one_method_and_its_gradient_from_another():
    result = run("cantilever-beam", "reliability={method='sorm', gradient_method='form', verify=false}")
    assert result.objective == pytest.approx(9.4379, abs=2e-3)


@pytest.mark.parametrize("strategy", ["auto", "ecard", "sora"])
def test_the_cantilever_shares_its_risk_between_two_modes(strategy):
    result = run("cantilever-beam", f"optimize.strategy={strategy}", "reliability.verify=false")
    assert result.objective <= 9.445
    assert -ndtri(sum(cantilever_probabilities(**result.design))) == pytest.approx(-ndtri(2.7e-3), abs=0.01)
    assert strategy != "ecard" or result.summary["assessments"] <= 5


def test_ecard_as_published_ends_near_the_papers_area():
    published = ["optimize.strategy=ecard", "optimize.response=shifted", "optimize.follow=mean"]
    result = run("cantilever-beam", *published, "reliability.verify=false")
    assert result.objective == pytest.approx(9.463, abs=0.015)


@pytest.mark.parametrize(("scope", "pf", "area"), [("system", 2.7e-3, 9.4286), ("each", ndtr(-3.0), 9.5203)])
def test_the_cantilever_meets_the_other_scopes(scope, pf, area):
    result = run("cantilever-beam", f"optimize.scope={scope}", f"optimize.pf={pf}", "reliability.verify=false")
    assert result.objective == pytest.approx(area, abs=5e-3)


def test_a_limit_states_own_target_binds_beside_the_sums():
    result = run("cantilever-beam", "limit_state.stress.beta=3.2", "optimize.strategy=single-loop", *UNCHECKED)
    stress, deflection = cantilever_probabilities(**result.design)
    assert -ndtri(stress) == pytest.approx(3.2, abs=1e-3)
    assert stress + deflection < 2.8e-3


@pytest.mark.parametrize("strategy", ["pma", "sora", "single-loop"])
def test_youn_and_chois_problem_has_its_published_optimum(strategy):
    result = run("youn-choi", f"optimize.strategy={strategy}", "reliability.verify=false")
    assert [result.design["m1"], result.design["m2"]] == pytest.approx([3.4391, 3.2866], abs=1e-4)


@pytest.mark.parametrize("strategy", ["pma", "polytope"])
def test_calibration_brings_an_approximate_strategy_onto_the_target(strategy):
    result = run("small-truss-2", f"optimize.strategy={strategy}", "optimize.tolerance=0.02")
    assert result.status == "ok"
    assert result.objective == pytest.approx(3.6446, rel=5e-3)


@pytest.mark.parametrize(("number", "paper"), [(1, 12.21), (2, 3.649), (3, 3.366)])
def test_a_polytope_refined_to_16_points_gives_the_papers_small_trusses(number, paper):
    result = run(f"small-truss-{number}", "optimize.strategy=polytope", "optimize.divisions=[4, 8]", *UNCHECKED)
    assert result.objective == pytest.approx(paper, rel=0.01)


def test_the_girder_keeps_its_deterministic_constraints():
    result = run("girder", "reliability.method=auto", "reliability.verify=false")
    design = result.design
    assert result.objective == pytest.approx(12.277, rel=2e-3)
    assert design["hf"] + design["hw"] == pytest.approx(1.2, abs=1e-6)
    assert design["hw"] <= 4 * design["bw"] + 1e-6


@pytest.mark.parametrize(
    ("job", "overrides", "weight", "tolerance"),
    [
        ("ten-bar-classic", ["define.most_displacement=1e3"], 1593.2, 1e-4),
        ("ten-bar-classic", [], 5060.85, 4e-3),
        ("tower", [], 379.615, 1e-5),
        ("ten-bar", ["optimize.strategy=deterministic", "reliability.verify=false"], 1497.6, 1e-4),
        ("cantilever-beam", ["optimize.strategy=deterministic", "reliability.verify=false"], 10.042, 1e-4),
    ],
)
def test_safety_factors_give_the_classic_optima(job, overrides, weight, tolerance):
    assert run(job, *overrides).objective == pytest.approx(weight, rel=tolerance)


def hanger(**tables):
    """A pull of 1 at (1, 0), below a ceiling at y = 1: the lightest truss is one vertical bar."""
    return {
        "model": {"kind": "truss", "grid": {"size": [2.0, 1.0], "nodes": [5, 3]}},
        "material": {"young": 1e3, "yield_stress": 2.0},
        "support": [{"where": "y == 1"}],
        "load": [{"at": [1.0, 0.0], "force": [0.0, -1.0]}],
        "limit_state": {"stress": {"response": "stress"}},
        "optimize": {"strategy": "deterministic", "safety_factor": 3.0},
    } | tables


def test_a_safety_factor_prunes_a_ground_structure_to_one_bar():
    assert run(hanger()).objective == pytest.approx(3.0 / 2.0, rel=1e-5)


@pytest.mark.parametrize("strategy", ["auto", "sora", "ecard"])
def test_a_ground_structure_under_a_gumbel_load_gets_that_loads_quantile(strategy):
    job = hanger(
        random={"P": {"distribution": "gumbel", "mean": 1.0, "std": 0.2}},
        load=[{"at": [1.0, 0.0], "force": [0.0, "-P"]}],
        optimize={"beta": 3.0, "strategy": strategy},
    )
    quantile = 1 - 0.2 * np.sqrt(6) / np.pi * (np.euler_gamma + np.log(-np.log(ndtr(3.0))))
    assert run(job, *UNCHECKED).objective == pytest.approx(quantile / 2.0, rel=8e-3)


@pytest.mark.parametrize("strategy", ["pma", "sora"])
def test_worst_points_that_hop_about_a_sphere_still_let_the_design_settle(strategy):
    job = tomllib.loads((JOBS / "bridge.toml").read_text())
    job["model"]["grid"]["nodes"] = [5, 3]
    result = run(job, f"optimize.strategy={strategy}", "reliability.verify=false")
    assert result.status == "unverified"
    assert result.estimate["beta"] == pytest.approx(3.0, abs=0.02)


def test_a_small_least_area_keeps_every_bar_of_a_ground_structure_and_adds_little():
    job = hanger(model={"kind": "truss", "grid": {"size": [2.0, 1.0], "nodes": [9, 4]}})
    result = run(job, "optimize.min_area=1e-6")
    assert result.status == "ok"
    assert len(result.cell_data["area"]) > 400
    assert np.abs(result.cell_data["stress"]).max() <= 1.001 * 2.0 / 3.0
    assert 1.5 <= result.objective < 1.05 * 1.5


def test_the_shape_and_the_areas_of_two_bars_are_found_together():
    job = hanger(
        model={"kind": "truss", "nodes": [[0, "-h"], [-1, 0], [1, 0]], "bars": [[1, 2], [1, 3]]},
        design={"h": {"lower": 0.1, "upper": 5.0}},
        random={"P": {"distribution": "normal", "mean": 1.0, "std": 0.1}},
        support=[{"node": [2, 3]}],
        load=[{"node": 1, "force": [0.0, "-P"]}],
        optimize={"beta": 3.0},
    )
    result = run(job, *UNCHECKED)
    assert result.design["h"] == pytest.approx(1.0, abs=5e-3)
    assert result.objective == pytest.approx(2 * 1.3 / 2.0, rel=3e-3)


def test_ria_gets_past_the_kink_where_bars_in_series_tie():
    job = hanger(
        model={"kind": "truss", "nodes": [[0, 0], [-1, 1], [2, 1]], "bars": [[1, 2], [1, 3]]},
        random={"P": {"distribution": "normal", "mean": 1.0, "std": 0.1}},
        load=[{"node": 1, "force": [0.0, "-P"]}],
        optimize={"beta": 3.0, "min_area": 1e-3},
        reliability={"method": "directional", "verify": False},
    )
    assert run(job).objective == pytest.approx((2 * 2 / 3 + 5 / 3) * 1.3 / 2.0, rel=5e-4)


@pytest.mark.parametrize("strategy", ["auto", "sora", "ecard"])
def test_a_limit_state_with_no_scatter_is_met_for_certain(strategy):
    job = rod(strategy=strategy, objective="a - c")
    job["design"]["c"] = {"lower": -5.0, "upper": 5.0}
    job["limit_state"]["wall"] = {"expression": "0.5 - c"}
    design = run(job, *UNCHECKED).design
    assert 0.499 < design["c"] < 0.5
    assert rod_beta(design["a"]) == pytest.approx(3.0, abs=0.03)


def test_a_dear_model_is_designed_in_few_evaluations(tmp_path):
    (tmp_path / "rod.py").write_text("def respond(a, S):\n    return {'stress': S / a}\n")
    job = rod() | {
        "model": {"kind": "python", "function": f"{tmp_path / 'rod.py'}:respond", "cost": 1.0},
        "limit_state": {"g": {"response": "stress", "limit": "R"}},
    }
    result = run(job, "reliability.verify=false")
    assert rod_beta(result.design["a"]) == pytest.approx(3.0, abs=2e-3)
    assert result.summary["evaluations"] < 400


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_target_out_of_reach_names_the_bound_that_binds(strategy):
    result = run(rod(strategy=strategy), "design.a.upper=0.7", *UNCHECKED)
    assert result.status == "target_missed"
    assert result.design["a"] == 0.7
    assert any("design.a.upper = 0.7" in warning for warning in result.warnings)


def test_too_small_a_largest_area_ends_with_exit_code_3_and_the_best_beta(tmp_path):
    job = hanger(
        model={"kind": "truss", "nodes": [[1, 0], [1, 1]], "bars": [[1, 2]]},
        random={"P": {"distribution": "normal", "mean": 1.0, "std": 0.1}},
        load=[{"node": 1, "force": [0.0, "-P"]}],
        optimize={"beta": 3.0, "max_area": 0.6},
    )
    finished = run_job(job, tmp_path)
    assert finished.code == 3
    assert finished.summary["verified"]["beta"] == pytest.approx(2.0, abs=0.02)
    assert any("optimize.max_area = 0.6" in warning for warning in finished.summary["warnings"])


def test_constraints_that_contradict_each_other_are_named():
    job = rod(strategy="sora") | {"constraint": {"low": {"expression": "2 - a"}, "high": {"expression": "a - 3"}}}
    result = run(job, *UNCHECKED)
    assert result.status not in ("ok", "unverified")
    assert any("violates constraint." in warning for warning in result.warnings)


def test_too_few_iterations_are_reported():
    result = run("cantilever-beam", "optimize.max_iterations=2", "optimize.strategy=pma", *UNCHECKED)
    assert any("optimize.max_iterations" in warning for warning in result.warnings)


def test_a_strategy_that_does_not_suit_is_refused_with_those_that_do():
    with pytest.raises(InputError, match=r"polytope.*suit this job: auto, ria, pma"):
        run("ten-bar", "optimize.strategy=polytope")


@pytest.mark.parametrize("strategy", ["deterministic", "ecard"])
def test_a_strategy_that_works_at_the_means_is_refused_where_the_mean_load_is_zero(strategy):
    with pytest.raises(InputError, match="every response is zero"):
        run("small-truss-1", f"optimize.strategy={strategy}")


def test_two_ranks_find_the_design_of_one(tmp_path):
    job = tomllib.loads((JOBS / "cantilever-beam.toml").read_text())
    assert run_job(job, tmp_path, ranks=2, overrides=UNCHECKED).summary["design"] == run(job, *UNCHECKED).design


@pytest.mark.parametrize("choice", ["optimize.strategy=ecard", "reliability.method=form"])
def test_a_killed_design_resumes_to_the_same_result(choice, tmp_path):
    job = hanger(
        random={"P": {"distribution": "gumbel", "mean": 1.0, "std": 0.2}},
        load=[{"at": [1.0, 0.0], "force": ["P - 1", "-P"]}],
        optimize={"beta": 3.0},
    )
    path, overrides = write_job(job, tmp_path), [choice, "reliability.verify=false", "reliability.max_evaluations=1000"]
    undisturbed = run_job(path, tmp_path, overrides=overrides)
    kills, _ = kill_repeatedly(path, tmp_path / "killed", overrides, ranks=1, kills=2, spacing=8, seed=0)
    run_job(path, tmp_path, overrides=overrides, folder=tmp_path / "killed")
    assert kills
    assert answer(tmp_path / "killed") == answer(undisturbed.folder)
