"""A sampling job whose length is set by sleeping, and so not by the machine: one to stop, kill and resume."""

from pathlib import Path

import tomli_w


def sleeping_job(folder: Path, pause: float, distribution: str = "normal", cov: float = 0.06) -> Path:
    """Writes it into `folder`. By default it makes about 300 calls, each of `pause` seconds."""
    source = f"import time\ndef respond(u):\n    time.sleep({pause})\n    return {{'load': u}}\n"
    (folder / "model.py").write_text(source)
    tables = {
        "model": {"kind": "python", "function": "model.py:respond", "cost": 0.05},
        "random": {"u": {"distribution": distribution, "mean": 0, "std": 1}},
        "limit_state": {"g": {"response": "load", "limit": 0}},
        "reliability": {"method": "mcs", "cov": cov},
    }
    (folder / "job.toml").write_text(tomli_w.dumps(tables))
    return folder / "job.toml"
