import csv

import pytest

from hpcrbto.cli.commands.sweep import split_values
from tests.running import JOBS, command, write_job

SMALL = ["--set", "model.grid.nodes=[9, 5]", "--set", "optimize.tolerance=0.1"]


def rows(folder):
    with (folder / "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_values_split_at_commas_outside_brackets():
    assert split_values("model.grid.nodes=[5,3], [9,5],max(a,b)") == (
        "model.grid.nodes",
        ["[5,3]", "[9,5]", "max(a,b)"],
    )


def test_a_stopped_sweep_resumes_and_gives_a_rising_verified_curve(tmp_path):
    words = ["sweep", JOBS / "bridge.toml", "optimize.beta=2,2.5,3", "-o", tmp_path, *SMALL]
    assert command(*words, "--set", "run.time_limit=1e-6").returncode == 75
    assert [row["status"] for row in rows(tmp_path)] == ["interrupted", "not_started", "not_started"]
    assert command(*words).returncode == 0
    volumes = [float(row["objective"]) for row in rows(tmp_path)]
    assert volumes == sorted(volumes) and volumes[-1] == pytest.approx(47.6786, rel=1e-3)  # the exact optimum
    assert [float(row["beta"]) for row in rows(tmp_path)] == pytest.approx([2, 2.5, 3], abs=0.05)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")

    before = (tmp_path / "at-3" / "summary.json").read_text()
    assert command(*words).returncode == 0
    assert (tmp_path / "at-3" / "summary.json").read_text() == before


def test_two_ranks_share_the_values_and_a_formula_stays_text(tmp_path):
    job = {
        "model": {"kind": "formula"},
        "random": {"u": {"distribution": "normal", "mean": 0, "std": 1}},
        "limit_state": {"g": {"expression": "u"}},
    }
    done = command(
        "sweep", write_job(job, tmp_path), "limit_state.g.expression=-u+1,2-u", "-o", tmp_path / "out", ranks=2
    )
    assert done.returncode == 0, done.stderr
    table = rows(tmp_path / "out")
    assert [row["limit_state.g.expression"] for row in table] == ["'-u+1", "2-u"]
    assert [float(row["beta"]) for row in table] == pytest.approx([1, 2], abs=0.05)


def test_one_bad_value_is_refused_before_any_runs(tmp_path):
    done = command("sweep", JOBS / "bridge.toml", "load[1].at=[0.25,0],[0.26,0]", "-o", tmp_path / "out")
    assert done.returncode == 2 and "load[1].at" in done.stderr and not (tmp_path / "out").exists()
