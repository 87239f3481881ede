"""Writes an interrupted result folder for each kind of run: `python -m tests.cluster.stored.make`.

Run it when the checkpoint format gets a new number. The folders of earlier formats stay, and must go on resuming.
"""

import json
import shutil
from pathlib import Path

import hpcrbto
from hpcrbto.results.checkpoint import CHECKPOINT_FORMAT
from hpcrbto.results.folder import CHECKPOINT, MANIFEST
from tests.cluster import jobs

# Each job, and how many steps it takes before it is stored.
CASES = {
    "truss": (jobs.TRUSS, 5),
    "general": (jobs.GENERAL, 3),
    "sampling": (jobs.SAMPLING, 2),
    "continuum": (jobs.LAYOUT, 6),
}


def store(tables, steps, folder):
    shutil.rmtree(folder, ignore_errors=True)
    for _ in range(steps):
        stopped = hpcrbto.run(hpcrbto.load_job(tables, {"run.time_limit": 1e-6}), folder)
        assert stopped.status == "interrupted", f"{folder.name} ends in fewer than {steps} steps"
    for path in folder.iterdir():
        if path.name not in (CHECKPOINT, MANIFEST):
            path.unlink()
    whole = hpcrbto.run(hpcrbto.load_job(tables))
    record = {"job": tables, "objective": whole.objective, "beta": (whole.verified or whole.estimate)["beta"]}
    folder.with_suffix(".json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    for name, (tables, steps) in CASES.items():
        store(tables, steps, Path(__file__).parent / f"format-{CHECKPOINT_FORMAT}" / name)
