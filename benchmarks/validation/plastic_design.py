"""The elasto-plastic L-shape laid out by gradients, against removal and against a design for first yield."""

from typing import Any

from benchmarks.measure import JOBS, run_job, table
from benchmarks.validation.removal import HEADER, REMOVAL, coarse, columns

FIRST_YIELD = ["material.law=elastic", "limit_state.first_yield.response=stress"]
ALONE = "limit_state={{strength = {{response = '{}'}}}}"


def run(*overrides: str, ranks: int = 2) -> dict[str, Any]:
    return run_job(JOBS / "l-shape-high.toml", [*overrides, *coarse("l-shape")], ranks=ranks).summary


def rows_of(intensity: float, names: tuple[str, str], theirs: list[str], mine: list[str]) -> list[list[object]]:
    """The design by gradients is given the probability that the other one was verified to have."""
    load = f"model.load_intensity={intensity}"
    other = run(load, *theirs, ranks=2 if REMOVAL in theirs else 1)
    ours = run(load, *mine, f"optimize.pf={other['verified']['pf']}")
    return [
        [intensity, names[0], *columns(other, 0.64), ""],
        [intensity, names[1], *columns(ours, 0.64), f"{1 - ours['objective'] / other['objective']:.1%}"],
    ]


if __name__ == "__main__":
    print(
        "## Plastic design\n\n`jobs/l-shape-high.toml` on 2,304 cells. Each design by gradients aims at the verified "
        "probability of the row above it. The paper gives no volume for this case. The last two rows "
        "have no limits on the sway and the compliance.\n"
    )
    rows = rows_of(0.8, ("plastic, by removal", "plastic, by gradients"), [REMOVAL], [])
    rows += rows_of(0.25, ("first yield", "plastic, by gradients"), FIRST_YIELD, [])
    names = ("first yield alone", "collapse alone, by gradients")
    rows += rows_of(0.25, names, ["material.law=elastic", ALONE.format("stress")], [ALONE.format("collapse")])
    print(table(("φ", "design", *HEADER, "lighter by"), rows))
