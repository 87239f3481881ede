import pytest
from scipy.special import ndtr

import hpcrbto
from tests.running import run_job


def job_for(tmp_path, source, **reliability):
    (tmp_path / "model.py").write_text(source)
    return {
        "model": {"kind": "python", "function": f"{tmp_path / 'model.py'}:respond"},
        "define": {"arm": 2},
        "design": {"width": {"start": 4.0}},
        "random": {
            "R": {"distribution": "normal", "mean": 4, "std": 1},
            "S": {"distribution": "normal", "mean": 4, "std": 2},
        },
        "limit_state": {"strength": {"response": "stress", "limit": "R"}},
        "reliability": {"method": "form", "verify": False, **reliability},
    }


@pytest.mark.parametrize(
    "source",
    [
        "def respond(v):\n    v['S'] *= 2\n    v['R'] *= 0\n    return {'stress': v['S'] / v['width']}",
        "def respond(S, width, arm):\n    return {'stress': S * arm / width}",
        "def respond(**v):\n    return {'stress': list(2 * v['S'] / v['width'])}",
    ],
    ids=["dict", "keywords", "any-keyword"],
)
def test_each_calling_convention_gives_the_closed_form(tmp_path, source):
    result = hpcrbto.run(hpcrbto.load_job(job_for(tmp_path, source)))
    assert result.estimate["pf"] == pytest.approx(ndtr(-(2**0.5)), rel=1e-5)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def respnd(v): ...", "has no function 'respond'; did you mean 'respnd'"),
        ("import no_such_module", "raised ModuleNotFoundError"),
        ("def respond(v):\n    return v['S']", "must return a dict"),
        ("def respond(v):\n    return {'stres': v['S']}", "did you mean 'stres'"),
        ("def respond(v):\n    return {'stress': [1, 2, 3]}", "one per sample"),
        ("def respond(S, height): ...", "its argument 'height'"),
    ],
)
def test_an_unusable_function_is_refused_before_the_work(tmp_path, source, message):
    with pytest.raises(hpcrbto.InputError, match=message):
        hpcrbto.run(hpcrbto.load_job(job_for(tmp_path, source)), tmp_path / "results")
    assert not (tmp_path / "results").exists()


def test_a_file_that_python_will_not_import_is_not_called_missing(tmp_path):
    job = job_for(tmp_path, "def respond(S): ...")
    job["model"]["function"] = f"{(tmp_path / 'model.py').rename(tmp_path / 'model.txt')}:respond"
    with pytest.raises(hpcrbto.InputError, match=r"ends in \.py"):
        hpcrbto.run(hpcrbto.load_job(job))


def test_an_exception_on_one_rank_ends_all_and_shows_the_sample(tmp_path):
    source = """from mpi4py import MPI
def respond(S):
    if MPI.COMM_WORLD.rank == 1 and (S > 8).any():
        raise ArithmeticError("out of my range")
    return {'stress': S / 2}
"""
    finished = run_job(job_for(tmp_path, source, method="mcs", cov=0.002), tmp_path, ranks=2)
    assert finished.code == 1
    assert "ArithmeticError: out of my range" in finished.stderr and "line 4" in finished.stderr
    assert float(finished.stderr.split("S = ")[1].split(",")[0]) > 8
