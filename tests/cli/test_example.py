import json
import tomllib

import pytest
from jsonschema import Draft202012Validator

import hpcrbto
from hpcrbto.cli.examples import write_example
from hpcrbto.study.identity import job_hash
from tests.running import JOBS, command

NAMES = sorted(path.stem for path in JOBS.glob("*.toml"))


def test_the_list_has_every_job():
    assert [line.split()[0] for line in command("example").stdout.splitlines()] == [*NAMES, "postprocess"]


def test_each_example_is_the_same_job_in_any_folder(tmp_path):
    for name in NAMES:
        copy, *others = write_example(name, tmp_path / "mes exemples é" / name)
        assert all(other.parent == copy.parent for other in others)
        assert job_hash(hpcrbto.load_job(copy)) == job_hash(hpcrbto.load_job(JOBS / f"{name}.toml"))


def test_an_edited_example_is_not_replaced(tmp_path):
    job, mesh, _ = write_example("ring-collapse", tmp_path)
    write_example("ring-collapse", tmp_path)
    job.unlink()
    mesh.write_text("mine")
    with pytest.raises(hpcrbto.InputError, match="--force"):
        write_example("ring-collapse", tmp_path)
    assert mesh.read_text() == "mine" and not job.exists()


def test_a_misspelt_name_gets_the_nearest(tmp_path):
    done = command("example", "brige", cwd=tmp_path)
    assert done.returncode == 2 and "did you mean 'bridge'" in done.stderr


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(command("schema").stdout)
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_every_bundled_job_fits_the_schema(validator):
    for name in NAMES:
        validator.validate(tomllib.loads((JOBS / f"{name}.toml").read_text(encoding="utf-8")))


def test_the_schema_knows_each_methods_own_keys_and_no_others(validator):
    def fits(text):
        return validator.is_valid(tomllib.loads(f'model.kind = "formula"\n{text}'))

    assert fits("reliability.level_probability = 0.2") and fits("optimize.deterministic.safety_factor = 2")
    assert not fits("reliability.form.level_probability = 0.2")
    assert not fits('reliability.method = "from"')
    assert not fits("optimize.betta = 3")
    assert not fits("reliability.seed = -1")
