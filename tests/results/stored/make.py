"""Writes a finished result folder for each kind of job, and a sweep: `python -m tests.results.stored.make`.

Run it when the result format gets a new number. The folders of earlier formats stay, and must go on opening.
"""

from pathlib import Path

from hpcrbto.cli.main import main
from hpcrbto.version import RESULT_FORMAT

HERE = Path(__file__).resolve().parent
KINDS = ("truss", "continuum", "formula")
SWEEP = ("sweep", str(HERE / "formula.toml"), "optimize.beta=2,2.5")


def store(folder):
    folder.mkdir()  # what a release wrote is never written again
    for kind in KINDS:
        assert main(["run", str(HERE / f"{kind}.toml"), "-o", str(folder / kind)]) == 0
    assert main([*SWEEP, "-o", str(folder / "sweep")]) == 0
    for job in folder.glob("*/job.toml"):
        job.write_text(job.read_text().replace(str(HERE), "../.."))
    # Pictures and pages are the bulk. One page stays, since `report` must know it for its own.
    for path in [*folder.rglob("report.html"), *folder.rglob("*.png"), *folder.rglob(".hpcrbto.lock")]:
        if path != folder / "formula" / "report.html":
            path.unlink()


if __name__ == "__main__":
    store(HERE / f"format-{RESULT_FORMAT}")
