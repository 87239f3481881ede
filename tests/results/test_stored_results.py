"""What each release wrote must go on opening, and what a later one writes must be refused."""

import csv
import json
import runpy
import shutil
import sys
from pathlib import Path

import h5py
import meshio
import pytest
from PIL import Image

import hpcrbto
from hpcrbto.cli.main import main
from hpcrbto.results.export.table import FORMATS
from hpcrbto.version import RESULT_FORMAT
from tests.results.stored.make import HERE, KINDS, SWEEP
from tests.running import ROOT, command


@pytest.fixture(params=range(1, RESULT_FORMAT + 1), ids="format-{}".format)
def stored(request, tmp_path):
    return shutil.copytree(HERE, tmp_path / "stored") / f"format-{request.param}"


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def keys_of(table, above=""):
    """Dotted, but for the keys that depend on the method or on the libraries loaded."""
    keys = set()
    for key, value in table.items():
        if key not in ("details", "reason", "versions"):
            keys |= {above + key} | (keys_of(value, f"{above}{key}.") if isinstance(value, dict) else set())
    return keys


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("kind", KINDS)
def test_the_report_is_written_again(stored, kind):
    summary = summary_of(stored / kind)
    assert main(["report", str(stored / kind)]) == 0
    page = (stored / kind / "report.html").read_text()
    assert summary["title"] in page and f"{summary['verified']['beta']:.3f}" in page
    assert ("Convergence" in page) == bool(summary["iterations"])


@pytest.mark.parametrize("kind", ["truss", "continuum"])
def test_the_design_is_exported_with_all_its_fields(stored, kind, tmp_path):
    for suffix in FORMATS:
        assert main(["export", str(stored / kind), str(tmp_path / f"design{suffix}")]) == 0
    design, exported = meshio.read(stored / kind / "design.xdmf"), meshio.read(tmp_path / "design.vtu")
    for name, values in design.point_data.items():
        assert exported.point_data[name] == pytest.approx(values)
    for name, [values] in design.cell_data.items():
        assert exported.cell_data[name][0] == pytest.approx(values)


def test_the_history_is_drawn(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["plot.py", str(stored / "truss"), str(tmp_path / "history.gif")])
    monkeypatch.syspath_prepend(ROOT / "postprocess")
    runpy.run_path(str(ROOT / "postprocess" / "plot.py"), run_name="__main__")
    with Image.open(tmp_path / "history.gif") as film:
        assert film.n_frames == summary_of(stored / "truss")["iterations"]


@pytest.mark.parametrize(("kind", "without"), [("truss", "optimize"), ("continuum", "region")])
def test_a_job_analyses_the_design(stored, kind, without):
    tables = hpcrbto.load_job(stored / kind / "job.toml").source
    del tables[without]
    tables["model"]["design"] = "design.xdmf"
    result, summary = hpcrbto.run(hpcrbto.Job.from_dict(tables, stored / kind / "job.toml")), summary_of(stored / kind)
    assert result.objective == pytest.approx(summary["objective"])
    assert result.responses == pytest.approx(summary["responses"])


@pytest.mark.parametrize("kind", KINDS)
def test_the_job_runs_again_in_its_folder_and_writes_all_that_it_did(stored, kind):
    def names(folder):
        found = keys_of(summary_of(folder)) | {path.name for path in folder.iterdir()}
        if (folder / "history.csv").exists():
            found |= {f"column {name}" for name in rows_of(folder / "history.csv")[0]}
        if (folder / "design.xdmf").exists():
            design = meshio.read(folder / "design.xdmf")
            found |= {f"field {name}" for name in design.point_data | design.cell_data}
        return found

    before, summary = names(stored / kind), summary_of(stored / kind)
    result = hpcrbto.run(hpcrbto.load_job(stored / kind / "job.toml"), stored / kind)
    assert result.status == "ok" and result.objective == pytest.approx(summary["objective"], rel=0.05)
    assert result.verified["beta"] == pytest.approx(summary["verified"]["beta"], abs=0.2)
    assert before - names(stored / kind) == set()


def test_a_sweep_keeps_its_finished_points(stored):
    folder = stored / "sweep"
    before, summary = rows_of(folder / "sweep.csv"), summary_of(folder / "at-2.5")
    done = command(*SWEEP, "-o", folder)
    assert done.returncode == 0, done.stderr
    assert summary_of(folder / "at-2.5") == summary
    assert all(old.items() <= new.items() for old, new in zip(before, rows_of(folder / "sweep.csv"), strict=True))


@pytest.mark.parametrize("name", ["summary.json", "design.h5"])
@pytest.mark.parametrize("words", [["report"], ["export", "design.svg"]], ids=lambda words: words[0])
def test_a_file_of_a_later_format_is_refused(stored, name, words, capsys, monkeypatch):
    monkeypatch.chdir(stored / "truss")
    later = RESULT_FORMAT + 1
    if name == "summary.json":
        Path(name).write_text(json.dumps({"format": later}))
    else:
        with h5py.File(name, "r+") as file:
            file.attrs["format"] = later
    assert main([words[0], ".", *words[1:]]) == 2
    assert (
        f"has result format {later}, but this version reads format {RESULT_FORMAT}: upgrade" in capsys.readouterr().err
    )
