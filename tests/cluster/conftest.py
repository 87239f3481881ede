import pytest

from tests.running import write_job


@pytest.fixture
def slow_job(tmp_path):
    """Makes a sampling job whose length is set by sleeping, and so not by the machine: 300 calls of `pause` seconds."""

    def make(pause):
        source = f"import time\ndef respond(u):\n    time.sleep({pause})\n    return {{'load': u}}\n"
        (tmp_path / "model.py").write_text(source)
        tables = {
            "model": {"kind": "python", "function": "model.py:respond", "cost": 0.05},
            "random": {"u": {"distribution": "normal", "mean": 0, "std": 1}},
            "limit_state": {"g": {"response": "load", "limit": 0}},
            "reliability": {"method": "mcs", "cov": 0.06},
        }
        return write_job(tables, tmp_path)

    return make
