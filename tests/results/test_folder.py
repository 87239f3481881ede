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
