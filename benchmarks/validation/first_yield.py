"""What the L-shape saves where it may yield, at loads low enough for a design that never does."""

from benchmarks.validation.plastic_design import comparison

NAMES = ("elastic, up to first yield", "plastic, up to collapse")
FIRST_YIELD = "limit_state.first_yield.response=stress"
ALONE = "limit_state={{strength = {{response = '{}'}}}}"
CASES = [  # φ, which limits hold, and the overrides of the elastic and of the plastic design
    (0.25, "the job's limits on the sway and the compliance", [FIRST_YIELD], []),
    (0.25, "a limit on the strength alone", [ALONE.format("stress")], [ALONE.format("collapse")]),
    (0.35, "the job's limits on the sway and the compliance", [FIRST_YIELD], []),
]

if __name__ == "__main__":
    print(
        "## Plastic design against first yield\n\n`jobs/l-shape-high.toml` on 2,304 cells. Each plastic design aims at "
        "the verified probability of the elastic one."
    )
    for intensity, limits, elastic, plastic in CASES:
        load = f"model.load_intensity={intensity}"
        print(f"\nAt φ = {intensity}, with {limits}:\n")
        print(comparison(NAMES, [load, "material.law=elastic", *elastic], [load, *plastic]))
