"""The ground structures of Canelas, Carrasco and López (2019), against exact optima and the paper's volumes."""

import tempfile
import tomllib
from pathlib import Path
from typing import Any

import hpcrbto
from benchmarks.measure import JOBS, QUICK, table

# By structure and grid: the exact volume with min_area 0 and 0.001, then the paper's with 4 and with 8 divisions.
# The exact ones are by quadrature over directions, independently of hpcrbto.
VOLUMES: dict[tuple[str, tuple[int, ...]], tuple[float | None, ...]] = {
    ("bridge", (5, 3)): (54.8095, 54.8246, None, 56.23),
    ("bridge", (9, 5)): (47.6786, 47.8483, None, 49.25),
    ("bridge", (13, 7)): (46.3671, 47.0366, 53.59, 48.36),
    ("bridge", (17, 9)): (45.5905, 47.4918, 53.97, 48.80),
    ("bridge", (33, 17)): (44.66, None, None, None),
    ("crane", (13, 4)): (289.9174, 290.3510, 295.63, 291.32),
    ("crane", (17, 5)): (282.4749, 284.9381, 290.58, 286.01),
    ("beam", (3, 3, 3)): (150.4595, 150.7525, None, 153.5),
    ("beam", (5, 3, 3)): (128.3892, 129.1985, None, 131.5),
    ("beam", (9, 3, 3)): (123.3995, 125.9883, 158.82, 128.26),
    ("short crane", (10, 4)): (128.8261, 129.1164, None, None),
}
COLUMNS = ((0.0, None), (0.001, None), (0.001, 4), (0.001, 8))  # min_area and divisions


def job_of(name: str, nodes: tuple[int, ...], min_area: float = 0.0, divisions: int | None = None) -> dict[str, Any]:
    job = tomllib.loads((JOBS / f"{name.split()[-1]}.toml").read_text())
    job["model"]["grid"]["nodes"] = list(nodes)
    if nodes in ((13, 4), (10, 4)):
        job["model"]["grid"]["level"] = 6
    if name == "short crane":
        job["model"]["grid"]["size"][0] = job["load"][1]["at"][0] = job["optimize"]["beta"] = 3.0
    job["optimize"] |= {"min_area": min_area, "calibrate": False}
    if divisions:
        job["reliability"] = {"method": "polytope", "divisions": divisions}
    return job


def _cell(job: dict[str, Any], expected: float) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        result = hpcrbto.run(hpcrbto.load_job(job), Path(scratch) / "results")
    assert result.objective is not None and result.verified is not None
    flag = "" if result.status == "ok" else f", {result.status}"
    return f"{result.objective:.4f} ({result.objective / expected - 1:+.3%}), β {result.verified['beta']:.3f}{flag}"


def main() -> None:
    rows = [
        [
            f"{name} {'×'.join(map(str, nodes))}",
            *(
                _cell(job_of(name, nodes, *column), expected) if expected else ""
                for column, expected in zip(COLUMNS, volumes, strict=True)
            ),
        ]
        for (name, nodes), volumes in VOLUMES.items()
        if not QUICK or nodes[0] <= 10
    ]
    print("## Ground structures under random loads\n")
    print("The volume, its difference from the reference, and the verified β, with `calibrate = false`. The reference")
    print("is the exact optimum in the first two columns, and Canelas et al. (2019) for the polytope, which has")
    print("`min_area = 0.001` too.\n")
    print(table(["structure", "`min_area` 0", "`min_area` 0.001", "polytope, d = 4", "polytope, d = 8"], rows))


if __name__ == "__main__":
    main()
