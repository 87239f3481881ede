import json

import h5py
import pytest

import hpcrbto

TABLES = {
    "model": {"kind": "formula"},
    "random": {"u": {"distribution": "normal", "mean": 0, "std": 1}},
    "limit_state": {"g": {"expression": "1 - u"}},
    "reliability": {"method": "mcs"},
}


def run(folder, *overrides, fresh=False):
    return hpcrbto.run(hpcrbto.load_job(TABLES, overrides), folder, fresh=fresh)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_same_job_may_run_again_and_so_may_its_stored_copy(tmp_path):
    first = run(tmp_path, "reliability.seed=7")
    again = hpcrbto.run(hpcrbto.load_job(tmp_path / "job.toml", ["run.time_limit=99"]), tmp_path)
    assert again.estimate == first.estimate and again.summary["seed"] == 7


def test_another_jobs_results_are_kept_unless_fresh(tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(hpcrbto.InputError, match=r"another job.*--fresh"):
        run(tmp_path, "reliability.seed=1")
    assert contents(tmp_path) == before
    assert run(tmp_path, "reliability.seed=1", fresh=True).summary["seed"] == 1


def test_fresh_leaves_foreign_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(hpcrbto.InputError, match=r"other files \(notes.txt\)"):
        run(tmp_path)
    run(tmp_path, fresh=True)
    run(tmp_path, "reliability.seed=1", fresh=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_foreign_file_with_one_of_our_names_survives_even_fresh(tmp_path):
    (tmp_path / "job.toml").write_text("# mine")
    with pytest.raises(hpcrbto.InputError, match="was not written by hpcrbto"):
        run(tmp_path, fresh=True)
    assert contents(tmp_path) == {"job.toml": b"# mine"}


def test_a_copy_without_the_hidden_manifest_is_told_what_it_lacks(tmp_path):
    run(tmp_path)
    (tmp_path / ".hpcrbto.json").unlink()
    with pytest.raises(hpcrbto.InputError, match=r"copy the hidden file \.hpcrbto\.json"):
        run(tmp_path)


def test_the_jobs_format_may_be_quoted_like_any_number(tmp_path):
    run(tmp_path, 'format="1"')
    assert hpcrbto.load_job(tmp_path / "job.toml").format == 1


@pytest.mark.parametrize("fault", ["random.u.distribution=lognormal", "reliability={method='sml', reference=[1, 1]}"])
def test_a_bad_job_with_fresh_removes_nothing(tmp_path, fault):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(hpcrbto.InputError, match=r"random\.u|reliability\.method"):
        run(tmp_path, fault, fresh=True)
    assert contents(tmp_path) == before


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(hpcrbto.InputError, match="is a file"):
        run(tmp_path / "file" / "below")


@pytest.mark.parametrize("fresh", [False, True])
def test_a_folder_of_a_later_format_is_left_alone(tmp_path, fresh):
    run(tmp_path)
    manifest = tmp_path / ".hpcrbto.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 2}))
    before = contents(tmp_path)
    with pytest.raises(hpcrbto.InputError, match="has result format 2, but this version reads format 1"):
        run(tmp_path, fresh=fresh)
    assert contents(tmp_path) == before


def tie(**model):
    tables = {"material": {"young": 1}, "support": [{"at": [0, 0]}], "load": [{"at": [1, 0], "force": [1, 0]}]}
    return hpcrbto.load_job({"model": {"kind": "truss", **model}, **tables})


def test_a_design_of_a_later_format_is_refused(tmp_path):
    hpcrbto.run(tie(nodes=[[0, 0], [1, 0]], bars=[[1, 2]], area=1), tmp_path)
    with h5py.File(tmp_path / "design.h5", "r+") as file:
        file.attrs["format"] = 2
    with pytest.raises(hpcrbto.InputError, match=r"model\.design: .* has result format 2"):
        hpcrbto.run(tie(design=tmp_path / "design.xdmf"))


XDMF = """<Xdmf><Domain><Grid><Topology TopologyType="Polyline"><DataItem NumberType="Int">0 1</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Format="HDF">part:/points</DataItem></Geometry></Grid></Domain></Xdmf>"""


@pytest.mark.parametrize(
    ("name", "main", "part"),
    [
        ("a.inp", "*Heading\n*Include, input=part\n", "*Node\n1, 0, 0\n2, 1, 0\n*Element, type=T2D2\n1, 1, 2\n"),
        ("a.bdf", "INCLUDE 'part'\n", "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nCROD,1,1,1,2\n"),
        ("a.xdmf", XDMF, None),
    ],
    ids=["abaqus", "nastran", "xdmf"],
)
def test_a_change_in_a_file_that_the_mesh_includes_makes_another_job(tmp_path, name, main, part):
    (tmp_path / name).write_text(main)
    if part:
        (tmp_path / "part").write_text(part)
    else:
        with h5py.File(tmp_path / "part", "w") as file:
            file["points"] = [[0.0, 0.0], [1.0, 0.0]]
    job = tie(mesh=tmp_path / name, area=1)
    hpcrbto.run(job, tmp_path / "out")
    with (tmp_path / "part").open("a") as file:
        file.write("\n")
    with pytest.raises(hpcrbto.InputError, match="another job"):
        hpcrbto.run(job, tmp_path / "out")
