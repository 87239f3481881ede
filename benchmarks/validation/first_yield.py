"""What the L-shape saves where it may yield, at loads low enough for a design that never does."""

import tempfile
import tomllib
from pathlib import Path

from benchmarks.measure import run_job
from benchmarks.validation.plastic_design import AREA, JOB, comparison, run
from benchmarks.validation.removal import coarse

FIRST_YIELD = "limit_state.first_yield.response=stress"
ALONE = "limit_state={{strength = {{response = '{}'}}}}"
CASES = [  # φ, which limits hold, and the overrides of the first-yield and of the plastic design
    (0.25, "the job's limits on the sway and the compliance", [FIRST_YIELD], []),
    (0.25, "a limit on the strength alone", [ALONE.format("stress")], [ALONE.format("collapse")]),
]


def by_elastic_law(first_yield: list[str], plastic: list[str]) -> str:
    """The layout that a stress limit gives an elastic material, and how it fares under the plastic design's limits."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "elastic"
        elastic = run("material.law=elastic", *first_yield, folder=folder)
        job = tomllib.loads(JOB.read_text())
        del job["optimize"]
        job["model"]["design"] = str(folder / "design.xdmf")
        real = run_job(job, [*plastic, *coarse("l-shape")[:1]]).summary["estimate"]
    return (
        f"Laid out with an elastic law, it has a volume fraction of {elastic['objective'] / AREA:.1%} and a verified "
        f"Pf of {elastic['verified']['pf']:.3g}. Made of the plastic material, it has Pf = {real['pf']:.3g}."
    )


def case(intensity: float, limits: str, first_yield: list[str], plastic: list[str]) -> str:
    first_yield, plastic = ([f"model.load_intensity={intensity}", *each] for each in (first_yield, plastic))
    rows = comparison(("up to first yield", "up to collapse"), first_yield, plastic)
    return f"At φ = {intensity}, with {limits}:\n\n{rows}\n\n{by_elastic_law(first_yield, plastic)}"


if __name__ == "__main__":
    print(
        "## Plastic design against first yield\n\n`jobs/l-shape-high.toml` on 2,304 cells. Both designs are of the "
        "plastic material. The first has a limit on the stress, and the second aims at its verified probability. An "
        "elastic law does not give a first-yield design on this mesh: the stress is read at the cells' centres, "
        "which miss the bending of a member that is one cell wide."
    )
    for each in CASES:
        print("", case(*each), sep="\n")
